//! Takes entries off a drive because the user asked for it.
//!
//! They are retired like any replaced entry, so their files stay until a manifest without them is
//! durable. The wish to delete a file is not kept: after a crash, another command only sets it aside.

use manifest_core::{Blob, NodeKind};
use manifest_io::companions::{NodeLine, SourceId};

use super::entry::{Entry, EntryState};
use super::item::place_key;
use super::target::TargetDrive;
use crate::api::{BlobOutcome, BlobReport, Failure, Fault};
use crate::drive::{plain_place, slashed};
use crate::run::pipeline::Workers;
use crate::run::{Job, Reporter};

/// What becomes of the file of a blob that is taken off a drive.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Disposal {
    /// It moves to `DriveManifest.files/replaced`, where no import takes it. It still travels with
    /// the drive.
    #[default]
    SetAside,
    /// It is deleted, with its older versions, and taken out of the parity and the job state.
    Delete,
}

/// What the user wants off the drives.
pub(crate) struct Removal<'a> {
    pub disposal: Disposal,
    pub picks: &'a dyn Fn(&Blob, SourceId) -> bool,
    pub picks_node: &'a dyn Fn(&NodeLine) -> bool,
    /// Picks further blobs whose set-aside files are to be deleted.
    pub is_named: &'a dyn Fn(&str) -> bool,
}

/// Retires the entries that are picked. Each is then owed an outcome.
pub(super) async fn retire_unwanted(
    target: &TargetDrive,
    job: &Job,
    removal: &Removal<'_>,
) -> Result<(), Fault> {
    let Job { reporter, workers, .. } = job;
    for entry in target.ledger.entries().take_while(|_| !reporter.is_halted()) {
        let entry = entry?;
        if !(removal.picks)(&entry.blob, entry.source) {
            continue;
        }
        let (id, length) = (entry.id, entry.blob.length);
        reporter.plan(1, length);
        if removal.disposal == Disposal::Delete && !may_delete(target, workers, &entry).await? {
            target.ledger.remove(id)?;
            let message = format!(
                "{} is not deleted: no manifest lists it, and it may be somebody's own file as \
                 well as a copy that was cut off; delete it yourself if it is to go",
                entry.blob.file
            );
            reporter.record(
                entry.blob.path.as_str(),
                length,
                Err(Failure::refused(message).into()),
            );
        } else {
            target.ledger.retire(entry)?;
            target.ledger.add_removal(id)?;
        }
    }
    remove_nodes(target, reporter, removal)
}

/// A folder stays for as long as anything in it does, since its mode may keep others from that.
fn remove_nodes(
    target: &TargetDrive,
    reporter: &Reporter,
    removal: &Removal<'_>,
) -> Result<(), Fault> {
    target.nodes.each_upwards(|line| {
        let path = line.node.path.as_str();
        let is_folder = matches!(line.node.kind, NodeKind::Folder { .. });
        if reporter.is_halted()
            || !(removal.picks_node)(&line)
            || (is_folder
                && (target.nodes.has_any_under(path)? || target.ledger.keeps_blob_under(path)?))
        {
            return Ok(());
        }
        target.nodes.remove(&line)?;
        target.ledger.has_changes.set(true);
        if is_folder {
            target.writer.remove_folder_if_empty(&plain_place(target.handover(), path)?);
        } else if target.index == 0 {
            reporter.reject(path, BlobOutcome::Removed);
        }
        Ok(())
    })
}

/// No manifest shows a user that an unlisted entry's path is taken, so the file there may be theirs.
async fn may_delete(target: &TargetDrive, workers: &Workers, entry: &Entry) -> Result<bool, Fault> {
    let Blob { file, length, .. } = &entry.blob;
    if entry.state == EntryState::Listed || target.is_in_use_beside(entry)? {
        return Ok(true);
    }
    let found = match target.writer.find_listed(file)? {
        Some(found) if found.is_file() && found.length > 0 => found,
        _ => return Ok(true),
    };
    if entry.has_hashes() {
        return target.is_intact(workers, 0, &entry.blob).await;
    }
    let copied = target.ledger.copied_extents(entry.id)?;
    Ok(!copied.is_empty()
        && found.length <= *length
        && target.has_extents(workers, 0, file, &copied).await?)
}

/// Clears the file of an entry that was picked, unless it `is_in_use` by another.
pub(super) fn dispose_of(
    target: &TargetDrive,
    reporter: &Reporter,
    entry: &Entry,
    disposal: Disposal,
    is_in_use: bool,
) -> Result<(), Fault> {
    let Blob { path, file, length, .. } = &entry.blob;
    let cleared = match disposal {
        _ if is_in_use => Ok(()),
        Disposal::Delete => target.writer.delete_as_asked(file).map(drop),
        _ if was_listed_in_place(entry) => Ok(()),
        _ => target.writer.set_aside_as_asked(reporter, file),
    };
    let mut report = BlobReport::new(path.as_str(), *length, BlobOutcome::Removed);
    report.drive = Some(target.index + 1);
    // The entry stays retired, so that a later run tries again.
    cleared?;
    reporter.record(path.as_str(), *length, Ok(report));
    Ok(())
}

/// The source of such a blob is known by its path on the drive. That is the blob's file, a folder
/// above that, or the drive itself, whose path is empty.
fn was_listed_in_place(entry: &Entry) -> bool {
    let Blob { path, file, .. } = &entry.blob;
    let (name, file) = (path.name(), slashed(file));
    let is_source = |source: &str, prefix: &str, own_name: &str| {
        entry.source.place == place_key(source.as_ref(), path.container_str(), prefix, own_name)
    };
    let from_folder = splits(&file).any(|(folder, inside)| {
        let folder = folder.trim_end_matches('/');
        name.strip_suffix(inside).is_some_and(|prefix| is_source(folder, prefix, ""))
    });
    from_folder || splits(name).any(|(prefix, own_name)| is_source(&file, prefix, own_name))
}

/// Each way to cut a path in two, at its start or after a slash.
fn splits(path: &str) -> impl Iterator<Item = (&str, &str)> {
    let after_slashes = path.match_indices('/').map(|(at, _)| at + 1);
    std::iter::once(0).chain(after_slashes).map(|at| path.split_at(at))
}
