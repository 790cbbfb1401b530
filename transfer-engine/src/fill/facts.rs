//! Gathers what a plan is decided from, and puts what it means into words.

use std::time::{Duration, SystemTime};

use manifest_core::{DrivePath, FileTime};
use manifest_io::companions::SourceId;

use super::drives::Drives;
use super::entry::{Entry, EntryState};
use super::item::Item;
use super::namesakes::Namesakes;
use super::plan::{ExistingEntry, FileState, ItemLocation, Plan, Refusal, Step, Wanted, decide};
use super::target::TargetDrive;
use crate::api::{Failure, FailureKind, Fault, Remedy, Warning};
use crate::run::Job;

/// FAT rounds a file's time up by as much as this.
const CLOCK_SLACK: Duration = Duration::from_secs(2);

/// What the drives hold that bears on one item.
pub(super) struct Facts<'a> {
    pub job: &'a Job,
    pub drives: &'a Drives,
    pub namesakes: &'a Namesakes,
    pub priority: u64,
    pub item: &'a Item,
}

impl Facts<'_> {
    pub fn existing_entries(&self) -> Result<Vec<ExistingEntry>, Fault> {
        let mut existing = Vec::new();
        for target in self.drives.mounted.borrow().iter() {
            if !target.ledger.has_history() && !self.namesakes.has_many_sources {
                continue;
            }
            let mut entries = self.namesakes.on(target, self.item)?;
            if let Some(file) = &self.item.in_place {
                let of_file = target.ledger.of_file(file)?;
                entries.retain(|entry| of_file.iter().all(|other| other.id != entry.id));
                entries.extend(of_file);
            }
            for entry in entries {
                if !entry.is_retired() {
                    existing.push(self.describe(target, entry)?);
                }
            }
        }
        Ok(existing)
    }

    fn describe(&self, target: &TargetDrive, entry: Entry) -> Result<ExistingEntry, Fault> {
        let (item, blob) = (self.item, &entry.blob);
        let file = match target.writer.find_listed(&blob.file)? {
            Some(found) if found.is_file() => {
                // In place, a time in the future must not pass every change off as an edit.
                let is_plausible =
                    item.in_place.is_none() || found.modified <= SystemTime::now() + CLOCK_SLACK;
                // A copy has its original's time, which may lie in the future.
                let is_as_copied =
                    item.in_place.is_none()
                        && entry.facts.for_file().modified.is_some_and(|time| {
                            FileTime::from(found.modified).is_rounding_of(time)
                        });
                let is_newer = is_plausible && !is_as_copied && entry.is_older_than(found.modified);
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
                !target.writer.are_two_files(path, &blob.file)?
            }
            _ => false,
        };
        Ok(ExistingEntry {
            drive: target.index,
            file,
            has_same_name: blob.path == item.path && blob.snapshot == item.snapshot,
            is_same_file,
            is_from_this_job: self.namesakes.source_name(entry.source).is_some(),
            is_promised_to_other: entry.state == EntryState::Listed
                && item.in_place.is_none()
                && entry.source != SourceId::UNKNOWN
                && !entry.source.is_same_as(item.group.source)
                && !item.has_moved_from(entry.source, entry.stamp),
            is_durable: entry.state == EntryState::Whole
                && target.ledger.is_durable(entry.epoch)?,
            has_side_files: target.has_side_files(&entry),
            matches_item: item.is_exported_as(&entry.facts).then_some(true),
            matches_file: None,
            entry,
        })
    }

    /// Asks for a plan, and reads what the decision needs.
    pub async fn plan(&self, existing: &mut [ExistingEntry]) -> Result<Plan, Fault> {
        let Self { job, drives, priority, item, .. } = *self;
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
                    old.matches_item = Some(
                        item.origin.has_content(&job.workers, priority, &old.entry.blob).await?,
                    );
                }
                Step::CheckFile(index) => {
                    let old = &mut existing[index];
                    let target = drives.get(old.drive);
                    old.matches_file =
                        Some(target.is_intact(&job.workers, priority, &old.entry.blob).await?);
                }
            }
        }
    }

    /// Returns whether the item is a file that was listed in place, and has changed since.
    pub fn warn_of_consequences(&self, plan: &Plan, existing: &[ExistingEntry]) -> bool {
        let (job, name) = (self.job, &self.item.path);
        if let Some(index) = plan.rival {
            job.reporter.warn(Warning::Namesake {
                blob: name.to_string(),
                other: self.describe_place(&existing[index]),
            });
        }
        let replaced = plan.replaces.iter().map(|&index| &existing[index]);
        let mut has_changed = false;
        for old in replaced.filter(|old| old.has_changed_in_place()) {
            job.reporter.warn(Warning::ChangedInPlace { blob: old.entry.blob.path.to_string() });
            has_changed = true;
        }
        has_changed
    }

    fn refusal(&self, refusal: &Refusal, existing: &[ExistingEntry]) -> Failure {
        let this = self.item.origin.shown();
        match *refusal {
            Refusal::Clash(index) => Failure::refused(format!(
                "{this} and {} differ and want this name, and an import would keep only one",
                self.describe_place(&existing[index])
            ))
            .remedy(Remedy::OwnDestination),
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
        match self.namesakes.source_name(old.entry.source) {
            Some(source) => format!("{place}, from {source},"),
            None => place,
        }
    }
}
