//! One try at putting an item on a drive: gets a plan, and carries it out.
//!
//! An attempt adds files and rows, and never removes those of an earlier run. It only notes which
//! entries the new one replaces, so that a kill at any point leaves the manifest's entries intact.

use std::rc::Rc;
use std::sync::Arc;

use super::copy::FileCopy;
use super::entry::{Entry, State};
use super::expected::read_and_check;
use super::item::{Item, SideBytes};
use super::ledger::Replacement;
use super::packer::Packer;
use super::plan::{Action, ExistingEntry, FileState, Plan};
use super::volume::Volume;
use crate::drive::{DAMAGED_IN_STORE, OutputFile, SourceId};
use crate::job::{BlobOutcome, BlobReport, Failure, Fault, StopReason};
use crate::run::Progress;

pub(super) struct Attempt<'a> {
    pub packer: &'a Packer<'a>,
    pub priority: u64,
    pub item: &'a Item,
    pub progress: &'a Progress<'a>,
    /// The item's own side files.
    pub side_files: SideBytes,
}

impl Attempt<'_> {
    pub async fn run(&self) -> Result<BlobReport, Fault> {
        let mut existing = self.existing_entries()?;
        let plan = if existing.is_empty() {
            Plan { action: Action::Start, replaces: Vec::new(), rival: None }
        } else {
            Box::pin(self.plan(&mut existing)).await?
        };
        let replaced: Vec<_> = plan.replaces.iter().map(|&index| &existing[index]).collect();
        if let Action::Keep(index) | Action::Reuse(index) = plan.action
            && !self.item.expected.is_empty()
        {
            Box::pin(self.check_expected(&existing[index])).await?;
        }
        let (volume, outcome) = match plan.action {
            Action::Keep(index) => (
                Some(Box::pin(self.keep(&existing[index], &replaced)).await?),
                BlobOutcome::AlreadyDone,
            ),
            Action::Reuse(index) => (
                Some(Box::pin(self.reuse(&existing[index], &replaced)).await?),
                BlobOutcome::AlreadyDone,
            ),
            Action::Resume(index) => {
                (Box::pin(self.resume(&existing[index], &replaced)).await?, BlobOutcome::Written)
            }
            Action::Start => (self.start(&replaced).await?, BlobOutcome::Written),
        };
        let item = self.item;
        let Some(volume) = volume else {
            return Ok(BlobReport::new(item.path.as_str(), item.length, BlobOutcome::Remaining));
        };
        let mut report = BlobReport::new(item.path.as_str(), item.length, outcome);
        report.changed = self.warn_of_consequences(&plan, &existing);
        report.drive = Some(volume.index + 1);
        Ok(report)
    }

    async fn check_expected(&self, old: &ExistingEntry) -> Result<(), Fault> {
        if !self.packer.volume(old.drive).writer.is_real() {
            return Ok(());
        }
        match read_and_check(self.packer.job, self.priority, self.item).await {
            Err(Fault::Blob(mut failure)) if old.is_listed() => {
                failure.message += "; an earlier run put it in the manifest, where it still is";
                Err(failure.into())
            }
            checked => checked,
        }
    }

    async fn keep(
        &self,
        old: &ExistingEntry,
        replaced: &[&ExistingEntry],
    ) -> Result<Rc<Volume>, Fault> {
        let volume = self.packer.volume(old.drive);
        if !replaced.is_empty() {
            note_replacements(&volume, old.entry.id, replaced)?;
            volume.ledger.journal.committed().await?;
        }
        Ok(volume)
    }

    async fn reuse(
        &self,
        old: &ExistingEntry,
        replaced: &[&ExistingEntry],
    ) -> Result<Rc<Volume>, Fault> {
        let volume = self.packer.volume(old.drive);
        let mut entry = self.successor_of(&volume, &old.entry)?;
        entry.blob.content = old.entry.blob.content.clone();
        let damage = self.check_for_damage(&volume, &mut entry).await?;
        if old.is_listed() {
            self.inherit(&volume, &mut entry, &old.entry)?;
        }
        if old.is_promised_to_other {
            entry.source = SourceId::SHARED;
        }
        if !old.is_listed() && !old.is_durable {
            volume.writer.adopt(&entry.blob.file)?;
        }

        // What the manifest has is never changed in its row, so a kill now leaves that row valid.
        let mut replaced = replaced.to_vec();
        if old.is_listed() && (entry.blob != old.entry.blob || entry.list != old.entry.list) {
            entry.id = volume.ledger.next_id();
            replaced.push(old);
        }
        self.list(&volume, entry, &replaced, damage).await?;
        Ok(volume)
    }

    async fn resume(
        &self,
        old: &ExistingEntry,
        replaced: &[&ExistingEntry],
    ) -> Result<Option<Rc<Volume>>, Fault> {
        let Self { packer, item, .. } = *self;
        let volume = packer.volume(old.drive);
        let resume = async {
            let entry = self.successor_of(&volume, &old.entry)?;
            volume.ledger.save(&entry)?;
            let output = match item.in_place {
                Some(_) => None,
                None => volume.writer.reopen(packer.job, &entry.blob.file, item.length)?,
            };
            self.fill(&volume, entry, output, Some(&old.entry), replaced).await
        };
        match resume.await {
            Err(fault) if fault.is_full() && item.in_place.is_none() => {
                volume.is_full.set(true);
                self.start(&[replaced, &[old]].concat()).await
            }
            result => result.map(|()| Some(volume)),
        }
    }

    /// The item's entry, as yet without hashes, with the row and the file of `old`.
    fn successor_of(&self, volume: &Volume, old: &Entry) -> Result<Entry, Fault> {
        let file = old.blob.file.clone();
        let entry = volume.entry_for(self.packer.job, self.item, &self.side_files, old.id, file)?;
        Ok(Entry { wanted: old.wanted.clone(), cost: old.cost, ..entry })
    }

    /// Returns the drive that took the item, if one had room.
    async fn start(&self, replaced: &[&ExistingEntry]) -> Result<Option<Rc<Volume>>, Fault> {
        let Self { packer, item, .. } = *self;
        if let Some(file) = &item.in_place {
            let volume = packer.volume(0);
            let entry = volume.entry_for(
                packer.job,
                item,
                &self.side_files,
                volume.ledger.next_id(),
                file.clone(),
            )?;
            // Only a file of many parts has progress to come back to.
            if item.shape.ranges.len() > 1 {
                volume.ledger.save(&entry)?;
            }
            self.fill(&volume, entry, None, None, replaced).await?;
            return Ok(Some(volume));
        }
        while let Some((volume, cost)) = packer.choose_volume(item, &self.side_files)? {
            match self.copy_to(&volume, cost, replaced).await {
                Ok(()) => return Ok(Some(volume)),
                Err(fault) if fault.is_full() => volume.is_full.set(true),
                Err(fault) => return Err(fault),
            }
        }
        Ok(None)
    }

    /// Copies the item to a new file. A failure leaves only what a later run can go on from.
    async fn copy_to(
        &self,
        volume: &Volume,
        cost: u64,
        replaced: &[&ExistingEntry],
    ) -> Result<(), Fault> {
        let entry = volume.claim(self.packer.job, self.item, &self.side_files, cost)?;
        let id = entry.id;
        let output = volume.writer.create(&entry.blob.file);
        let copy = async {
            // With the path on record, a run after a kill knows the file for its own.
            volume.ledger.journal.committed().await?;
            self.fill(volume, entry, output.clone(), None, replaced).await
        };
        let result = copy.await;
        let is_given_up = match &result {
            Ok(()) => false,
            Err(Fault::Job(stop)) => stop.reason == StopReason::Full,
            Err(fault) if fault.may_pass() && volume.ledger.has_parts(id)? => false,
            // A damaged blob is listed all the same.
            Err(Fault::Blob(_)) => {
                !volume.ledger.get(id)?.is_some_and(|entry| entry.state == State::Listed)
            }
        };
        if is_given_up {
            volume.give_up(id, cost, output.as_deref());
        }
        result
    }

    /// Gets the item's bytes into the entry's file, and lists it.
    async fn fill(
        &self,
        volume: &Volume,
        mut entry: Entry,
        output: Option<Arc<OutputFile>>,
        earlier: Option<&Entry>,
        replaced: &[&ExistingEntry],
    ) -> Result<(), Fault> {
        let Self { packer, priority, item, progress, .. } = *self;
        let mut damage = None;
        if volume.writer.is_real() {
            let copy = FileCopy {
                job: packer.job,
                priority,
                item,
                volume,
                entry: &entry,
                output,
                earlier,
                progress,
            };
            entry.blob.content = copy.run().await?;
            damage = self.check_for_damage(volume, &mut entry).await?;
            for old in replaced.iter().filter(|old| old.has_changed_in_place()) {
                Box::pin(volume.set_aside_old_version(packer.job, &old.entry.blob, &entry.blob))
                    .await?;
            }
        }
        if let Some(failure) = &damage
            && replaced.iter().any(|old| old.is_listed() && old.file != FileState::Missing)
        {
            let mut failure = failure.clone();
            failure.message += "; the drive keeps its earlier copy";
            return Err(failure.into());
        }
        self.list(volume, entry, replaced, damage).await
    }

    /// A stored blob that fails the store's own hashes is marked, so that no import takes it.
    async fn check_for_damage(
        &self,
        volume: &Volume,
        entry: &mut Entry,
    ) -> Result<Option<Failure>, Fault> {
        let damage = self.check_content_md5(volume, entry).await?;
        if damage.is_some() {
            entry.blob.client_data = Some(DAMAGED_IN_STORE.to_owned());
        }
        Ok(damage)
    }

    /// Enters a whole file for the next manifest. With `damage`, the blob then fails all the same.
    async fn list(
        &self,
        volume: &Volume,
        mut entry: Entry,
        replaced: &[&ExistingEntry],
        damage: Option<Failure>,
    ) -> Result<(), Fault> {
        if damage.is_some() {
            // Without a stamp, the next run looks at the blob again, and so reports it again.
            entry.stamp = None;
        }
        if replaced.iter().any(|old| old.is_promised_to_other) {
            entry.source = SourceId::SHARED;
        }
        volume.list(&mut entry)?;
        if self.item.shape.ranges.len() > 1 {
            volume.ledger.forget_parts(entry.id)?;
        }
        note_replacements(volume, entry.id, replaced)?;
        volume.ledger.journal.committed().await?;
        match damage {
            Some(mut failure) => {
                failure.message += "; it was exported as it is, and no import will take it";
                Err(failure.into())
            }
            None => Ok(()),
        }
    }
}

fn note_replacements(volume: &Volume, new: i64, replaced: &[&ExistingEntry]) -> Result<(), Fault> {
    for old in replaced {
        volume.ledger.add_replacement(Replacement {
            new,
            old_drive: old.drive,
            old: old.entry.id,
        })?;
    }
    Ok(())
}
