//! Turns a drive's ledger into its manifest.
//!
//! If something else has taken the space that was kept for the manifest, the newest copies of this
//! run give theirs up, and count as left for another drive.

use manifest_core::Blob;
use manifest_io::companions::{FileLine, Sha256, creator_naming};

use super::drive_set::Mode;
use super::entry::{Entry, EntryState};
use super::target::TargetDrive;
use crate::api::{BlobOutcome, DriveReport, Fault};
use crate::base::disk::system;
use crate::drive::write::{
    CheckedManifest, NewCatalogue, NewManifest, abandon_manifest, replace_manifest,
};
use crate::run::Reporter;

const FIRST_SPACE_TO_FREE: u64 = 256 << 10;

/// Makes the drive durable, with a manifest of its listed entries, less those that entries on
/// this same drive replace.
pub(super) async fn publish_additions(
    target: &TargetDrive,
    reporter: &Reporter,
    mode: Mode,
) -> Result<(), Fault> {
    // Ignore a disk-full error left over from an earlier write; the loop below handles it.
    let _ = target.ledger.db.commit();
    let mut given_up = Vec::new();
    let mut to_free = FIRST_SPACE_TO_FREE;
    loop {
        let attempt = async {
            // No manifest may be written while the ledger has rows of files that are gone.
            for &id in &given_up {
                target.ledger.remove(id)?;
            }
            retire_replaced_by(target, target)?;
            target.ledger.db.commit()?;
            pass_gate(target).await
        };
        match attempt.await {
            Ok(checked) => return put_in_place(target, reporter, checked),
            Err(fault) if fault.is_full() && mode == Mode::Copy => {
                target.room.is_full.set(true);
                let _ = target.ledger.db.commit();
                if !free_space(target, reporter, to_free, &mut given_up)? {
                    return Err(fault);
                }
                to_free = to_free.saturating_mul(2);
            }
            Err(fault) => return Err(fault),
        }
    }
}

/// Writes a further manifest, if the ledger has changed since the last.
pub(super) async fn publish_changes(
    target: &TargetDrive,
    reporter: &Reporter,
) -> Result<(), Fault> {
    if !target.ledger.has_changes.get() {
        return Ok(());
    }
    target.ledger.db.commit()?;
    let checked = pass_gate(target).await?;
    put_in_place(target, reporter, checked)
}

/// Retires the entries here that entries of `other` replace.
pub(super) fn retire_replaced_by(target: &TargetDrive, other: &TargetDrive) -> Result<(), Fault> {
    other.ledger.each_replaced(target.index, |id| {
        target.ledger.get(id)?.map_or(Ok(()), |entry| target.ledger.retire(entry))
    })
}

/// What the drive's manifest holds.
pub(super) fn drive_report(target: &TargetDrive) -> Result<DriveReport, Fault> {
    let mut report = DriveReport::default();
    match target.manifest.totals.take() {
        Some(totals) => report = totals,
        None => target.ledger.each(|entry| {
            count(&mut report, &entry);
            Ok(())
        })?,
    }
    if let Some(tree) = target.writer.tree() {
        report.path = Some(tree.path().to_owned());
        report.id = Some(target.manifest.header.drive_id.to_string());
        report.free = system::space(tree.root()).map(|space| space.free);
    }
    if target.writer.is_real() {
        report.manifest_md5 = target.manifest.current_drive().map(|(_, md5)| md5);
    }
    Ok(report)
}

/// Syncs the data, and writes and checks the next manifest if one is due.
async fn pass_gate(target: &TargetDrive) -> Result<Option<CheckedManifest>, Fault> {
    let epoch = target.ledger.end_epoch();
    let (synced, checked) = if target.write_turns.is_some() {
        // Two syncs at once would take turns with the head.
        (target.writer.sync().await, write_and_check(target))
    } else {
        futures::join!(target.writer.sync(), async { write_and_check(target) })
    };
    let passed = synced.and(checked).and_then(|checked| {
        target.ledger.mark_durable(epoch)?;
        target.ledger.db.commit()?;
        Ok(checked)
    });
    if passed.is_err() {
        abandon_manifest(&target.writer);
    }
    passed
}

fn write_and_check(target: &TargetDrive) -> Result<Option<CheckedManifest>, Fault> {
    if !target.ledger.has_changes.get() {
        return Ok(None);
    }
    let current = target.manifest.current.borrow();
    let old = current.as_ref().map(|current| &current.drive);
    let Some((catalogue, totals)) = write_catalogue(target)? else { return Ok(None) };
    if totals.blobs == 0 && old.is_none() && !target.manifest.may_be_empty.get() {
        abandon_manifest(&target.writer);
        return Ok(None);
    }
    target.manifest.totals.replace(Some(totals));

    let mut header = target.manifest.header.clone();
    header.creator = Some(creator_naming(catalogue));
    let has_retired = target.ledger.retired().next().transpose()?.is_some();
    let is_retired = |blob: &Blob| Ok(has_retired && target.ledger.has_retired(blob)?);
    let Some(mut new) = NewManifest::start(&target.writer, &header, old, &is_retired)? else {
        return Ok(None);
    };
    target.ledger.each(|entry| match entry.state {
        EntryState::Listed => new.add(entry.source, &entry.list, &entry.blob),
        _ => Ok(()),
    })?;
    new.check().map(Some)
}

/// Returns its hash, and the totals of the listed entries. There is none in a dry run.
fn write_catalogue(target: &TargetDrive) -> Result<Option<(Sha256, DriveReport)>, Fault> {
    let Some(mut new) = NewCatalogue::start(&target.writer, &target.manifest.catalogue.borrow())?
    else {
        return Ok(None);
    };
    target.nodes.each(|line| new.add_node(&line))?;
    let mut totals = DriveReport::default();
    target.ledger.each(|entry| {
        count(&mut totals, &entry);
        let Entry { state: EntryState::Listed, blob, source, facts, .. } = entry else {
            return Ok(());
        };
        new.add_file(&FileLine { path: blob.path, file: blob.file, source, facts })
    })?;
    Ok(Some((new.finish()?, totals)))
}

fn put_in_place(
    target: &TargetDrive,
    reporter: &Reporter,
    checked: Option<CheckedManifest>,
) -> Result<(), Fault> {
    if let Some(checked) = checked {
        let mut current = target.manifest.current.borrow_mut();
        *current = Some(replace_manifest(&target.writer, reporter, checked, current.as_ref())?);
    }
    target.ledger.has_changes.set(false);
    Ok(())
}

/// Deletes this run's newest copies until `bytes` are free, and adds their ids to `given_up`.
/// Returns whether there were any.
fn free_space(
    target: &TargetDrive,
    reporter: &Reporter,
    bytes: u64,
    given_up: &mut Vec<i64>,
) -> Result<bool, Fault> {
    let count_before = given_up.len();
    let mut before = given_up.last().copied().unwrap_or(i64::MAX);
    let mut freed = 0;
    while freed < bytes
        && let Some(entry) = target.ledger.last_before(before)?
        && entry.id > target.ledger.last_earlier_id
    {
        before = entry.id;
        // One that replaces another may share its file, and one without a stamp has failed.
        if target.ledger.replaces_any(entry.id)? || entry.stamp.is_none() {
            continue;
        }
        freed += target.writer.find(&entry.blob.file)?.map_or(0, |file| file.allocated);
        target.writer.remove_new_copy(&entry.blob.file);
        if entry.state == EntryState::Listed {
            reporter.take_back(entry.blob.path.as_str(), entry.blob.length, BlobOutcome::Remaining);
        }
        given_up.push(entry.id);
    }
    Ok(given_up.len() > count_before)
}

fn count(report: &mut DriveReport, entry: &Entry) {
    if entry.state == EntryState::Listed {
        report.blobs += 1;
        report.bytes = report.bytes.saturating_add(entry.blob.length);
        report.occupied = report.occupied.saturating_add(entry.cost);
    }
}
