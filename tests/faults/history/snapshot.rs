//! What is on the drives and in the store at one moment, read as plain files.

use std::collections::{BTreeMap, HashSet};
use std::hash::BuildHasher;

use foldhash::quality::FixedState;
use manifest_core::{Blob, Md5, Rules};
use manifest_io::{ManifestItem, ManifestReader};

use crate::World;

pub const PAGE: usize = 4096;

/// Files by their paths.
pub type Files = BTreeMap<String, Vec<u8>>;

pub struct Snapshot {
    /// Every file of every drive, by a path that starts with the drive's.
    pub files: Files,
    pub entries: Vec<Entry>,
    /// The blobs, as `box/NAME`.
    pub store: Files,
}

/// A blob of a manifest.
pub struct Entry {
    pub drive: String,
    pub name: String,
    /// Its key in [`Snapshot::files`].
    pub file: String,
    pub blob: Blob,
}

impl Snapshot {
    pub fn of(world: &World, drives: &[String]) -> Self {
        let mut files = Files::new();
        let mut entries = Vec::new();
        for drive in drives {
            files.extend(under(drive, world.files(drive)));
            let Some(manifest) = files.get(&format!("{drive}/DriveManifest.xml")) else { continue };
            for item in ManifestReader::new(&manifest[..], Rules::General) {
                match item {
                    ManifestItem::Blob(blob) => entries.push(Entry {
                        drive: drive.clone(),
                        name: blob.path.to_string(),
                        file: file_of(&files, drive, &blob),
                        blob,
                    }),
                    ManifestItem::Problem(problem) => assert!(!problem.is_error(), "{problem}"),
                    _ => {}
                }
            }
        }
        Self { files, entries, store: under("box", world.files("store/box")) }
    }

    /// The users' files, which leaves out drivelift's own and what was set aside.
    pub fn data_files(&self) -> impl Iterator<Item = (&String, &Vec<u8>)> {
        let is_own = |path: &str| {
            ["/DriveManifest.", "/.drivelift/", "/SHA256SUMS", "/DriveReport.html"]
                .iter()
                .any(|own| path.contains(own))
        };
        self.files.iter().filter(move |(path, _)| !is_own(path))
    }

    pub fn entries_of<'a>(&'a self, drive: &'a str) -> impl Iterator<Item = &'a Entry> {
        self.entries.iter().filter(move |entry| entry.drive == drive)
    }

    /// The entries that have this name and the hashes of these bytes.
    pub fn listing<'a>(
        &'a self,
        name: &'a str,
        bytes: &'a [u8],
    ) -> impl Iterator<Item = &'a Entry> {
        self.entries.iter().filter(move |entry| entry.name == name && entry.describes(bytes))
    }

    pub fn is_intact(&self, entry: &Entry) -> bool {
        self.files.get(&entry.file).is_some_and(|bytes| entry.describes(bytes))
    }

    /// Whether the store has an entry's bytes, under its name or a rename of it.
    pub fn has_stored(&self, entry: &Entry) -> bool {
        self.stored_as(entry).any(|bytes| entry.describes(bytes))
    }

    pub fn stored_as<'a>(&'a self, entry: &'a Entry) -> impl Iterator<Item = &'a Vec<u8>> {
        let renames =
            (2..=self.store.len() as u64 + 1).map(|n| entry.blob.path.renamed(n).unwrap());
        let names = std::iter::once(entry.blob.path.clone()).chain(renames);
        names.filter_map(|name| self.store.get(name.as_str()))
    }
}

impl Entry {
    pub fn describes(&self, bytes: &[u8]) -> bool {
        let is_right = |extent: &manifest_core::Extent| {
            Md5::of(&bytes[extent.offset as usize..][..extent.length as usize]) == extent.hash
        };
        self.blob.length == bytes.len() as u64 && self.blob.content.extents().iter().all(is_right)
    }
}

/// The format lets a file in another letter case stand in for a missing one.
fn file_of(files: &Files, drive: &str, blob: &Blob) -> String {
    let listed = format!("{drive}{}", blob.file.as_str().replace('\\', "/"));
    if files.contains_key(&listed) {
        return listed;
    }
    files.keys().find(|path| path.eq_ignore_ascii_case(&listed)).cloned().unwrap_or(listed)
}

/// Puts `folder/` before each path.
pub fn under(folder: &str, files: Files) -> Files {
    files.into_iter().map(|(path, bytes)| (format!("{folder}/{path}"), bytes)).collect()
}

/// The hashes of the pages that hold data. A repair sets aside no more than the pages it changes.
pub fn pages<'a>(files: impl IntoIterator<Item = &'a Vec<u8>>) -> HashSet<u64> {
    let pages = files.into_iter().flat_map(|bytes| bytes.chunks(PAGE));
    pages
        .filter(|page| **page != [0; PAGE][..page.len()])
        .map(|page| FixedState::default().hash_one(page))
        .collect()
}
