//! One try at putting an item on a drive: gets a plan, and carries it out.
//!
//! An attempt adds files and rows, and never removes those of an earlier run. It only notes which
//! entries the new one replaces, so that a kill at any point leaves the manifest's entries intact.

use std::rc::Rc;
use std::sync::Arc;

use manifest_io::companions::{History, SourceId};

use super::content_md5::check_content_md5;
use super::copies::Twins;
use super::copy::FileCopy;
use super::drives::Drives;
use super::entry::{Entry, EntryState};
use super::expected::read_and_check;
use super::facts::Facts;
use super::inherit::inherit;
use super::item::{Item, SideContents};
use super::ledger::Replacement;
use super::namesakes::Namesakes;
use super::plan::{Action, ExistingEntry, FileState, Plan};
use super::succession::Successor;
use super::target::TargetDrive;
use crate::api::{BlobOutcome, BlobReport, Failure, Fault};
use crate::drive::read::DAMAGED_IN_STORE;
use crate::drive::write::OutputFile;
use crate::run::{Job, Progress};

pub(super) struct Attempt<'a> {
    pub job: &'a Job,
    pub drives: &'a Drives,
    pub namesakes: &'a Namesakes,
    pub priority: u64,
    pub item: &'a Item,
    /// Set in a series.
    pub successor: Option<&'a Successor>,
    pub progress: &'a Progress<'a>,
    /// The item's own side files.
    pub side_files: SideContents,
}

/// The other entries that have the item's name.
#[derive(Clone)]
struct Others<'a> {
    replaced: Vec<&'a ExistingEntry>,
    /// The listed ones that stay.
    namesakes: Vec<&'a ExistingEntry>,
    /// Whether any of those has other bytes.
    has_rival: bool,
}

impl<'a> Others<'a> {
    fn of(plan: &Plan, existing: &'a [ExistingEntry]) -> Self {
        let mut namesakes = Vec::new();
        for (index, old) in existing.iter().enumerate() {
            let stays = Some(index) != plan.action.entry() && !plan.replaces.contains(&index);
            if stays && old.is_listed() && old.has_same_name {
                namesakes.push(old);
            }
        }
        let replaced = plan.replaces.iter().map(|&index| &existing[index]).collect();
        Self { replaced, namesakes, has_rival: plan.rival.is_some() }
    }
}

impl Attempt<'_> {
    pub async fn run(&self) -> Result<BlobReport, Fault> {
        let Self { job, drives, namesakes, priority, item, .. } = *self;
        let facts = Facts { job, drives, namesakes, priority, item };
        drives.make_way_for(item)?;
        let mut existing = facts.existing_entries()?;
        let plan = if existing.is_empty() {
            Plan { action: Action::Start, replaces: Vec::new(), rival: None }
        } else {
            Box::pin(facts.plan(&mut existing)).await?
        };
        let others = &Others::of(&plan, &existing);
        let is_new_version = self.successor.is_some_and(|successor| !successor.is_listed);
        if let Action::Keep(index) | Action::Reuse(index) = plan.action
            && (item.is_always_checked()
                || item.is_unproven_by(
                    existing[index].entry.stamp.filter(|_| existing[index].is_listed()),
                ))
        {
            Box::pin(self.check_expected(&existing[index])).await?;
        }
        let (target, outcome) = match plan.action {
            Action::Keep(index) if existing[index].entry.facts == item.facts && !is_new_version => {
                (
                    Some(Box::pin(self.keep(&existing[index], &others.replaced)).await?),
                    BlobOutcome::AlreadyDone,
                )
            }
            Action::Keep(index) | Action::Reuse(index) => (
                Some(Box::pin(self.reuse(&existing[index], others)).await?),
                BlobOutcome::AlreadyDone,
            ),
            Action::Resume(index) => {
                (Box::pin(self.resume(&existing[index], others)).await?, BlobOutcome::Written)
            }
            Action::Start => (self.start(others).await?, BlobOutcome::Written),
        };

        let Some(target) = target else {
            return Ok(BlobReport::new(item.path.as_str(), item.length, BlobOutcome::Remaining));
        };
        let mut report = BlobReport::new(item.path.as_str(), item.length, outcome);
        report.changed = facts.warn_of_consequences(&plan, &existing)
            || self.successor.is_some_and(|successor| successor.is_suspect);
        report.drive = Some(target.index + 1);
        Ok(report)
    }

    async fn check_expected(&self, old: &ExistingEntry) -> Result<(), Fault> {
        if !self.drives.get(old.drive).writer.is_real() {
            return Ok(());
        }
        match read_and_check(self.job, self.priority, self.item).await {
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
    ) -> Result<Rc<TargetDrive>, Fault> {
        let target = self.drives.get(old.drive);
        if !replaced.is_empty() {
            note_replacements(&target, old.entry.id, replaced)?;
            target.ledger.db.committed().await?;
        }
        Ok(target)
    }

    async fn reuse(
        &self,
        old: &ExistingEntry,
        others: &Others<'_>,
    ) -> Result<Rc<TargetDrive>, Fault> {
        let target = self.drives.get(old.drive);
        let mut entry = self.successor_of(&target, &old.entry)?;
        entry.blob.content = old.entry.blob.content.clone();
        let damage = self.check_for_damage(&target, &mut entry).await?;
        if old.is_listed() {
            inherit(&self.job.reporter, self.item, &target, &mut entry, &old.entry)?;
        }
        if old.is_promised_to_other {
            entry.source = SourceId::SHARED;
        }
        let history = match self.successor {
            None | Some(Successor { is_listed: true, .. }) if old.is_listed() => {
                let mut history = old.entry.history.clone();
                // A later drive may have replaced these bytes, and the source has them again.
                if entry.facts.attributes != old.entry.facts.attributes {
                    history.listed_at = self.drives.shipping.now;
                }
                history
            }
            _ => self.new_history(&target, others),
        };
        entry.set_history(history);
        if self.item.in_place.is_none() && entry.facts.for_file() != old.entry.facts.for_file() {
            target.writer.set_attributes(
                &self.job.reporter,
                &entry.blob.file,
                entry.facts.for_file(),
            )?;
        }
        if !old.is_listed() && !old.is_durable {
            target.writer.adopt(&entry.blob.file)?;
        }

        // What the manifest has is never changed in its row, so a kill now leaves that row valid.
        let mut replaced = others.replaced.clone();
        if old.is_listed() && (entry.blob != old.entry.blob || entry.list != old.entry.list) {
            entry.id = target.ledger.next_id();
            replaced.push(old);
        }
        self.list(&target, entry, &replaced, damage).await?;
        Ok(target)
    }

    async fn resume(
        &self,
        old: &ExistingEntry,
        others: &Others<'_>,
    ) -> Result<Option<Rc<TargetDrive>>, Fault> {
        let Self { job, drives, item, .. } = *self;
        let target = drives.get(old.drive);
        let resume = async {
            let entry = self.successor_of(&target, &old.entry)?;
            target.ledger.save(&entry)?;
            let output = match item.in_place {
                Some(_) => None,
                None => target.writer.reopen(
                    &job.reporter,
                    &entry.blob.file,
                    item.length,
                    item.facts.for_file(),
                )?,
            };
            self.fill(&target, entry, (output, &Twins::default()), Some(&old.entry), others).await
        };
        match resume.await {
            Err(fault) if fault.is_full() && item.in_place.is_none() => {
                target.room.is_full.set(true);
                let replaced = [&others.replaced[..], &[old]].concat();
                self.start(&Others { replaced, ..others.clone() }).await
            }
            result => result.map(|()| Some(target)),
        }
    }

    /// The item's entry, as yet without hashes, with the row and the file of `old`.
    fn successor_of(&self, target: &TargetDrive, old: &Entry) -> Result<Entry, Fault> {
        let file = old.blob.file.clone();
        let entry =
            target.entry_for(&self.job.reporter, self.item, &self.side_files, old.id, file)?;
        Ok(Entry { wanted: old.wanted.clone(), cost: old.cost, ..entry })
    }

    /// Returns the drive that took the item, if one had room.
    async fn start(&self, others: &Others<'_>) -> Result<Option<Rc<TargetDrive>>, Fault> {
        let Self { job, drives, item, .. } = *self;
        if let Some(file) = &item.in_place {
            let target = drives.get(0);
            let entry = target.entry_for(
                &job.reporter,
                item,
                &self.side_files,
                target.ledger.next_id(),
                file.clone(),
            )?;
            // Only a file of many parts has progress to come back to.
            if item.shape.ranges.len() > 1 {
                target.ledger.save(&entry)?;
            }
            self.fill(&target, entry, (None, &Twins::default()), None, others).await?;
            return Ok(Some(target));
        }
        while let Some((target, cost)) = drives.choose(job, item, &self.side_files)? {
            match self.copy_to(&target, cost, others).await {
                Ok(()) => return Ok(Some(target)),
                Err(fault) if fault.is_full() => target.room.is_full.set(true),
                Err(fault) => return Err(fault),
            }
        }
        Ok(None)
    }

    /// Copies the item to a new file. A failure leaves only what a later run can go on from.
    async fn copy_to(
        &self,
        target: &TargetDrive,
        cost: u64,
        others: &Others<'_>,
    ) -> Result<(), Fault> {
        let entry = target.claim(&self.job.reporter, self.item, &self.side_files, cost)?;
        let id = entry.id;
        let output = target.writer.create(&entry.blob.file, entry.facts.for_file());
        let twins = Twins::claim(&self.drives.copies, self.item, &self.side_files);
        let copy = async {
            // With the path on record, a run after a kill knows the file for its own.
            futures::join!(target.ledger.db.committed(), twins.committed()).0?;
            self.fill(target, entry, (output.clone(), &twins), None, others).await
        };
        let mut result = copy.await;
        if output.as_ref().is_some_and(|it| it.has_failed())
            && self.drives.copies.running().next().is_some()
        {
            // Another disk is to lead, so that the copies still get the file.
            result = result.map_err(Fault::of_job);
        }
        let is_given_up = match &result {
            Ok(()) => false,
            Err(fault @ Fault::Job(_)) => fault.is_full(),
            Err(fault) if fault.may_pass() && target.ledger.has_parts(id)? => false,
            // A damaged blob is listed all the same.
            Err(Fault::Blob(_)) => {
                !target.ledger.get(id)?.is_some_and(|entry| entry.state == EntryState::Listed)
            }
        };
        if is_given_up {
            target.give_up(id, cost, output.as_deref());
            twins.give_up();
        }
        result
    }

    /// Gets the item's bytes into the entry's file, and lists it.
    async fn fill(
        &self,
        target: &TargetDrive,
        mut entry: Entry,
        (output, twins): (Option<Arc<OutputFile>>, &Twins<'_>),
        earlier: Option<&Entry>,
        others: &Others<'_>,
    ) -> Result<(), Fault> {
        let Self { job, priority, item, progress, .. } = *self;
        let (replaced, mut damage) = (&others.replaced, None);
        if target.writer.is_real() {
            let copy = FileCopy {
                job,
                priority,
                item,
                target,
                entry: &entry,
                output,
                twins,
                earlier,
                progress,
            };
            entry.blob.content = copy.run().await?;
            damage = self.check_for_damage(target, &mut entry).await?;
            for old in replaced.iter().filter(|old| old.has_changed_in_place()) {
                Box::pin(target.old_versions.set_aside(
                    &job.reporter,
                    &target.writer,
                    &old.entry.blob,
                    &entry.blob,
                ))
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
        entry.set_history(self.new_history(target, others));
        self.list(target, entry, replaced, damage).await
    }

    /// The history of an entry on `target` that is a new version.
    fn new_history(&self, target: &TargetDrive, others: &Others<'_>) -> History {
        let mut history = match self.successor {
            Some(successor) => successor.history.clone(),
            None => History { listed_at: self.drives.shipping.now, ..History::default() },
        };
        if !history.follows.is_empty() {
            return history;
        }
        let rank_of = |other: &&ExistingEntry| other.entry.history.rank;
        // On one drive the manifest's order settles the names, unless later versions must find them.
        let needs_rank = self.successor.is_some()
            || (others.has_rival && others.namesakes.iter().any(|it| it.drive != target.index));
        if let Some(replaced) =
            others.replaced.iter().find(|old| old.is_listed() && self.successor.is_none())
        {
            history.rank = rank_of(replaced);
        } else if let Some(highest) =
            others.namesakes.iter().map(rank_of).max().filter(|_| needs_rank)
        {
            history.rank =
                history.rank.max(highest.saturating_add(1)).max(others.namesakes.len() as u32);
        }
        history
    }

    /// A stored blob that fails the store's own hashes is marked, so that no import takes it.
    async fn check_for_damage(
        &self,
        target: &TargetDrive,
        entry: &mut Entry,
    ) -> Result<Option<Failure>, Fault> {
        let damage = check_content_md5(self.job, self.priority, self.item, target, entry).await?;
        if damage.is_some() {
            entry.blob.client_data = Some(DAMAGED_IN_STORE.to_owned());
        }
        Ok(damage)
    }

    /// Enters a whole file for the next manifest. With `damage`, the blob then fails all the same.
    async fn list(
        &self,
        target: &TargetDrive,
        mut entry: Entry,
        replaced: &[&ExistingEntry],
        damage: Option<Failure>,
    ) -> Result<(), Fault> {
        if damage.is_some() {
            // Without a stamp, the next run looks at the blob again, and so reports it again.
            entry.stamp = None;
        }
        if replaced.iter().any(|old| old.is_promised_to_other)
            || self.successor.is_some_and(|it| it.is_shared)
        {
            entry.source = SourceId::SHARED;
        }
        target.ledger.list(&mut entry)?;
        if self.item.shape.ranges.len() > 1 {
            target.ledger.forget_parts(entry.id)?;
        }
        note_replacements(target, entry.id, replaced)?;
        target.ledger.db.committed().await?;
        match damage {
            Some(mut failure) => {
                failure.message += "; it was exported as it is, and no import will take it";
                Err(failure.into())
            }
            None => Ok(()),
        }
    }
}

fn note_replacements(
    target: &TargetDrive,
    new: i64,
    replaced: &[&ExistingEntry],
) -> Result<(), Fault> {
    for old in replaced {
        target.ledger.add_replacement(Replacement {
            new,
            old_drive: old.drive,
            old: old.entry.id,
        })?;
    }
    Ok(())
}
