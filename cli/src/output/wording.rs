//! Reports as sentences.

use std::error::Error;
use std::time::Duration;

use indicatif::{HumanBytes, HumanCount};
use transfer_engine::{
    BlobOutcome, BlobReport, DriveReport, Report, SealReport, Signer, Stop, StopReason,
};

use super::advice;

/// "1 drive", "1,200 blobs".
pub fn count(number: u64, noun: &str) -> String {
    format!("{} {noun}{}", HumanCount(number), if number == 1 { "" } else { "s" })
}

/// "3 blobs (1.50 MiB)".
pub fn amount(blobs: u64, bytes: u64) -> String {
    format!("{} ({})", count(blobs, "blob"), HumanBytes(bytes))
}

pub(super) fn blob_line(command: &str, blob: &BlobReport, is_dry_run: bool) -> String {
    let what = match (&blob.outcome, is_dry_run) {
        (BlobOutcome::Written, true) => "would write",
        (BlobOutcome::Written, false) => "wrote",
        (BlobOutcome::Overwritten, true) => "would overwrite",
        (BlobOutcome::Overwritten, false) => "overwrote",
        (BlobOutcome::Repaired, true) => "would repair",
        (BlobOutcome::Repaired, false) => "repaired",
        (BlobOutcome::Verified, true) if command == "seal" => "would seal",
        (BlobOutcome::Verified, _) => "checked",
        (BlobOutcome::Removed, true) if command == "import" => "would prune",
        (BlobOutcome::Removed, false) if command == "import" => "pruned",
        (BlobOutcome::Removed, true) => "would remove",
        (BlobOutcome::Removed, false) => "removed",
        (BlobOutcome::Gone, _) => "gone from the source:",
        (BlobOutcome::Unchanged, _) => "unchanged:",
        (BlobOutcome::Superseded, _) => "superseded:",
        (BlobOutcome::Safe, _) => "safe:",
        (BlobOutcome::Remaining, _) => "no room for",
        _ => "already have",
    };
    let renamed = blob.renamed_to.as_ref().map(|name| format!(" as {name}")).unwrap_or_default();
    let drive = blob.drive.map(|number| format!(" on drive {number}")).unwrap_or_default();
    let unverified =
        if blob.unverified { ", unverified: the manifest has no hashes for it" } else { "" };
    let healed = if blob.healed { ", healed: it is damaged on the drive" } else { "" };
    let duplicate =
        if blob.duplicate_of.is_some() { ", a second copy of the same bytes" } else { "" };
    let changed = if blob.changed { ", changed since it was last hashed" } else { "" };
    let place = blob.stored_at.as_ref().map(|file| format!(", kept at {file}")).unwrap_or_default();
    format!("{what} {}{renamed}{drive}{place}{duplicate}{unverified}{healed}{changed}", blob.name)
}

pub(super) fn summary(
    command: &str,
    report: &Report,
    store: Option<&str>,
    is_dry_run: bool,
    elapsed: Duration,
) -> Vec<String> {
    let mut lines = drive_lines(command, report, is_dry_run);
    lines.push(totals_line(command, report, store, is_dry_run, elapsed));
    lines
}

fn totals_line(
    command: &str,
    report: &Report,
    store: Option<&str>,
    is_dry_run: bool,
    elapsed: Duration,
) -> String {
    let (did, would) = match command {
        "prepare" => ("Prepared", "Would prepare"),
        "remove" => ("Removed", "Would remove"),
        "list" => ("Listed", "Listed"),
        "import" => ("Imported", "Would import"),
        "export" => ("Exported", "Would export"),
        "seal" if report.stopped.is_none() => ("Sealed", "Would seal"),
        "verify" => ("Verified", "Verified"),
        "repair shipment" => ("Rebuilt", "Would rebuild"),
        _ => ("Checked", "Checked"),
    };
    let (total, removed) = match command {
        "remove" => (amount(report.removed, report.removed_bytes), 0),
        _ => (amount(report.blobs, report.bytes), report.removed),
    };
    let mut line = format!("{} {total}", if is_dry_run { would } else { did });
    line += &match (report.links, report.folders) {
        (0, 0) => String::new(),
        (links, 0) => format!(" and {}", count(links, "link")),
        (0, folders) => format!(" and {}", count(folders, "folder")),
        (links, folders) => format!(", {} and {}", count(links, "link"), count(folders, "folder")),
    };
    if let Some(store) = store {
        line += &format!(" {} {store}", if command == "import" { "into" } else { "in" });
    }
    if !is_dry_run {
        line += &format!(" in {:.1} s", elapsed.as_secs_f64());
    }
    let counts = [
        (report.repaired, if is_dry_run { "to repair" } else { "repaired" }),
        (report.healed, "healed"),
        (report.changed, "changed"),
        (report.overwritten, "overwritten"),
        (report.stored_elsewhere, "kept elsewhere in the store"),
        (report.renamed, "renamed"),
        (report.duplicates, "of them second copies"),
        (report.identical, "already there"),
        (report.unchanged, "unchanged"),
        (report.superseded, "superseded"),
        (report.gone, "gone from the source"),
        (removed, if is_dry_run { "to prune" } else { "pruned" }),
        (report.skipped - report.unchanged, "skipped"),
        (report.unverified, "unverified"),
        (report.failed, "failed"),
        (report.healable, "of which the seal can heal"),
    ];
    let mut remarks: Vec<_> = counts
        .iter()
        .filter(|(n, _)| *n > 0)
        .map(|(n, what)| format!("{} {what}", HumanCount(*n)))
        .collect();
    if report.remaining > 0 {
        remarks.push(format!("{} left", amount(report.remaining, report.remaining_bytes)));
    }
    if report.bytes_transferred > 0 && report.bytes_transferred != report.bytes {
        remarks.push(format!("{} transferred", HumanBytes(report.bytes_transferred)));
    }
    if !remarks.is_empty() {
        line += &format!("; {}", remarks.join(", "));
    }
    line + "."
}

pub(super) fn not_carried_line(report: &Report) -> Option<String> {
    let lost = &report.not_carried;
    let of_items = |number, what| format!("the {what} of {}", count(number, "item"));
    let kinds = [
        (lost.devices, count(lost.devices, "special file") + " (devices, pipes or sockets)"),
        (lost.links, count(lost.links, "symbolic link")),
        (lost.folders, count(lost.folders, "folder")),
        (lost.hard_links, count(lost.hard_links, "hard link") + " (each is a file of its own)"),
        (lost.extended_attributes, of_items(lost.extended_attributes, "extended attributes")),
        (lost.access_lists, of_items(lost.access_lists, "access lists")),
        (lost.set_id_bits, of_items(lost.set_id_bits, "set-id bits")),
        (lost.times, of_items(lost.times, "times")),
        (lost.modes, of_items(lost.modes, "modes")),
        (lost.owners, of_items(lost.owners, "owners")),
        (lost.tags, of_items(lost.tags, "tags")),
        (lost.headers, of_items(lost.headers, "further headers")),
        (lost.metadata_names, of_items(lost.metadata_names, "exact metadata names")),
    ];
    let kinds =
        Vec::from_iter(kinds.into_iter().filter(|(number, _)| *number > 0).map(|(_, text)| text));
    if kinds.is_empty() { None } else { Some(format!("Not carried: {}.", kinds.join("; "))) }
}

fn drive_lines(command: &str, report: &Report, is_dry_run: bool) -> Vec<String> {
    let is_used = |drive: &DriveReport| drive.blobs > 0 || drive.manifest_md5.is_some();
    let is_filling = matches!(command, "prepare" | "export");
    let used = report.drives.iter().filter(|drive| is_used(drive)).count();
    let mut lines = Vec::new();
    for (place, drive) in (1..).zip(&report.drives) {
        let number = drive.number.unwrap_or(place);
        if is_used(drive) {
            lines.push(drive_line(number, drive));
            lines.extend(place_line(drive));
            lines.extend(drive.seal.as_ref().map(|seal| seal_line(seal, is_dry_run)));
            lines.extend(system_disk_line(drive).map(|line| format!("  {line}")));
        } else if let (Some(path), true) = (&drive.path, is_filling && used > 0) {
            lines.push(format!("Drive {number}: unused; {} holds no copy", path.display()));
        }
    }
    for Signer { principal, key, .. } in &report.signers {
        lines.push(format!("Signed by {principal} with the key {key}."));
    }
    if is_dry_run && is_filling && used > 0 && report.remaining == 0 {
        lines.push(format!("{} needed.", count(used as u64, "drive")));
    }
    if report.set_aside > 0 {
        lines.push(format!(
            "{} {} ({}) in DriveManifest.files/replaced, which will not be imported.",
            if is_dry_run { "Would set aside" } else { "Set aside" },
            count(report.set_aside, "file"),
            HumanBytes(report.set_aside_bytes)
        ));
    }
    lines
}

fn drive_line(number: u32, drive: &DriveReport) -> String {
    let contents = format!("Drive {number}: {}", amount(drive.blobs, drive.bytes));
    match drive.manifest_md5 {
        Some(hash) => format!("{contents}, manifest MD5 {hash}"),
        None => format!("{contents}, taking {}", HumanBytes(drive.occupied)),
    }
}

fn place_line(drive: &DriveReport) -> Option<String> {
    let place = format!("  at {}, id {}", drive.path.as_ref()?.display(), drive.id.as_ref()?);
    Some(match drive.free {
        Some(free) => format!("{place}, {} free", HumanBytes(free)),
        None => place,
    })
}

pub(super) fn system_disk_line(drive: &DriveReport) -> Option<String> {
    let path = drive.path.as_ref().filter(|_| drive.on_system_disk)?.display();
    Some(format!(
        "{path} is on the system disk; if you meant another disk, it is not mounted there"
    ))
}

fn seal_line(seal: &SealReport, is_dry_run: bool) -> String {
    let at_most = if is_dry_run { "at most " } else { "" };
    let signed =
        seal.key.as_ref().map_or("unsigned".to_owned(), |key| format!("signed with {key}"));
    format!("  seal of {at_most}{}, {} parity, {signed}", HumanBytes(seal.bytes), seal.parity)
}

pub(super) fn stop_line(stop: &Stop) -> String {
    let next = match stop.reason {
        StopReason::Interrupted | StopReason::Full | StopReason::Io => {
            "; run the same command again to carry on"
        }
        StopReason::Disconnected => "; mount it again, and run the same command to carry on",
        StopReason::Denied => "; put the credential right, and run the same command to carry on",
        StopReason::Unavailable => "; once that is put right, run the same command to carry on",
        _ => "",
    };
    format!("{}{next}", stop.message)
}

/// An error and its causes, less those that an earlier message already quotes.
pub(super) fn with_causes(error: &anyhow::Error) -> String {
    let worded = |error: &(dyn Error + 'static)| {
        error.downcast_ref().map_or_else(|| error.to_string(), advice::error)
    };
    let mut text = worded(error.as_ref());
    for cause in error.chain().skip(1) {
        let cause = worded(cause);
        if !text.contains(&cause) {
            text += &format!(": {cause}");
        }
    }
    text
}
