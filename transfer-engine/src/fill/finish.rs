//! The order in which a job leaves its drives: manifests, then tidying, then seals, and last the
//! shipment's file.

use std::path::PathBuf;
use std::rc::Rc;

use futures::future::join_all;
use manifest_io::companions::DriveState;

use super::copies::{DriveCopy, mirror};
use super::copy_seals::{seal_side_by_side, stop_for_copies};
use super::disk::is_on_system_disk;
use super::drive_set::Mode;
use super::drives::Drives;
use super::folders::copy_folders;
use super::next_manifest::NextManifest;
use super::publish::{
    drive_report, publish_additions, publish_changes, publish_news, retire_replaced_by,
};
use super::purge::{delete_set_aside, delete_unused_side_files};
use super::removal::{Disposal, Removal, retire_unwanted};
use super::sealing::{only_read_back, release_retired, seal};
use super::shipping::ClosedDrive;
use super::target::TargetDrive;
use super::tidy::{clear_retired, restore_names};
use crate::api::{DriveReport, Fault, Report, Warning};
use crate::drive::read::{has_seal, is_marked_stale, report_bare_files};
use crate::run::{Job, Reporter};
use crate::shipment::add_report;
use crate::spare::{Folding, is_folded_as_another};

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
    let targets = drives.all();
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
    let is_interrupted = was_halted && job.reporter.report().stopped.is_none();
    let publish = async {
        if is_interrupted {
            for target in &targets {
                if let Err(fault) = target.checkpoint().await {
                    job.reporter.stop(fault);
                }
            }
            return Vec::new();
        }
        allow_empty_shipment(&job.reporter.report(), &targets[0]);
        drives.shipping.note_what_is_left(&job.reporter.report());
        publish_all(job, &drives, &targets, mode, removal).await
    };
    // The copies' disks are written out while the leader's is.
    let ((), mut reports) = futures::join!(drives.copies.checkpoint(), publish);
    let has_copies =
        drives.set.has_copies() && !job.options.dry_run && !matches!(ending, Ending::ReadBack);
    let mut copies = Vec::new();
    if has_copies {
        copies = join_all(
            drives.copies.all.iter().map(|copy| publish_copy(&drives, copy, mode, removal)),
        )
        .await;
    }
    // An earlier stage of the job may have counted these drives.
    job.reporter.update(|report| report.findings.drives_with_credential = 0);
    for target in &targets {
        target.writer.report_set_aside(&job.reporter);
        note_credential(&job.reporter, &target.manifest);
    }
    let mut closed =
        Vec::from_iter(targets.iter().filter_map(|target| closed_drive(&drives, target)));
    let headers = Vec::from_iter(targets.iter().map(|target| target.manifest.catalogue.take()));
    drives.mounted.take();
    let options = drives.set.seal.as_ref();
    let has_deleted = removal.is_some_and(|removal| removal.disposal == Disposal::Delete);
    match ending {
        Ending::ReadBack if options.is_some() => only_read_back(job, targets).await,
        Ending::ReadBack => {}
        _ if has_copies => {
            seal_side_by_side(job, &drives, (targets, &mut reports), copies, mode, has_deleted)
                .await;
        }
        _ => {
            seal(job, targets, (options, drives.folding.as_ref()), mode, has_deleted, &mut reports)
                .await
        }
    }
    if !is_interrupted {
        close_shipment(job, &drives, &mut closed, &reports);
    }
    if mode != Mode::Remove && !job.options.dry_run {
        for (folder, header) in drives.set.folders.iter().zip(&headers) {
            report_bare_files(&job.reporter, folder, header);
        }
    }
    stop_for_copies(&job.reporter);
    if !was_halted && job.reporter.has_left_blobs() {
        job.reporter.stop(drives.out_of_room(&job.reporter.report()));
    }
    reports
}

/// Brings a copy to where its leader is. It has no report if that has failed.
async fn publish_copy(
    drives: &Drives,
    copy: &DriveCopy,
    mode: Mode,
    removal: Option<&Removal<'_>>,
) -> Vec<DriveReport> {
    let (job, leader) = (&copy.job, drives.get(0));
    let Some(target) = copy.target.borrow().clone() else { return Vec::new() };
    if job.reporter.is_halted() || leader.manifest.current.borrow().is_none() {
        return Vec::new();
    }
    let publish = async {
        mirror(job, &leader, &target, removal).await?;
        publish_additions(drives, &target, &job.reporter, mode).await?;
        tidy(job, drives, std::slice::from_ref(&target), mode, removal).await?;
        report_of(drives, &target, mode, Some(&copy.folder))
    };
    let published = publish.await;
    target.writer.report_set_aside(&job.reporter);
    note_credential(&job.reporter, &target.manifest);
    published.map_err(|fault| job.reporter.stop(fault)).into_iter().collect()
}

/// How a drive is left, unless this job goes on to seal it.
fn closed_drive(drives: &Drives, target: &TargetDrive) -> Option<ClosedDrive> {
    let (drive, md5) = target.manifest.current_drive()?;
    let state = match &drive.files.tree {
        _ if drives.set.seal.is_some() => DriveState::Unfinished,
        tree if has_seal(tree) && !is_marked_stale(tree) => DriveState::ReadBack,
        _ => DriveState::Written,
    };
    let (key, has_changed) = (target.manifest.key, target.manifest.totals.borrow().is_some());
    let is_unfolded = is_folded_as_another(&drive, md5);
    Some(ClosedDrive {
        key,
        path: drive.path().to_owned(),
        state,
        copies: None,
        has_changed,
        is_unfolded,
    })
}

fn close_shipment(job: &Job, drives: &Drives, closed: &mut [ClosedDrive], reports: &[DriveReport]) {
    for drive in closed.iter_mut() {
        let is_it = |report: &&DriveReport| report.path.as_ref() == Some(&drive.path);
        if reports.iter().find(is_it).is_some_and(|report| report.seal.is_some()) {
            drive.state = DriveState::ReadBack;
        }
        let copies = job.reporter.report().copies;
        if !copies.is_empty() && drives.set.seal.is_some() {
            drive.copies = Some(copies.iter().filter(|copy| copy.counts()).count() as u32);
            if drive.copies > Some(0) {
                drive.state = DriveState::ReadBack;
            }
        }
    }
    let spare = drives.folding.as_ref().and_then(Folding::spare);
    if let Err(fault) =
        drives.shipping.close(&job.reporter, closed, spare.as_ref().map(|it| &it.record))
    {
        job.reporter.stop(fault);
    }
    let keys = Vec::from_iter(closed.iter().map(|drive| drive.key));
    add_report(&job.reporter, drives.shipping.shipment.report(&keys));
}

/// A drive for which no file has changed, or that has only links, still gets a manifest.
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
    drives: &Drives,
    targets: &[Rc<TargetDrive>],
    mode: Mode,
    removal: Option<&Removal<'_>>,
) -> Vec<DriveReport> {
    let mut published = Vec::new();
    for target in targets {
        match publish_additions(drives, target, &job.reporter, mode).await {
            Ok(()) => published.push(target),
            Err(fault) => job.reporter.stop(fault),
        }
    }
    if published.len() < targets.len() {
        drives.shipping.note_what_is_left(&job.reporter.report());
    } else if let Err(fault) = tidy(job, drives, targets, mode, removal).await {
        job.reporter.stop(fault);
    }
    let mut reports = Vec::new();
    for target in published {
        match report_of(drives, target, mode, drives.set.folders.get(target.index)) {
            Ok(report) => reports.push(report),
            Err(fault) => job.reporter.stop(fault),
        }
    }
    reports
}

fn report_of(
    drives: &Drives,
    target: &TargetDrive,
    mode: Mode,
    folder: Option<&PathBuf>,
) -> Result<DriveReport, Fault> {
    Ok(DriveReport {
        number: drives.shipping.shipment.number_of(target.manifest.key),
        on_system_disk: mode == Mode::Copy && folder.is_some_and(|it| is_on_system_disk(it)),
        ..drive_report(target)?
    })
}

async fn tidy(
    job: &Job,
    drives: &Drives,
    targets: &[Rc<TargetDrive>],
    mode: Mode,
    removal: Option<&Removal<'_>>,
) -> Result<(), Fault> {
    for target in targets {
        for other in targets.iter().filter(|other| other.index != target.index) {
            retire_replaced_by(target, other)?;
        }
        publish_changes(drives, target, &job.reporter).await?;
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
            publish_changes(drives, target, &job.reporter).await?;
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
    // A drive that joins the shipment here is news to those before it.
    for target in targets.iter().chain(targets) {
        publish_news(drives, target, &job.reporter).await?;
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
