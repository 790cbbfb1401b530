//! Moves files once the manifests allow it. A crash at any point leaves each manifest true.
//!
//! The file of a retired entry leaves its place only after a durable manifest has dropped it. A file
//! that got a marked name then gets its plain one as a second name, by a hard link or else a checked
//! copy. A further manifest names that, and the marked name is retired.

use std::rc::Rc;

use manifest_core::DrivePath;

use super::entry::{Entry, EntryState};
use super::removal::{Disposal, dispose_of};
use super::room::space_of;
use super::target::TargetDrive;
use crate::api::{Fault, SetAsideCause};
use crate::drive::write::Likeness;
use crate::run::client::identity;
use crate::run::{Job, Reporter};

/// What a further manifest needs beyond its own size.
const SPARE_ROOM: u64 = 256 << 10;

/// Deletes the files of retired entries where a listed file has their bytes, and sets the
/// others aside. Returns whether there were any. The `targets` must all be published.
pub(super) fn clear_retired(
    target: &TargetDrive,
    reporter: &Reporter,
    targets: &[Rc<TargetDrive>],
    disposal: Option<Disposal>,
) -> Result<bool, Fault> {
    let mut has_cleared = false;
    for entry in target.ledger.retired() {
        let entry = entry?;
        let file = &entry.blob.file;
        let is_in_use = target.is_in_use_beside(&entry)?;
        if let Some(disposal) = disposal
            && target.ledger.is_removal(entry.id)?
        {
            dispose_of(target, reporter, &entry, disposal, is_in_use)?;
        } else if !is_in_use && !drop_if_redundant(target, &entry, targets)? {
            let why = if !entry.has_hashes() {
                SetAsideCause::Unfinished
            } else if has_successor(&entry, targets)? {
                SetAsideCause::Replaced
            } else {
                SetAsideCause::Unlisted
            };
            target.writer.set_aside(reporter, file, why)?;
        }
        target.ledger.remove(entry.id)?;
        has_cleared = true;
    }
    target.ledger.db.commit()?;
    Ok(has_cleared)
}

fn drop_if_redundant(
    target: &TargetDrive,
    retired: &Entry,
    targets: &[Rc<TargetDrive>],
) -> Result<bool, Fault> {
    let blob = &retired.blob;
    let likeness =
        if retired.has_hashes() { Likeness::Identical } else { Likeness::IdenticalOrUnfinished };
    for other in targets {
        for keeper in other.ledger.of_blob(&identity(&blob.path, blob.snapshot.as_ref()))? {
            if keeper.state == EntryState::Listed
                && target.writer.remove_if_redundant(
                    &blob.file,
                    &other.writer,
                    &keeper.blob.file,
                    likeness,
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
pub(super) async fn restore_names(target: &TargetDrive, job: &Job) -> Result<bool, Fault> {
    if !target.ledger.has_marked_files.get() || !target.writer.is_real() {
        return Ok(false);
    }
    let last_id = target.ledger.last_id();
    for entry in target.ledger.entries() {
        let mut entry = entry?;
        if entry.id > last_id {
            break;
        }
        let (EntryState::Listed, Some(wanted)) = (entry.state, entry.wanted.take()) else {
            continue;
        };
        if spare_room(target) == 0 {
            break;
        }
        if make_way(target, &wanted, &entry)? && add_name(target, job, &entry, &wanted).await? {
            let mut marked = Entry { id: target.ledger.next_id(), ..entry.clone() };
            // After a crash it may be listed again, and then still wants the plain path.
            marked.wanted = Some(wanted.clone());
            marked.retire();
            target.ledger.save(&marked)?;
            target.ledger.remove(entry.id)?;
            entry.blob.file = wanted;
            target.ledger.list(&mut entry)?;
        } else {
            target.ledger.save(&entry)?;
        }
    }
    target.ledger.db.commit()?;
    Ok(target.ledger.has_changes.get())
}

/// Whether `path` is free, or has been freed of a mere leftover of the entry's own copy.
fn make_way(target: &TargetDrive, path: &DrivePath, entry: &Entry) -> Result<bool, Fault> {
    if target.ledger.is_reserved(path)? {
        return Ok(false);
    }
    if target.writer.find(path)?.is_none() {
        return Ok(true);
    }
    target.writer.remove_if_redundant(
        path,
        &target.writer,
        &entry.blob.file,
        Likeness::IdenticalOrUnfinished,
    )
}

/// Returns whether the entry's bytes are now at `path` too.
async fn add_name(
    target: &TargetDrive,
    job: &Job,
    entry: &Entry,
    path: &DrivePath,
) -> Result<bool, Fault> {
    let blob = &entry.blob;
    if target.writer.link(&blob.file, path) {
        return Ok(true);
    }
    let (Some(file), Some(found)) = (target.file_of(blob), target.writer.find(&blob.file)?) else {
        return Ok(false);
    };
    let (Some(output), true) =
        (target.writer.create(path, entry.facts.for_file()), found.allocated < spare_room(target))
    else {
        return Ok(false);
    };
    let copy = async {
        let unmatched = output.copy_matching(job, 0, &file, blob.content.extents()).await?;
        file.require_intact(&unmatched)?;
        output.finish(job, 0, blob.length).await
    };
    // The marked name serves as well, so no failure here is the job's.
    let is_copied =
        !job.reporter.is_halted() && matches!(job.reporter.unless_halted(copy).await, Some(Ok(())));
    if !is_copied {
        output.discard();
    }
    Ok(is_copied)
}

/// The free space beyond what a further manifest needs.
fn spare_room(target: &TargetDrive) -> u64 {
    let needed = target.manifest.room_needed() + SPARE_ROOM;
    space_of(&target.writer).map_or(u64::MAX, |space| space.free.saturating_sub(needed))
}

fn has_successor(retired: &Entry, targets: &[Rc<TargetDrive>]) -> Result<bool, Fault> {
    let name = identity(&retired.blob.path, retired.blob.snapshot.as_ref());
    for target in targets {
        if target.ledger.of_blob(&name)?.iter().any(|entry| entry.state == EntryState::Listed) {
            return Ok(true);
        }
    }
    Ok(false)
}
