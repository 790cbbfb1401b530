//! Writes a drive's next catalogue, from its ledger and its shipment.

use manifest_io::companions::{
    CatalogueHeader, Creator, DriveRecord, DriveState, FileLine, NodeLine, ShippedLine, SourceId,
    Token,
};

use super::drives::Drives;
use super::entry::EntryState;
use super::target::{Role, TargetDrive};
use crate::api::{DriveReport, Fault};
use crate::base::disk::NameSum;
use crate::base::records::pack;
use crate::base::threads::handing_over;
use crate::drive::write::{NewCatalogue, WrittenCatalogue};

/// What a drive's listed entries add up to.
#[derive(Default)]
pub(super) struct Totals {
    pub report: DriveReport,
    pub bare_files: u64,
    /// Stands for them and for its nodes. It leaves out their stamps, which only spare work.
    holds: NameSum,
}

impl Totals {
    pub fn of(target: &TargetDrive) -> Result<Self, Fault> {
        let mut totals = Self::default();
        target.nodes.each(|line| {
            totals.holds.add(pack(&line)?);
            Ok(())
        })?;
        target.ledger.each(|entry| {
            if entry.state == EntryState::Listed {
                let report = &mut totals.report;
                report.blobs += 1;
                report.bytes = report.bytes.saturating_add(entry.blob.length);
                report.occupied = report.occupied.saturating_add(entry.cost);
                totals.bare_files += u64::from(entry.facts.is_bare);
                totals.holds.add(pack(&FileLine { stamp: None, ..entry.into_line() })?);
            }
            Ok(())
        })?;
        Ok(totals)
    }

    pub fn record_of(&self, target: &TargetDrive) -> DriveRecord {
        let (manifest, DriveReport { blobs, bytes, .. }) = (&target.manifest, &self.report);
        let record = DriveRecord::new(manifest.key, manifest.header.drive_id.to_string());
        DriveRecord { holds: Token(self.holds.value()), blobs: *blobs, bytes: *bytes, ..record }
    }
}

/// Returns it, and how the manifest is to name it. There is none in a dry run.
pub(super) fn write_catalogue<'a>(
    drives: &Drives,
    target: &'a TargetDrive,
    totals: &Totals,
) -> Result<Option<(WrittenCatalogue<'a>, Creator)>, Fault> {
    let record = match target.role {
        Role::Drive => drives.shipping.note_drive(totals.record_of(target)),
        Role::Copy => {
            drives.shipping.record_of(target.manifest.key).ok_or_else(Fault::lost_work)?
        }
    };
    let header = header_of(drives, target, totals);
    let Some(mut new) = NewCatalogue::start(&target.writer, &header)? else { return Ok(None) };
    target.nodes.each(|line| new.add_node(&line))?;
    let each_file = |give: &mut dyn FnMut(FileLine)| {
        target.ledger.each(|entry| {
            if entry.state == EntryState::Listed {
                give(entry.into_line());
            }
            Ok(())
        })
    };
    handing_over(each_file, |line| new.add_file(&line))?;
    drives.shipping.shipment.each_line(|line| {
        if is_own(target, record.number, line)? { Ok(()) } else { new.add_shipped(line) }
    })?;
    let written = new.finish()?;
    let creator = Creator { drive: Some((record.key, record.revision)), catalogue: written.hash };
    Ok(Some((written, creator)))
}

fn header_of(drives: &Drives, target: &TargetDrive, totals: &Totals) -> CatalogueHeader {
    let mut shipment = drives.shipping.shipment.header.borrow().clone();
    // Their seals come after this.
    for mounted in drives.all() {
        if let Some(drive) = shipment.drive_with_mut(mounted.manifest.key) {
            drive.state = DriveState::Written;
        }
    }
    CatalogueHeader {
        bare_files: totals.bare_files,
        drive: Some(target.manifest.key),
        shipment: Some(shipment),
        ..target.manifest.catalogue.borrow().clone()
    }
}

/// Whether the drive's own lines say all that this one does.
fn is_own(target: &TargetDrive, number: u32, line: &ShippedLine) -> Result<bool, Fault> {
    if line.is_gone || (!line.is_file() && line.source == SourceId::SHARED) {
        return Ok(false);
    }
    if line.drive == number || line.is_file() {
        return Ok(line.drive == number);
    }
    let is_as_new = |own: NodeLine| own.history.listed_at >= line.history.listed_at;
    Ok(target.nodes.get(line.path.as_str(), line.source)?.is_some_and(is_as_new))
}
