//! Moves files once the manifests allow it. A crash at any point leaves each manifest true.
//!
//! The file of a retired entry leaves its place only after a durable manifest has dropped it. A file
//! that got a marked name then gets its plain one as a second name, by a hard link or else a checked
//! copy. A further manifest names that, and the marked name is retired.

use std::rc::Rc;

use manifest_core::DrivePath;

use super::entry::{Entry, State};
use super::volume::Volume;
use crate::disk::system;
use crate::drive::Proof;
use crate::job::Fault;
use crate::run::{Job, identity};

/// What a further manifest needs beyond its own size.
const SPARE_ROOM: u64 = 256 << 10;

impl Volume {
    /// Deletes the files of retired entries where a listed file has their bytes, and sets the
    /// others aside. Returns whether there were any. The `volumes` must all be published.
    pub fn clear_retired(&self, job: &Job, volumes: &[Rc<Self>]) -> Result<bool, Fault> {
        let mut has_cleared = false;
        let mut after = 0;
        while let Some(entry) = self.ledger.next_retired_after(after)? {
            after = entry.id;
            let file = &entry.blob.file;
            let is_in_use = self.ledger.of_file(file)?.iter().any(|other| !other.is_retired());
            if self.disposal.get().is_some() && self.ledger.is_removal(entry.id)? {
                self.dispose_of(job, &entry, is_in_use)?;
            } else if !is_in_use && !self.remove_if_redundant(&entry, volumes)? {
                let why = if !entry.has_hashes() {
                    "was never finished; that copy"
                } else if has_successor(&entry, volumes)? {
                    "has changed; the older copy"
                } else {
                    "was taken off the manifest, and"
                };
                self.writer.set_aside(job, file, why)?;
            }
            self.ledger.remove(entry.id)?;
            has_cleared = true;
        }
        self.ledger.journal.commit()?;
        Ok(has_cleared)
    }

    fn remove_if_redundant(&self, retired: &Entry, volumes: &[Rc<Self>]) -> Result<bool, Fault> {
        let blob = &retired.blob;
        let proof =
            if retired.has_hashes() { Proof::Identical } else { Proof::IdenticalOrUnfinished };
        for volume in volumes {
            for keeper in volume.ledger.of_blob(&identity(&blob.path, blob.snapshot.as_ref()))? {
                if keeper.state == State::Listed
                    && self.writer.remove_if_redundant(
                        &blob.file,
                        &volume.writer,
                        &keeper.blob.file,
                        proof,
                    )?
                {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    /// Gives marked files their plain paths where those have come free. Returns whether any got
    /// one, so that a further manifest is due.
    pub async fn restore_names(&self, job: &Job) -> Result<bool, Fault> {
        if !self.has_marked_files.get() || !self.writer.is_real() {
            return Ok(false);
        }
        let last_id = self.ledger.last_id();
        let mut after = 0;
        while let Some(mut entry) = self.ledger.next_after(after)?
            && entry.id <= last_id
        {
            after = entry.id;
            let (State::Listed, Some(wanted)) = (entry.state, entry.wanted.take()) else {
                continue;
            };
            if self.spare_room() == 0 {
                break;
            }
            if self.make_way(&wanted, &entry)? && self.add_name(job, &entry, &wanted).await? {
                let mut marked = Entry { id: self.ledger.next_id(), ..entry.clone() };
                // After a crash it may be listed again, and then still wants the plain path.
                marked.wanted = Some(wanted.clone());
                marked.retire();
                self.ledger.save(&marked)?;
                self.ledger.remove(entry.id)?;
                entry.blob.file = wanted;
                self.list(&mut entry)?;
            } else {
                self.ledger.save(&entry)?;
            }
        }
        self.ledger.journal.commit()?;
        Ok(self.has_changes.get())
    }

    /// Whether `path` is free, or has been freed of a mere leftover of the entry's own copy.
    fn make_way(&self, path: &DrivePath, entry: &Entry) -> Result<bool, Fault> {
        if self.is_reserved(path)? {
            return Ok(false);
        }
        if self.writer.find(path)?.is_none() {
            return Ok(true);
        }
        self.writer.remove_if_redundant(
            path,
            &self.writer,
            &entry.blob.file,
            Proof::IdenticalOrUnfinished,
        )
    }

    /// Returns whether the entry's bytes are now at `path` too.
    async fn add_name(&self, job: &Job, entry: &Entry, path: &DrivePath) -> Result<bool, Fault> {
        let blob = &entry.blob;
        if self.writer.link(&blob.file, path) {
            return Ok(true);
        }
        let (Some(file), Some(found)) = (self.file_of(blob), self.writer.find(&blob.file)?) else {
            return Ok(false);
        };
        let (Some(output), true) = (self.writer.create(path), found.allocated < self.spare_room())
        else {
            return Ok(false);
        };
        let copy = async {
            let unmatched = output.copy_matching(job, 0, &file, blob.content.extents()).await?;
            file.require_intact(&unmatched)?;
            output.clone().finish(job, 0, blob.length, Some(found.modified)).await
        };
        // The marked name serves as well, so no failure here is the job's.
        let is_copied = !job.is_halted() && matches!(job.unless_halted(copy).await, Some(Ok(())));
        if !is_copied {
            output.discard();
        }
        Ok(is_copied)
    }

    /// The free space beyond what a further manifest needs.
    fn spare_room(&self) -> u64 {
        let space = self.writer.tree().and_then(|tree| system::space(tree.root()));
        space.map_or(u64::MAX, |space| {
            space.free.saturating_sub(self.room_for_manifest() + SPARE_ROOM)
        })
    }
}

fn has_successor(retired: &Entry, volumes: &[Rc<Volume>]) -> Result<bool, Fault> {
    let name = identity(&retired.blob.path, retired.blob.snapshot.as_ref());
    for volume in volumes {
        if volume.ledger.of_blob(&name)?.iter().any(|entry| entry.state == State::Listed) {
            return Ok(true);
        }
    }
    Ok(false)
}
