//! Makes a copy's ledger list just what the leader's does, and gives it the files that it lacks.
//!
//! Like an attempt, it only adds files and rows, and retires the rows that they replace.

use std::cell::Cell;

use futures::{StreamExt, TryStreamExt, stream};
use manifest_core::{Blob, BlobKind, BlobList, SideFile, SideFiles};

use crate::api::{Failure, Fault, JobError};
use crate::drive::read::{SideFileReader, lacking_in};
use crate::drive::{FOLDER_BLOBS, slashed};
use crate::fill::entry::{Entry, EntryState};
use crate::fill::item::SideContents;
use crate::fill::ledger::{NEVER_DURABLE, Replacement};
use crate::fill::placement::Placed;
use crate::fill::removal::{Removal, retire_unwanted};
use crate::fill::target::TargetDrive;
use crate::run::client::identity;
use crate::run::{Database, Job};
use crate::seal::write::is_zero_block;

/// The rows of the copy that stand for the leader's, each with the file that it `is_due` to get.
const TABLE: &str = "CREATE TABLE matched (id INTEGER PRIMARY KEY, leader, is_due, is_new)";
const FILES_AT_ONCE: usize = 256;

struct Mirror<'a> {
    job: &'a Job,
    leader: &'a TargetDrive,
    copy: &'a TargetDrive,
    side_files: &'a SideFileReader,
    matched: Database,
    /// The manifest's order settles which of two blobs of one name is renamed, so the rows keep it.
    last_id: Cell<i64>,
}

/// `job` is the copy's branch. The leader must be published.
pub(crate) async fn mirror(
    job: &Job,
    leader: &TargetDrive,
    copy: &TargetDrive,
    removal: Option<&Removal<'_>>,
) -> Result<(), Fault> {
    let Some(side_files) = &leader.side_file_reader else { return Ok(()) };
    if let Some(removal) = removal {
        retire_unwanted(copy, job, removal).await?;
    }
    let mirror = Mirror {
        job,
        leader,
        copy,
        side_files,
        matched: Database::temporary(TABLE)?,
        last_id: Cell::new(0),
    };
    mirror.refuse_more()?;
    mirror.take_catalogue()?;
    for entry in leader.ledger.entries().take_while(|_| !job.reporter.is_halted()) {
        let entry = entry?;
        if entry.state == EntryState::Listed {
            mirror.enter(entry)?;
        }
    }
    // With the paths on record, a run after a kill knows the files for its own.
    copy.ledger.db.commit()?;
    job.reporter.unless_halted(mirror.fetch_all()).await.ok_or_else(Fault::interrupted)??;
    if job.reporter.is_halted() {
        return Err(Fault::interrupted());
    }
    mirror.retire_the_rest()
}

fn name_of(blob: &Blob) -> String {
    identity(&blob.path, blob.snapshot.as_ref())
}

impl Mirror<'_> {
    fn leader_lists(&self, blob: &Blob) -> Result<bool, Fault> {
        Ok(self
            .leader
            .ledger
            .of_blob(&name_of(blob))?
            .iter()
            .any(|it| it.state == EntryState::Listed))
    }

    /// No blob leaves a manifest unless it is replaced, or the user takes it off.
    fn refuse_more(&self) -> Result<(), Fault> {
        self.copy.ledger.each(|entry| {
            if entry.state != EntryState::Listed || self.leader_lists(&entry.blob)? {
                return Ok(());
            }
            let [copy, drive] = [self.copy, self.leader]
                .map(|it| it.writer.path().map(Into::into).unwrap_or_default());
            Err(JobError::CopyHasMore { copy, drive, blob: entry.blob.path.to_string() }.into())
        })
    }

    fn take_catalogue(&self) -> Result<(), Fault> {
        let Self { leader, copy, .. } = *self;
        copy.nodes.unsee_all()?;
        leader.nodes.each(|line| copy.add_node(&line))?;
        let has_lost_nodes = copy.nodes.remove_unseen()?;
        let (theirs, own) = (&leader.manifest, &copy.manifest);
        let old = own.catalogue.replace(theirs.catalogue.borrow().clone());
        let new = own.catalogue.borrow();
        if has_lost_nodes
            || own.current.borrow().is_none()
            || own.shipment_revision != theirs.shipment_revision
            || (old.sender, old.note, old.mounts)
                != (new.sender.clone(), new.note.clone(), new.mounts.clone())
        {
            own.may_be_empty.set(true);
            copy.ledger.has_changes.set(true);
        }
        Ok(())
    }

    /// Gives the copy a row for an entry of the leader's.
    fn enter(&self, theirs: Entry) -> Result<(), Fault> {
        let ledger = &self.copy.ledger;
        let old = self.row_for(&theirs)?;
        let has_bytes = old
            .as_ref()
            .is_some_and(|old| old.has_hashes() && old.blob.content == theirs.blob.content);
        let mut entry = self.like(&theirs, old.as_ref())?;
        let is_there = match &old {
            Some(old) if old.id > ledger.last_earlier_id => has_bytes,
            Some(old) if old.state == EntryState::Listed => self
                .copy
                .writer
                .find_listed(&old.blob.file)?
                .is_some_and(|it| it.length == old.blob.length),
            _ => false,
        };
        if let Some(old) = &old {
            let is_listed = old.state == EntryState::Listed;
            // What the manifest has is never changed in its row.
            if old.id <= self.last_id.get()
                || (is_listed && (&entry.blob, &entry.list) != (&old.blob, &old.list))
            {
                entry.id = ledger.next_id();
                match is_listed {
                    true => ledger.add_replacement(Replacement {
                        new: entry.id,
                        old_drive: 0,
                        old: old.id,
                    })?,
                    false => ledger.remove(old.id)?,
                }
                self.matched.write("INSERT INTO matched VALUES (?, 0, FALSE, FALSE)", [old.id])?;
            }
            if is_there && entry.facts.for_file() != old.facts.for_file() {
                self.copy.writer.set_attributes(
                    &self.job.reporter,
                    &entry.blob.file,
                    entry.facts.for_file(),
                )?;
            }
        }
        self.last_id.set(entry.id);
        let row = (entry.id, theirs.id, !is_there, old.is_none());
        self.matched.write("INSERT INTO matched VALUES (?, ?, ?, ?)", row)?;
        match old {
            Some(old) if old == entry && old.state == EntryState::Listed => Ok(()),
            _ if is_there => ledger.list(&mut entry),
            _ => ledger.save(&Entry { state: EntryState::Copying, ..entry }),
        }
    }

    /// The row that has these bytes, or else one that was on its way to them.
    fn row_for(&self, theirs: &Entry) -> Result<Option<Entry>, Fault> {
        let mut rows = Vec::new();
        for own in self.copy.ledger.of_blob(&name_of(&theirs.blob))? {
            let is_alike = match own.state {
                EntryState::Listed | EntryState::Whole => own.blob.content == theirs.blob.content,
                EntryState::Copying => own.stamp.is_none() || own.stamp == theirs.stamp,
                EntryState::Retired { .. } => false,
            };
            if is_alike
                && own.blob.length == theirs.blob.length
                && !self.matched.any("SELECT 1 FROM matched WHERE id = ?", [own.id])?
            {
                rows.push(own);
            }
        }
        Ok(rows
            .into_iter()
            .min_by_key(|own| (own.state != EntryState::Listed, !own.has_hashes(), own.id)))
    }

    /// The leader's entry, with the row and the file of `old`, or else with new ones.
    fn like(&self, theirs: &Entry, old: Option<&Entry>) -> Result<Entry, Fault> {
        let mut entry = theirs.clone();
        let mut list = BlobList::default();
        list.side_files =
            self.side_files_like(&theirs.list.side_files, old.map(|old| &old.list.side_files))?;
        entry.list = list;
        entry.blob.side_files =
            self.side_files_like(&theirs.blob.side_files, old.map(|old| &old.blob.side_files))?;
        if let Some(old) = old {
            entry.blob.file = old.blob.file.clone();
            let Entry { id, state, cost, epoch, hashed_at, .. } = *old;
            return Ok(Entry {
                id,
                state,
                cost,
                epoch,
                hashed_at,
                wanted: old.wanted.clone(),
                ..entry
            });
        }
        let Blob { path, snapshot, file, length, .. } = &theirs.blob;
        let cost = if self.copy.room.has_holes { theirs.cost } else { theirs.cost.max(*length) };
        self.copy.room.require(self.copy.writer.path().unwrap_or("".as_ref()), *length)?;
        let placed = Placed {
            path,
            snapshot: snapshot.as_ref(),
            is_folder: slashed(file).starts_with(FOLDER_BLOBS),
        };
        let id = self.copy.ledger.next_id();
        let wanted;
        (entry.blob.file, wanted) = self.copy.place(placed, id)?;
        Ok(Entry { id, cost, wanted, epoch: NEVER_DURABLE, ..entry })
    }

    fn side_files_like(
        &self,
        theirs: &SideFiles,
        old: Option<&SideFiles>,
    ) -> Result<SideFiles, Fault> {
        let is_intact = |file: &SideFile| {
            self.copy.side_file_reader.as_ref().is_some_and(|it| it.is_intact(file))
        };
        let hashes = |files: &SideFiles| {
            [&files.metadata, &files.properties].map(|it| it.as_ref().map(|file| file.hash))
        };
        if let Some(old) =
            old.filter(|old| hashes(old) == hashes(theirs) && old.iter().all(is_intact))
        {
            return Ok(old.clone());
        }
        let read = |file: &Option<SideFile>| {
            file.as_ref().map(|file| self.side_files.bytes(file)).transpose()
        };
        let bytes = SideContents {
            metadata: read(&theirs.metadata)?,
            properties: read(&theirs.properties)?,
        };
        self.copy.write_side_files(&self.job.reporter, &bytes)
    }

    async fn fetch_all(&self) -> Result<(), Fault> {
        let query = "SELECT id, leader, is_new FROM matched WHERE is_due AND id > ? ORDER BY id";
        let mut after = 0;
        let due = std::iter::from_fn(|| {
            let row = self
                .matched
                .row(query, [after], |row| <(i64, i64, bool)>::try_from(row))
                .transpose()?;
            Some(row.inspect(|(id, ..)| after = *id))
        });
        let fetch = async |row: Result<(i64, i64, bool), Fault>| {
            let (id, leader, is_new) = row?;
            let entries = self.copy.ledger.get(id)?.zip(self.leader.ledger.get(leader)?);
            let (entry, theirs) = entries.ok_or_else(Fault::lost_work)?;
            self.fetch(entry, &theirs.blob, is_new).await
        };
        stream::iter(due)
            .map(|row| Box::pin(fetch(row)))
            .buffer_unordered(FILES_AT_ONCE)
            .try_collect()
            .await
    }

    /// Writes what an entry's file lacks, from the leader's, and lists it.
    async fn fetch(&self, mut entry: Entry, theirs: &Blob, is_new: bool) -> Result<(), Fault> {
        let Self { job, leader, copy, .. } = *self;
        let (blob, priority, attributes) = (&entry.blob, entry.id as u64, entry.facts.for_file());
        let output = match is_new {
            true => copy.writer.create(&blob.file, attributes),
            false => copy.writer.reopen(&job.reporter, &blob.file, blob.length, attributes)?,
        };
        let (Some(output), Some(original)) = (output, leader.file_of(theirs)) else {
            return Ok(());
        };
        let mut lacking = blob.content.extents().to_vec();
        if lacking.is_empty() && blob.length > 0 && blob.content.kind() == BlobKind::Block {
            return Err(
                Failure::refused(format!("{} has no hashes to copy it by", blob.path)).into()
            );
        }
        match copy.writer.files().filter(|_| !is_new) {
            Some(files) => lacking = lacking_in(&job.workers, files, &blob.file, lacking).await?,
            None if copy.room.has_holes => lacking.retain(|extent| !is_zero_block(extent)),
            None => {}
        }
        if !lacking.is_empty() {
            original
                .require_intact(&output.copy_matching(job, priority, &original, &lacking).await?)?;
        }
        output.finish(job, priority, blob.length).await?;
        copy.ledger.list(&mut entry)
    }

    /// Whatever else has the name of a listed blob is an older version of it, or a copy that was cut off.
    fn retire_the_rest(&self) -> Result<(), Fault> {
        for entry in self.copy.ledger.entries() {
            let entry = entry?;
            let is_matched = self.matched.any("SELECT 1 FROM matched WHERE id = ?", [entry.id])?;
            if !is_matched && !entry.is_retired() && self.leader_lists(&entry.blob)? {
                self.copy.ledger.retire(entry)?;
            }
        }
        Ok(())
    }
}
