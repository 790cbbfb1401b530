//! What must hold after every job, however it ended.
//!
//! 1. No page that a job reported safe, or that the user put on a drive, has left the drives,
//!    unless the user said to delete it.
//! 2. A file that was reported safe is still listed, unless its own source has sent a newer version
//!    or the user has taken it off.
//! 3. Every entry's file has the entry's hashes, unless the user damaged it.

use std::collections::HashSet;

use manifest_core::Content;
use transfer_engine::Disposal;

use super::snapshot::{Entry, Files, Snapshot, pages};

#[derive(Default)]
pub struct Model {
    protected_pages: HashSet<u64>,
    promises: Vec<Promise>,
    /// The hashes of the entries whose files the user has changed or deleted.
    damaged_entries: Vec<Content>,
    rotten_pages: HashSet<u64>,
    /// The blobs that have rotted in the store since the last import.
    pub rotten_blobs: HashSet<String>,
    /// A repair gives a file a new time, after which its rot looks like an edit.
    pub has_repaired: bool,
}

/// A name that must stay listed, with one of these versions.
struct Promise {
    name: String,
    versions: Vec<Vec<u8>>,
    owner: String,
}

impl Model {
    pub fn check(&self, now: &Snapshot) {
        let present = pages(now.files.values());
        let lost = self.protected_pages.difference(&present).count();
        assert!(lost == 0, "{lost} pages are gone from the drives");

        for Promise { name, versions, owner } in &self.promises {
            let is_listed = versions.iter().any(|bytes| now.listing(name, bytes).next().is_some());
            assert!(is_listed, "{name} from {owner} was reported safe, and is no longer listed");
        }
        for entry in &now.entries {
            let is_excused = self.damaged_entries.contains(&entry.blob.content)
                || self.has_rotten_file(now, entry);
            assert!(now.is_intact(entry) || is_excused, "{} is listed, and not whole", entry.file);
        }
    }

    /// Notes that a job was given these files, and so may have listed them.
    pub fn offer(&mut self, source: &str, files: &Files) {
        for promise in &mut self.promises {
            let Some(bytes) = files.get(&promise.name) else { continue };
            if promise.owner == source && !promise.versions.contains(bytes) {
                promise.versions.push(bytes.clone());
            }
        }
    }

    /// Checks a job's report that a file is safe, and holds later jobs to it.
    pub fn report_safe(&mut self, now: &Snapshot, source: &str, name: &str, bytes: &Vec<u8>) {
        // Only `verify` reads a file that shows no sign of change, so only it can find rot.
        let is_there = |entry: &Entry| now.is_intact(entry) || self.has_rotten_file(now, entry);
        assert!(now.listing(name, bytes).any(is_there), "exit 0, but the drives lack {name}");
        if now.listing(name, bytes).any(|entry| now.files.get(&entry.file) == Some(bytes)) {
            self.protected_pages.extend(pages([bytes]));
        }
        self.promises.retain(|promise| promise.name != name || promise.owner != source);
        if self.has_repaired && now.listing(name, bytes).any(|entry| !now.is_intact(entry)) {
            return;
        }
        self.promises.push(Promise {
            name: name.to_owned(),
            versions: vec![bytes.clone()],
            owner: source.to_owned(),
        });
    }

    /// Notes that the user has changed or deleted a file on a drive.
    pub fn drive_file_changed(&mut self, before: &Snapshot, after: &Snapshot, file: &str) {
        let present = pages(after.files.values());
        self.protected_pages.retain(|page| present.contains(page));
        self.protected_pages.extend(pages(after.files.get(file)));
        for entry in with_changed_file(before, after) {
            self.damaged_entries.push(entry.blob.content.clone());
        }
    }

    /// Frees later jobs to drop the entries of a changed file, as `prepare --in-place` does after an edit.
    pub fn release(&mut self, before: &Snapshot, after: &Snapshot) {
        for entry in with_changed_file(before, after) {
            self.promises.retain(|promise| {
                promise.name != entry.name
                    || !promise.versions.iter().any(|bytes| entry.describes(bytes))
            });
        }
    }

    /// Notes that a job was told that it may take a blob off the drives.
    pub fn may_take_off(
        &mut self,
        before: &Snapshot,
        after: &Snapshot,
        name: &str,
        disposal: Disposal,
    ) {
        self.promises.retain(|promise| promise.name != name);
        if disposal == Disposal::Delete {
            // Its versions have marks in their names, and may lie in any letter case.
            let stem = |path: &str| {
                let name = path.rsplit('/').next().unwrap().to_lowercase();
                name.split(['.', '~']).next().unwrap().to_owned()
            };
            let versions = before.files.iter().filter(|(path, _)| stem(path) == stem(name));
            let deleted = &pages(versions.map(|(_, bytes)| bytes)) - &pages(after.files.values());
            self.protected_pages = &self.protected_pages - &deleted;
        }
    }

    pub fn rotted(&mut self, before: &Vec<u8>, after: &Vec<u8>) {
        self.rotten_pages.extend(pages([after]).difference(&pages([before])));
    }

    pub fn is_rotten(&self, bytes: &Vec<u8>) -> bool {
        !pages([bytes]).is_disjoint(&self.rotten_pages)
    }

    fn has_rotten_file(&self, now: &Snapshot, entry: &Entry) -> bool {
        now.files.get(&entry.file).is_some_and(|bytes| self.is_rotten(bytes))
    }
}

/// One edit can reach two paths, since a crash can leave a file with a second name.
fn with_changed_file<'a>(
    before: &'a Snapshot,
    after: &'a Snapshot,
) -> impl Iterator<Item = &'a Entry> {
    before
        .entries
        .iter()
        .filter(|entry| before.files.get(&entry.file) != after.files.get(&entry.file))
}
