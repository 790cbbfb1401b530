//! What a job's summary says of copies, and of a spare.

use indicatif::HumanBytes;
use transfer_engine::{CopyReport, Report, ShipmentDrive, ShipmentReport, SpareReport};

use super::advice;
use super::wording::{amount, count};

/// Says of each disk whether it is good, and then how many of them count.
pub(super) fn copy_lines(copies: &[CopyReport]) -> Vec<String> {
    let mut lines = Vec::from_iter(copies.iter().map(copy_line));
    if !copies.is_empty() {
        let counted = copies.iter().filter(|copy| copy.counts()).count();
        lines.push(format!("Good copies on disks of their own: {counted} of {}.", copies.len()));
    }
    lines
}

pub(super) fn copy_line(copy: &CopyReport) -> String {
    let state = match (copy.good, &copy.stopped, &copy.same_disk_as) {
        (true, _, Some(other)) => {
            format!("good, but on the same disk as {}, so the two count as one", other.display())
        }
        (true, ..) if copy.drive.seal.is_none() => "written, and not read back".to_owned(),
        (true, ..) => "good".to_owned(),
        (false, Some(stop), _) => format!("not good: {}", advice::error(&stop.error)),
        (false, None, _) => "not finished".to_owned(),
    };
    format!("Copy {}: {state}", copy.drive.path.as_deref().unwrap_or("".as_ref()).display())
}

pub(super) fn spare_lines(spare: &SpareReport) -> Vec<String> {
    let drives = count(spare.drives.len() as u64, "drive");
    let mut lines =
        vec![format!("Spare {}: {drives}, in {}.", spare.path, HumanBytes(spare.bytes))];
    for drive in &spare.drives {
        let state = if drive.whole { "holds" } else { "lacks a part of" };
        lines.push(format!(
            "  It {state} {}, with {}",
            drive.name(),
            amount(drive.blobs, drive.bytes)
        ));
    }
    lines
}

/// The answer of `status`.
pub(super) fn can_lose_line(report: &Report) -> String {
    let answer = match (report.shipments.first(), &report.spare) {
        (Some(shipment), spare) => by_shipment(shipment, spare.is_some()),
        (None, Some(spare)) if spare.drives.iter().all(|drive| drive.whole) => {
            "The spare can rebuild any one of these drives, if the others are as they were folded"
                .into()
        }
        (None, _) => "The spare cannot rebuild every one of these drives".into(),
    };
    format!("{answer}.")
}

fn by_shipment(shipment: &ShipmentReport, has_seen_spare: bool) -> String {
    let kept = Vec::from_iter(shipment.drives.iter().filter(|drive| !drive.lost));
    let names = |is_named: fn(&ShipmentDrive) -> bool| {
        let named = kept.iter().filter(|drive| is_named(drive));
        Vec::from_iter(named.map(|drive| format!("drive {}", drive.number))).join(" and ")
    };
    let (unfolded, beside) = (names(|it| !it.folded), names(|it| it.on_spares_disk));
    let cannot = if has_seen_spare { "cannot" } else { "is not known to be able to" };
    if shipment.can_lose_a_drive {
        let has_copies = kept.iter().all(|drive| drive.copies > 1);
        let cause = if has_copies { "each has a second copy" } else { "the spare holds them all" };
        format!("The shipment can lose a drive, since {cause}")
    } else if !has_seen_spare && kept.iter().all(|drive| !drive.folded) {
        "The shipment cannot lose a drive, unless it has a spare; to see, give that too".into()
    } else if !unfolded.is_empty() {
        format!(
            "The shipment {cannot} lose a drive, since the spare does not hold all of {unfolded}"
        )
    } else if !beside.is_empty() {
        format!(
            "The spare can rebuild any one drive, but is on one disk with {beside}, so the shipment cannot lose that disk"
        )
    } else {
        format!(
            "The shipment {cannot} lose a drive, since the spare needs one that is lost already"
        )
    }
}
