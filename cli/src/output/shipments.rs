//! What a job's summary says of a shipment.

use indicatif::HumanBytes;
use transfer_engine::{LeftWork, Report, ShipmentDrive, ShipmentReport};

use super::redundancy::{can_lose_line, spare_lines};
use super::wording::{amount, count};

/// More names than this are for `--json`.
const NAMES_OF_A_DRIVE: usize = 3;

/// Says that the job's drives are only a part of their shipment, if they are.
pub fn part_lines(shipments: &[ShipmentReport]) -> Vec<String> {
    let mut lines = Vec::new();
    for shipment in shipments {
        lines.extend(shipment.missing_drives().map(missing_line));
        lines.extend(shipment.left.map(|left| {
            let last = shipment.drives.last().map_or(1, |drive| drive.number);
            format!(
                "Only a part of the shipment: after drive {last}, {}. They are on later drives, \
                 or on none.",
                what_was_left(left)
            )
        }));
    }
    lines
}

fn missing_line(drive: &ShipmentDrive) -> String {
    let mut names =
        drive.missing_names[..drive.missing_names.len().min(NAMES_OF_A_DRIVE)].join(", ");
    if drive.missing > NAMES_OF_A_DRIVE as u64 {
        names += ", …";
    }
    let label = if drive.lost { "Lost, and not shipped again" } else { "Still to come" };
    format!(
        "{label}: drive {}, id {}, with {}: {names}",
        drive.number,
        drive.id,
        count(drive.missing, "file")
    )
}

fn what_was_left(LeftWork { blobs, bytes, failed }: LeftWork) -> String {
    match (blobs, failed) {
        (0, 0) => "the sender's job had stopped before its end".to_owned(),
        (_, 0) => format!("{} were left", amount(blobs, bytes)),
        (0, _) => format!("{} had failed", count(failed, "file")),
        _ => format!("{} were left, and {failed} had failed", amount(blobs, bytes)),
    }
}

/// The summary of `status`.
pub(super) fn status_lines(report: &Report, has_store: bool, has_source: bool) -> Vec<String> {
    let mut lines = Vec::new();
    for shipment in &report.shipments {
        let drives = shipment.drives.iter().filter(|drive| !drive.lost);
        let bytes = drives.fold(0u64, |sum, drive| sum.saturating_add(drive.bytes));
        let drives = count(shipment.drives.len() as u64, "drive");
        lines.push(format!("Shipment {}: {drives}, {}.", shipment.id, HumanBytes(bytes)));
        lines.extend(shipment.drives.iter().map(drive_line));
    }
    lines.extend(report.spare.iter().flat_map(spare_lines));
    lines.push(can_lose_line(report));
    lines.extend(part_lines(&report.shipments));
    if has_store {
        lines.push(format!("In the store: {}.", amount(report.blobs, report.bytes)));
    }
    if has_source {
        let files = count(report.safe, "file");
        let copies = match report.least_copies {
            Some(1) => ", in 1 copy".to_owned(),
            Some(copies) => format!(", in at least {copies} copies"),
            None => String::new(),
        };
        lines.push(format!(
            "Safe: {files} ({}) of the source{copies}.",
            HumanBytes(report.safe_bytes)
        ));
    }
    lines
}

fn drive_line(drive: &ShipmentDrive) -> String {
    let state = match drive {
        ShipmentDrive { lost: true, .. } => "lost",
        ShipmentDrive { read_back: true, .. } => "read back",
        _ => "not known to be read back",
    };
    let stands_in = drive.stands_in_for.iter().map(|lost| format!(", in place of drive {lost}"));
    let (contents, stands_in) = (amount(drive.blobs, drive.bytes), String::from_iter(stands_in));
    let copies =
        if drive.copies > 1 { format!(" on {} disks", drive.copies) } else { String::new() };
    format!("Drive {}: {contents}, id {}, {state}{copies}{stands_in}", drive.number, drive.id)
}
