//! Gathers what a plan is decided from, and puts what it means into words.

use std::time::{Duration, SystemTime};

use manifest_core::{Blob, DrivePath};

use super::attempt::Attempt;
use super::compare::has_tag_of;
use super::entry::{Entry, State};
use super::plan::{ExistingEntry, FileState, ItemLocation, Plan, Refusal, Step, Wanted, decide};
use super::volume::Volume;
use crate::drive::SourceId;
use crate::job::{Failure, FailureKind, Fault};

/// FAT rounds a file's time up by as much as this.
const CLOCK_SLACK: Duration = Duration::from_secs(2);

impl Attempt<'_> {
    pub fn existing_entries(&self) -> Result<Vec<ExistingEntry>, Fault> {
        let mut existing = Vec::new();
        for volume in self.packer.volumes.borrow().iter() {
            if !volume.has_history() && !self.packer.has_many_sources() {
                continue;
            }
            let mut entries = self.packer.namesakes(volume, self.item)?;
            if let Some(file) = &self.item.in_place {
                let of_file = volume.ledger.of_file(file)?;
                entries.retain(|entry| of_file.iter().all(|other| other.id != entry.id));
                entries.extend(of_file);
            }
            for entry in entries {
                if !entry.is_retired() {
                    existing.push(self.describe(volume, entry)?);
                }
            }
        }
        Ok(existing)
    }

    fn describe(&self, volume: &Volume, entry: Entry) -> Result<ExistingEntry, Fault> {
        let (item, blob) = (self.item, &entry.blob);
        let file = match volume.writer.find_listed(&blob.file)? {
            Some(found) if found.is_file => {
                // In place, a time in the future must not pass every change off as an edit.
                let is_plausible =
                    item.in_place.is_none() || found.modified <= SystemTime::now() + CLOCK_SLACK;
                let is_newer = is_plausible && entry.is_older_than(found.modified);
                if found.length != blob.length {
                    FileState::OtherLength { is_newer }
                } else if is_newer {
                    FileState::Touched
                } else {
                    FileState::Untouched
                }
            }
            _ => FileState::Missing,
        };
        let is_same_file = match &item.in_place {
            Some(path) if *path == blob.file => true,
            Some(path) if DrivePath::fold(path.as_str()) == DrivePath::fold(blob.file.as_str()) => {
                !volume.writer.are_two_files(path, &blob.file)?
            }
            _ => false,
        };
        Ok(ExistingEntry {
            drive: volume.index,
            file,
            has_same_name: blob.path == item.path && blob.snapshot == item.snapshot,
            is_same_file,
            is_from_this_job: self.packer.source_name(entry.source).is_some(),
            is_promised_to_other: entry.state == State::Listed
                && item.in_place.is_none()
                && entry.source != SourceId::UNKNOWN
                && !entry.source.is_same_as(item.group.source)
                && !item.has_moved_from(&entry),
            is_durable: entry.state == State::Whole && volume.ledger.is_durable(entry.epoch)?,
            has_side_files: volume.has_side_files(&entry),
            matches_item: has_tag_of(item, blob).then_some(true),
            matches_file: None,
            entry,
        })
    }

    /// Asks for a plan, and reads what the decision needs.
    pub async fn plan(&self, existing: &mut [ExistingEntry]) -> Result<Plan, Fault> {
        let Self { packer, priority, item, .. } = *self;
        let wanted = Wanted {
            source: item.group.source,
            stamp: item.stamp(),
            kind: item.kind(),
            length: item.length,
            disposition: item.group.disposition,
            location: match item.in_place {
                Some(_) => ItemLocation::InPlace,
                None if item.is_download() => ItemLocation::Store,
                None => ItemLocation::SourceFile,
            },
        };
        loop {
            match decide(&wanted, existing) {
                Step::Do(plan) => return Ok(plan),
                Step::Refuse(refusal) => return Err(self.refusal(&refusal, existing).into()),
                Step::CompareItem(index) => {
                    let old = &mut existing[index];
                    old.matches_item =
                        Some(item.origin.has_content(packer.job, priority, &old.entry.blob).await?);
                }
                Step::CheckFile(index) => {
                    let old = &mut existing[index];
                    let volume = packer.volume(old.drive);
                    old.matches_file =
                        Some(volume.is_intact(packer.job, priority, &old.entry.blob).await?);
                }
            }
        }
    }

    /// Returns whether the item is a file that was listed in place, and has changed since.
    pub fn warn_of_consequences(&self, plan: &Plan, existing: &[ExistingEntry]) -> bool {
        let (job, name) = (self.packer.job, &self.item.path);
        if let Some(index) = plan.rival {
            job.warn(&format!(
                "{name}: {} has this name and other bytes; an import keeps both, and renames one",
                self.describe_place(&existing[index])
            ));
        }
        let replaced = plan.replaces.iter().map(|&index| &existing[index]);
        let mut has_changed = false;
        for old in replaced.filter(|old| old.has_changed_in_place()) {
            let Blob { path, .. } = &old.entry.blob;
            job.warn(&format!("{path}: its file has changed since it was last hashed"));
            has_changed = true;
        }
        has_changed
    }

    fn refusal(&self, refusal: &Refusal, existing: &[ExistingEntry]) -> Failure {
        let this = self.item.origin.shown();
        match *refusal {
            Refusal::Clash(index) => Failure::refused(format!(
                "{this} and {} differ and want this name, and an import would keep only one; \
                 give each a --to of its own, or use --disposition rename",
                self.describe_place(&existing[index])
            )),
            Refusal::Damaged(index) => {
                let message = format!(
                    "{this} differs from the manifest's {}, and is no newer than its hashes, so it \
                     is damaged; if you changed it on purpose, touch it and run the command again",
                    existing[index].entry.blob.path
                );
                Failure::new(FailureKind::Damaged, message)
            }
        }
    }

    /// Names an entry by its file and, if this job has it, by where it came from.
    fn describe_place(&self, old: &ExistingEntry) -> String {
        let place = format!("{} on drive {}", old.entry.blob.file, old.drive + 1);
        match self.packer.source_name(old.entry.source) {
            Some(source) => format!("{place}, from {source},"),
            None => place,
        }
    }
}
