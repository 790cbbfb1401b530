//! Turns a drive's ledger into its manifest.
//!
//! If something else has taken the space that was kept for the manifest, the newest copies of this
//! run give theirs up, and count as left for another drive.

use manifest_core::Blob;
use manifest_io::companions::ShipmentHeader;

use super::catalogue::{Totals, write_catalogue};
use super::drive_set::Mode;
use super::drives::Drives;
use super::entry::EntryState;
use super::target::{Role, TargetDrive};
use crate::api::{BlobOutcome, DriveReport, Fault};
use crate::base::disk::system;
use crate::drive::write::{CheckedManifest, NewManifest, abandon_manifest, replace_manifest};
use crate::run::Reporter;

const FIRST_SPACE_TO_FREE: u64 = 256 << 10;

/// Makes the drive durable, with a manifest of its listed entries, less those that entries on
/// this same drive replace.
pub(super) async fn publish_additions(
    drives: &Drives,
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
            pass_gate(drives, target).await
        };
        match attempt.await {
            Ok(ready) => return put_in_place(drives, target, reporter, ready),
            Err(fault) if fault.is_full() && mode == Mode::Copy && target.role == Role::Drive => {
                target.room.is_full.set(true);
                let _ = target.ledger.db.commit();
                if !free_space(target, reporter, to_free, &mut given_up)? {
                    return Err(fault);
                }
                drives.shipping.note_what_is_left(&reporter.report());
                to_free = to_free.saturating_mul(2);
            }
            Err(fault) => return Err(fault),
        }
    }
}

/// Writes a further manifest, if the ledger has changed since the last.
pub(super) async fn publish_changes(
    drives: &Drives,
    target: &TargetDrive,
    reporter: &Reporter,
) -> Result<(), Fault> {
    if !target.ledger.has_changes.get() {
        return Ok(());
    }
    target.ledger.db.commit()?;
    let ready = pass_gate(drives, target).await?;
    put_in_place(drives, target, reporter, ready)
}

/// Writes a further manifest, if the drive's catalogue lacks the latest of its shipment. A drive
/// that has no room for that keeps what it says, which is still true of the drive itself.
pub(super) async fn publish_news(
    drives: &Drives,
    target: &TargetDrive,
    reporter: &Reporter,
) -> Result<(), Fault> {
    let (manifest, header) = (&target.manifest, &drives.shipping.shipment.header);
    let is_due = match manifest.shipment_revision.get() {
        Some(revision) => revision != drives.shipping.revision(),
        None => header.borrow().tells_of_others() || header.borrow().left_work().is_some(),
    };
    if !is_due || manifest.current.borrow().is_none() {
        return Ok(());
    }
    let has_own_changes = manifest.totals.borrow().is_some();
    if !has_own_changes && !target.room.fits_shipment.get() {
        return Ok(());
    }
    target.ledger.has_changes.set(true);
    match publish_changes(drives, target, reporter).await {
        Err(fault) if fault.is_full() => Ok(()),
        published => published,
    }
}

/// Retires the entries here that entries of `other` replace.
pub(super) fn retire_replaced_by(target: &TargetDrive, other: &TargetDrive) -> Result<(), Fault> {
    other.ledger.each_replaced(target.index, |id| {
        target.ledger.get(id)?.map_or(Ok(()), |entry| target.ledger.retire(entry))
    })
}

/// What the drive's manifest holds.
pub(super) fn drive_report(target: &TargetDrive) -> Result<DriveReport, Fault> {
    let mut report = match target.manifest.totals.borrow().clone() {
        Some(totals) => totals,
        None => Totals::of(target)?.report,
    };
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

/// A manifest that has only to take its place.
struct Ready {
    manifest: CheckedManifest,
    /// What the shipment goes back to if that fails.
    shipment_before: ShipmentHeader,
}

/// Syncs the data, and writes and checks the next manifest if one is due.
async fn pass_gate(drives: &Drives, target: &TargetDrive) -> Result<Option<Ready>, Fault> {
    let shipment_before = drives.shipping.shipment.header.borrow().clone();
    let epoch = target.ledger.end_epoch();
    let (synced, checked) = if target.write_turns.is_some() {
        // Two syncs at once would take turns with the head.
        (target.writer.sync().await, write_and_check(drives, target))
    } else {
        futures::join!(target.writer.sync(), async { write_and_check(drives, target) })
    };
    let passed = synced.and(checked).and_then(|checked| {
        target.ledger.mark_durable(epoch)?;
        target.ledger.db.commit()?;
        Ok(checked)
    });
    match passed {
        Ok(checked) => Ok(checked.map(|manifest| Ready { manifest, shipment_before })),
        Err(fault) => {
            abandon_manifest(&target.writer);
            drives.shipping.shipment.header.replace(shipment_before);
            Err(fault)
        }
    }
}

fn write_and_check(
    drives: &Drives,
    target: &TargetDrive,
) -> Result<Option<CheckedManifest>, Fault> {
    if !target.ledger.has_changes.get() {
        return Ok(None);
    }
    let current = target.manifest.current.borrow();
    let old = current.as_ref().map(|current| &current.drive);
    let totals = Totals::of(target)?;
    if totals.report.blobs == 0 && old.is_none() && !target.manifest.may_be_empty.get() {
        abandon_manifest(&target.writer);
        return Ok(None);
    }
    let Some((catalogue, creator)) = write_catalogue(drives, target, &totals)? else {
        return Ok(None);
    };
    target.manifest.totals.replace(Some(totals.report));
    target.manifest.catalogue.borrow_mut().bare_files = totals.bare_files;

    let mut header = target.manifest.header.clone();
    header.creator = Some(creator.to_string());
    let has_retired = target.ledger.retired().next().transpose()?.is_some();
    let is_retired = |blob: &Blob| Ok(has_retired && target.ledger.has_retired(blob)?);
    let Some(mut new) = NewManifest::start(&target.writer, &header, old, &is_retired)? else {
        return Ok(None);
    };
    target.ledger.each(|entry| match entry.state {
        EntryState::Listed => new.add(entry.source, &entry.list, &entry.blob),
        _ => Ok(()),
    })?;
    let checked = new.check()?;
    // Any earlier, this would only wait for the sync of the data.
    catalogue.sync()?;
    Ok(Some(checked))
}

fn put_in_place(
    drives: &Drives,
    target: &TargetDrive,
    reporter: &Reporter,
    ready: Option<Ready>,
) -> Result<(), Fault> {
    if let Some(Ready { manifest, shipment_before }) = ready {
        let mut current = target.manifest.current.borrow_mut();
        match replace_manifest(&target.writer, reporter, manifest, current.as_ref()) {
            Ok(new) => *current = Some(new),
            Err(fault) => {
                drives.shipping.shipment.header.replace(shipment_before);
                return Err(fault);
            }
        }
        target.manifest.shipment_revision.set(Some(drives.shipping.revision()));
        drives.shipping.take_lines_of(target)?;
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
