//! The end of a job's summary: what was checked, what was not, and what to do next.
//!
//! People erase a source or wipe a drive on the strength of these lines, so each follows from the
//! job's report, and none claims more than that shows.

use indicatif::HumanBytes;
use serde::Serialize;
use transfer_engine::{Findings, NotCarried, Parity, Report, ShipmentReport};

use super::{Task, count};
use crate::shell::quoted;

const SEND: &str = "eject the drive and send it, and keep another copy until it has been imported";
const SEAL: &str = "run `drivelift seal DRIVE` before you rely on the drive";

#[derive(Default, Serialize)]
pub(super) struct Verdict {
    checked: Vec<String>,
    not_checked: Vec<String>,
    next: Vec<String>,
}

impl Verdict {
    /// `None` for a job that only lists.
    pub fn of(task: &Task, report: &Report, is_dry_run: bool) -> Option<Self> {
        let mut verdict = Self::default();
        match task {
            Task::List | Task::Status { has_store: false, has_source: false } => return None,
            Task::Status { has_store, has_source } => {
                verdict.status(report, *has_store, *has_source)
            }
            _ if is_dry_run => verdict.dry_run(report),
            Task::Prepare | Task::ListInPlace | Task::Export => verdict.filled(task, report),
            Task::Remove | Task::Seal => verdict.resealed(report),
            Task::VerifyDrives { .. } => verdict.verified(report),
            Task::VerifyStore { .. } => verdict.compared(report),
            Task::Import { verify, .. } => verdict.imported(report, verify),
            Task::RepairDrive { is_by_log } => verdict.repaired(report, *is_by_log),
            Task::RepairShipment => verdict.rebuilt(report),
            Task::RepairImport => verdict.repaired(report, true),
        }
        if report.findings.filtered && !matches!(task, Task::Remove) {
            verdict.not_checked.push("what the filters leave out".into());
        }
        if let (Some(spare), Task::Prepare | Task::ListInPlace | Task::Export | Task::Seal) =
            (&report.spare, task)
        {
            let verify = format!("drivelift verify {}", quoted(&spare.path));
            verdict
                .not_checked
                .push(format!("what was written to the spare, which `{verify}` reads back"));
        }
        verdict.add_shipments(task, report);
        verdict.add_findings(report);
        Some(verdict)
    }

    pub fn lines(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for (label, parts) in [("Checked", &self.checked), ("Not checked", &self.not_checked)] {
            if !parts.is_empty() {
                lines.push(format!("{label}: {}.", parts.join("; ")));
            }
        }
        lines.extend(self.next.iter().map(|step| format!("Next: {step}.")));
        lines
    }

    fn dry_run(&mut self, report: &Report) {
        self.not_checked.push("the writing, which a dry run leaves out".into());
        self.next.push(match report.is_success() {
            true => "run the same command without --dry-run".into(),
            false => "put right what the errors name".into(),
        });
    }

    fn filled(&mut self, task: &Task, report: &Report) {
        let original = match task {
            Task::Export => "the store's blobs",
            Task::ListInPlace => "the drive here",
            _ => "the source",
        };
        let is_sealed = self.add_seals(report);
        for proof in report.proofs.iter().filter(|proof| proof.unchecked_signature) {
            self.not_checked.push(format!("the PGP signature of {}", proof.path));
        }
        if !report.is_success() {
            return self.next.push(format!("keep {original}, since the job is not done"));
        }
        if report.proofs.iter().any(|proof| proof.files > 0) {
            self.checked.push("the hashes that came with the files".into());
        }
        if !matches!(task, Task::Export) {
            self.checked.push("that no file changed meanwhile".into());
        }
        if report.changed > 0 {
            self.next.push(doubt_of_changes(report));
        }
        let mut others =
            report.shipments.iter().flat_map(|it| &it.drives).filter(|it| !it.given && !it.lost);
        if report.unchanged > 0 {
            let files = count(report.unchanged, "file");
            self.not_checked.push(format!("the copies of {files} on earlier drives"));
            if others.any(|drive| !drive.read_back) {
                self.next.push(format!(
                    "keep {original}, since not all earlier drives are known to be read back"
                ));
            }
        }
        if report.skipped > report.unchanged {
            let items = count(report.skipped - report.unchanged, "skipped item");
            self.next.push(format!("keep {items}, which no import will bring"));
        }
        if report.findings.filtered {
            self.next.push("keep what the filters leave out, which no import will bring".into());
        }
        if report.copies.iter().any(|copy| !copy.counts()) {
            self.next
                .push("make a copy on another disk, since two on one are lost together".into());
        }
        let copies = report.copies.iter().map(|copy| &copy.drive);
        if report.drives.iter().chain(copies).any(|drive| drive.on_system_disk) {
            self.next
                .push(format!("keep {original}, unless you meant to write to the system disk"));
        }
        self.next.push(if is_sealed { SEND } else { SEAL }.into());
    }

    fn status(&mut self, report: &Report, has_store: bool, has_source: bool) {
        if has_store {
            self.checked.push("the store, for the bytes of every file's newest version".into());
        }
        if has_source {
            self.checked.push("every byte of the source".into());
        }
        if has_source && !has_store {
            self.not_checked.push("the drives' bytes today, which `drivelift verify` reads".into());
        }
        if report.gone > 0 {
            let files = count(report.gone, "file");
            self.next.push(format!(
                "keep the drives if you want the {files} that the sender has deleted, and the \
                 store lacks"
            ));
        }
        let but_skipped = match report.skipped {
            0 => String::new(),
            skipped => format!(" but {}", count(skipped, "skipped item")),
        };
        self.next.push(match (report.is_success(), has_source, has_store) {
            (false, true, _) => "keep the source, since it is not shown to be safe".into(),
            (false, false, _) => "keep the drives and the source, since the store lacks a part of \
                                  the shipment"
                .into(),
            (true, true, true) => format!(
                "erasing the source loses nothing{but_skipped}, since the store has all of it, so \
                 the drives would not be the only copy"
            ),
            (true, true, false) if report.least_copies > Some(1) => format!(
                "erasing the source loses nothing{but_skipped}, since all of it is on {} disks",
                report.least_copies.unwrap_or_default()
            ),
            (true, true, false) => format!(
                "erasing the source loses nothing{but_skipped}, but the drives would then be the \
                 only copy that is known; to check the store's copy first, add --store"
            ),
            (true, false, _) if report.findings.filtered => {
                "run it without filters, before you rely on the whole shipment".into()
            }
            (true, false, _) => {
                "the shipment is complete, as far as these drives and files know of it".into()
            }
        });
    }

    fn resealed(&mut self, report: &Report) {
        let is_sealed = self.add_seals(report);
        self.next.push(match (report.is_success(), is_sealed) {
            (true, true) => SEND.into(),
            (true, false) => SEAL.into(),
            (false, _) => "put right what the errors name, before you send the drive".into(),
        });
    }

    /// Returns whether every drive that is used has a seal.
    fn add_seals(&mut self, report: &Report) -> bool {
        let copies = report.copies.iter().skip(1).map(|copy| &copy.drive);
        let used: Vec<_> =
            report.drives.iter().chain(copies).filter(|it| it.manifest_md5.is_some()).collect();
        let (mut read_back, mut earlier, mut sealed) = (0, 0, 0);
        let mut lacks_parity = false;
        for drive in &used {
            let Some(seal) = &drive.seal else { continue };
            sealed += 1;
            read_back += seal.read_back;
            earlier += drive.bytes.saturating_sub(seal.read_back);
            lacks_parity |= seal.parity == Parity::NONE;
        }
        if sealed == 0 {
            self.not_checked.push(match report.is_success() {
                true => "the drive, from which nothing was read back".into(),
                false => "the drive as a whole, which was not sealed".into(),
            });
            return false;
        }
        self.checked.push(match read_back {
            0 => "the manifest and the seal".into(),
            bytes if report.findings.read_from_cache => format!("{} read back", HumanBytes(bytes)),
            bytes => format!("{} read back from the disk", HumanBytes(bytes)),
        });
        if earlier > 0 {
            let earlier = HumanBytes(earlier);
            self.not_checked.push(format!("{earlier} that an earlier run read back"));
        }
        if sealed < used.len() {
            let drives = count((used.len() - sealed) as u64, "drive");
            self.not_checked.push(format!("{drives} without a seal"));
        }
        if lacks_parity {
            self.next.push("keep another copy, since a drive without parity cannot heal".into());
        }
        sealed == used.len()
    }

    fn verified(&mut self, report: &Report) {
        self.add_blobs(report, "on the drive, by the manifest's hashes");
        if report.spare.is_some() {
            self.checked.push("every sector of the spare".into());
        }
        self.next.push(match report.is_success() {
            true if report.spare.is_some() && report.blobs == 0 => "keep the spare apart from its drives".into(),
            false if report.spare.is_some() => {
                "mend a drive with `drivelift repair drive`, and the spare by folding its drives again".into()
            }
            true => when_sound(report).into(),
            false => "keep every other copy, since the drive is not in order".into(),
        });
    }

    fn compared(&mut self, report: &Report) {
        self.add_blobs(report, "read back from the store, by the manifest's hashes");
        let Findings { unlisted_files, set_aside_files, .. } = report.findings;
        let is_compared =
            report.unverified + report.skipped + report.findings.unchecked_catalogues == 0;
        let lacks_nodes = report.not_carried.links + report.not_carried.folders > 0;
        let NotCarried { tags, headers, metadata_names, .. } = report.not_carried;
        let lacks_extensions = tags + headers + metadata_names > 0;
        let is_whole =
            is_compared && !lacks_nodes && !lacks_extensions && !report.findings.filtered;
        self.add_versions(report);
        self.next.push(if !report.is_success() || !is_whole {
            "keep the drive, since the store is not shown to have all of it".into()
        } else if unlisted_files + set_aside_files > 0 {
            "look at the unlisted and set-aside files, which wiping the drive would lose".into()
        } else if report.superseded + report.gone > 0 {
            "the store has these drives' final state, so keep them only for the older and the \
             deleted files"
                .into()
        } else {
            "these blobs are safe in the store, and need the drive no longer".into()
        });
    }

    fn imported(&mut self, report: &Report, verify: &str) {
        self.add_blobs(report, "on the way into the store, by the manifest's hashes");
        self.not_checked.push("the store's copy, which was not read back".into());
        if report.skipped > 0 {
            let blobs = count(report.skipped, "skipped blob");
            self.not_checked.push(format!("{blobs}, for which the store may have other bytes"));
        }
        self.add_versions(report);
        if report.gone > 0 && report.removed == 0 {
            let blobs = count(report.gone, "blob");
            self.next.push(format!(
                "--prune would delete {blobs} that the sender has deleted or renamed, of which \
                 the store may have the only copies"
            ));
        }
        self.next.push(match report.is_success() {
            true => format!("before you wipe the drive, run `{verify}`"),
            false => "keep the drive, since the import is not done".into(),
        });
    }

    fn repaired(&mut self, report: &Report, is_by_log: bool) {
        self.add_blobs(report, "by the manifest's hashes");
        if is_by_log {
            self.not_checked.push("what the log does not list as failed".into());
        }
        self.next.push(match (report.is_success(), is_by_log || report.repaired > 0) {
            (true, true) => "run `drivelift verify`, to check the whole".into(),
            (true, false) => when_sound(report).into(),
            (false, _) => "keep every other copy, since some damage is left".into(),
        });
    }

    fn rebuilt(&mut self, report: &Report) {
        self.add_blobs(report, "by the manifest's hashes");
        if report.is_success() {
            self.add_seals(report);
        }
        self.next.push(if report.is_success() {
            "send the drive, or import it".into()
        } else if report.drives.is_empty() {
            "keep the new disk as it is, since the next run carries on from it".into()
        } else {
            "import what was rebuilt, and take the rest from the source with `drivelift repair drive`".into()
        });
    }

    fn add_versions(&mut self, report: &Report) {
        if report.superseded > 0 {
            let versions = count(report.superseded, "older version");
            self.not_checked.push(format!("{versions}, for which the store has a later one"));
        }
    }

    fn add_shipments(&mut self, task: &Task, report: &Report) {
        let is_part = !report.shipments.iter().all(ShipmentReport::is_whole);
        if is_part
            && matches!(
                task,
                Task::Import { .. } | Task::VerifyStore { .. } | Task::VerifyDrives { .. }
            )
        {
            self.not_checked.push("the rest of the shipment".into());
            self.next.push(
                "once all drives are imported, run `drivelift status NEWEST_DRIVE --store STORE`"
                    .into(),
            );
        }
    }

    fn add_blobs(&mut self, report: &Report, how: &str) {
        if report.blobs > report.unverified {
            self.checked.push(format!("{} {how}", count(report.blobs - report.unverified, "blob")));
        }
        if report.unverified > 0 {
            let blobs = count(report.unverified, "blob");
            self.not_checked.push(format!("{blobs} that the manifest has no hashes for"));
        }
    }

    fn add_findings(&mut self, report: &Report) {
        let found = &report.findings;
        if !report.signers.is_empty() {
            self.checked.push("the sender's signature".into());
        }
        if found.unchecked_signatures > 0 {
            self.not_checked.push("the sender's signature, which --trust checks".into());
        }
        if found.unchecked_catalogues > 0 {
            self.not_checked.push(
                "times, modes, links and folders, since the catalogue is not beside the manifest"
                    .into(),
            );
        }
        if found.read_from_cache {
            self.not_checked.push("the disk itself, since a cache may have given the bytes".into());
            self.next.insert(0, "mount the drive afresh, and run `drivelift verify` on it".into());
        }
        for (files, kind) in
            [(found.unlisted_files, "unlisted"), (found.set_aside_files, "set-aside")]
        {
            if files > 0 {
                let files = count(files, &format!("{kind} file"));
                self.not_checked.push(format!("{files}, which no import takes"));
            }
        }
        if found.drives_with_credential > 0 {
            let step = "guard the drive, whose manifest holds a credential for the store";
            self.next.insert(0, step.into());
        }
    }
}

fn when_sound(report: &Report) -> &'static str {
    match report.findings.filtered {
        true => "run it without filters, before you rely on the whole drive",
        false => "send the drive, or import it",
    }
}

pub(super) fn doubt_of_changes(report: &Report) -> String {
    let files = count(report.changed, "file");
    format!("make sure that the change to {files} was meant, and is not damage")
}
