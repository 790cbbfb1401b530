//! The order in which a job leaves its drives: manifests, then tidying, then seals.

use std::rc::Rc;

use super::disk::is_on_system_disk;
use super::drive_set::{DriveSet, Mode};
use super::drives::Drives;
use super::folders::copy_folders;
use super::next_manifest::NextManifest;
use super::publish::{drive_report, publish_additions, publish_changes, retire_replaced_by};
use super::purge::{delete_set_aside, delete_unused_side_files};
use super::removal::{Disposal, Removal, retire_unwanted};
use super::sealing::{only_read_back, release_retired, seal};
use super::target::TargetDrive;
use super::tidy::{clear_retired, restore_names};
use crate::api::{DriveReport, Fault, Report, Warning};
use crate::run::{Job, Reporter};

/// What a job does with its drives, once its items are on them.
pub(crate) enum Ending<'a> {
    Seal,
    /// It takes blobs off them first.
    Remove(Removal<'a>),
    /// It only reads back the files that are there, since a later stage seals the drives.
    ReadBack,
}

pub(super) async fn finish(
    job: &Job,
    drives: Drives,
    mode: Mode,
    ending: Ending<'_>,
) -> Vec<DriveReport> {
    let removal = if let Ending::Remove(removal) = &ending { Some(removal) } else { None };
    let targets = drives.mounted.take();
    if let Some(removal) = removal {
        for target in &targets {
            if let Err(fault) = retire_unwanted(target, job, removal).await {
                job.reporter.stop(fault);
            }
        }
    }
    let was_halted = job.reporter.is_halted();
    if was_halted {
        // Writes that were given up may still be on a worker.
        job.workers.shut_down().await;
    }
    let mut reports = Vec::new();
    if was_halted && job.reporter.report().stopped.is_none() {
        for target in &targets {
            if let Err(fault) = target.checkpoint().await {
                job.reporter.stop(fault);
            }
        }
    } else {
        allow_empty_shipment(&job.reporter.report(), &targets[0]);
        reports = publish_all(job, &drives.set, &targets, mode, removal).await;
    }
    // An earlier stage of the job may have counted these drives.
    job.reporter.update(|report| report.findings.drives_with_credential = 0);
    for target in &targets {
        target.writer.report_set_aside(&job.reporter);
        note_credential(&job.reporter, &target.manifest);
    }
    let options = drives.set.seal.as_ref();
    match ending {
        Ending::ReadBack if options.is_some() => only_read_back(job, targets).await,
        Ending::ReadBack => {}
        _ => {
            let has_deleted = removal.is_some_and(|removal| removal.disposal == Disposal::Delete);
            seal(job, targets, options, mode, has_deleted, &mut reports).await;
        }
    }
    if !was_halted && job.reporter.has_left_blobs() {
        job.reporter.stop(drives.out_of_room(&job.reporter.report()));
    }
    reports
}

/// A shipment in which no file has changed, or that has only links, still gets a manifest.
fn allow_empty_shipment(report: &Report, first: &TargetDrive) {
    let has_manifest = first.manifest.current.borrow().is_some();
    if report.unchanged + report.links > 0
        && report.blobs == 0
        && report.is_success()
        && !has_manifest
    {
        first.manifest.may_be_empty.set(true);
        first.ledger.has_changes.set(true);
    }
}

/// An older version leaves its drive only once every drive has durably listed its new ones.
async fn publish_all(
    job: &Job,
    set: &DriveSet,
    targets: &[Rc<TargetDrive>],
    mode: Mode,
    removal: Option<&Removal<'_>>,
) -> Vec<DriveReport> {
    let mut published = Vec::new();
    for target in targets {
        match publish_additions(target, &job.reporter, mode).await {
            Ok(()) => published.push(target),
            Err(fault) => job.reporter.stop(fault),
        }
    }
    if published.len() == targets.len()
        && let Err(fault) = tidy(job, targets, mode, removal).await
    {
        job.reporter.stop(fault);
    }
    let mut reports = Vec::new();
    for target in published {
        match drive_report(target) {
            Ok(mut report) => {
                let folder = set.folders.get(target.index).filter(|_| mode == Mode::Copy);
                report.on_system_disk = folder.is_some_and(|it| is_on_system_disk(it));
                reports.push(report);
            }
            Err(fault) => job.reporter.stop(fault),
        }
    }
    reports
}

async fn tidy(
    job: &Job,
    targets: &[Rc<TargetDrive>],
    mode: Mode,
    removal: Option<&Removal<'_>>,
) -> Result<(), Fault> {
    for target in targets {
        for other in targets.iter().filter(|other| other.index != target.index) {
            retire_replaced_by(target, other)?;
        }
        publish_changes(target, &job.reporter).await?;
    }
    for target in targets {
        release_retired(target, &job.workers).await?;
        if let Some(Removal { disposal: Disposal::Delete, is_named, .. }) = removal {
            delete_set_aside(target, &job.reporter, targets, *is_named)?;
            delete_unused_side_files(target)?;
        }
    }
    let disposal = removal.map(|removal| removal.disposal);
    for target in targets {
        let mut has_moved =
            clear_retired(target, &job.reporter, targets, disposal)? || disposal.is_some();
        if restore_names(target, job).await? {
            publish_changes(target, &job.reporter).await?;
            release_retired(target, &job.workers).await?;
            has_moved |= clear_retired(target, &job.reporter, targets, disposal)?;
        }
        if mode == Mode::Copy
            && target.writer.is_real()
            && target.manifest.current.borrow().is_some()
        {
            has_moved |= copy_folders(target)?;
        }
        if has_moved {
            target.writer.sync().await?;
        }
    }
    Ok(())
}

fn note_credential(reporter: &Reporter, manifest: &NextManifest) {
    let Some((drive, _)) = manifest.current_drive() else { return };
    if drive.header().unwrap_or(None).is_some_and(|header| header.credential.is_some()) {
        reporter.update(|report| report.findings.drives_with_credential += 1);
    } else if manifest.drops_credential {
        reporter.warn(Warning::CredentialDropped { drive: drive.path().to_owned() });
    }
}
