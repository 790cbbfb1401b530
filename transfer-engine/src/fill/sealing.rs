//! Ends a job that has changed drives: seals them, and leaves nothing of what was to go.

use std::rc::Rc;

use manifest_core::Md5;

use super::drive_set::Mode;
use super::entry::EntryState;
use super::target::TargetDrive;
use crate::api::{BlobOutcome, DriveReport, Failure, FailureKind, Fault, Remedy, Warning};
use crate::drive::read::{Drive, is_marked_stale};
use crate::drive::write::{DriveWriter, SealWriter};
use crate::run::pipeline::Workers;
use crate::run::{Job, Reporter, Traffic};
use crate::seal::write::{
    Occasion, SealOptions, carry_out_all, discard_stale_documents, plan_all, read_back,
    release_unlisted, seal_afterwards, stop_unsealed,
};
use crate::spare::{Folding, seal_and_fold};

/// A drive whose writer and ledger are closed.
struct Closed {
    drive: Drive,
    md5: Md5,
    /// Whether an earlier manifest had a name or a credential that is to be gone from the drive.
    had_secrets: bool,
}

/// Seals the drives that have a manifest, or else warns of any seal that is now stale.
pub(super) async fn seal(
    job: &Job,
    targets: Vec<Rc<TargetDrive>>,
    (options, folding): (Option<&SealOptions>, Option<&Folding>),
    mode: Mode,
    has_deleted: bool,
    reports: &mut [DriveReport],
) {
    let options = options.filter(|_| !job.reporter.is_halted() && !job.options.dry_run);
    if options.is_none() && !job.reporter.is_halted() {
        for target in &targets {
            if let Err(fault) = fail_missing_files(target, &job.reporter, mode) {
                job.reporter.stop(fault);
            }
        }
    }
    let closed: Vec<_> = targets
        .into_iter()
        .filter_map(Rc::into_inner)
        .filter_map(|target| close(target, has_deleted))
        .collect();
    if let (Some(options), false) = (options, closed.is_empty()) {
        let drives = closed.iter().map(|closed| closed.drive.clone()).collect();
        let occasion =
            if mode == Mode::InPlace { Occasion::AfterListing } else { Occasion::AfterFilling };
        let sealed = match folding {
            Some(folding) => fold_afterwards(job, drives, options, occasion, folding).await,
            None => seal_afterwards(job, drives, options, occasion).await,
        };
        for sealed in sealed {
            if let Some(report) = reports.iter_mut().find(|report| report.path == sealed.path) {
                (report.seal, report.free) = (sealed.seal, sealed.free);
            }
        }
    }
    for closed in closed {
        if is_marked_stale(&closed.drive.files.tree) {
            job.reporter.warn(Warning::StaleSeal { drive: closed.drive.path().to_owned() });
        }
        if closed.had_secrets
            && let Err(fault) = discard_documents(job, &closed)
        {
            job.reporter.stop(fault);
        }
    }
}

/// A spare that refuses a drive does not keep that from its seal.
async fn fold_afterwards(
    job: &Job,
    drives: Vec<Drive>,
    options: &SealOptions,
    occasion: Occasion,
    folding: &Folding,
) -> Vec<DriveReport> {
    job.workers.restart(Traffic::Folding.budget(job.options.memory)).await;
    let sealings = match plan_all(job, drives, options, occasion).await {
        Ok(sealings) => sealings,
        Err(error) => return stop_unsealed(job, error),
    };
    match seal_and_fold(job, sealings, occasion, folding).await {
        Ok(sealed) => sealed,
        Err((sealings, refusal)) => {
            let sealed = carry_out_all(job, sealings, occasion, &[]).await;
            job.reporter.stop(refusal);
            sealed
        }
    }
}

/// Reads back what a seal would, on drives that cannot have one yet since they lack listed files.
pub(super) async fn only_read_back(job: &Job, targets: Vec<Rc<TargetDrive>>) {
    for target in targets.iter().take_while(|_| !job.reporter.is_halted()) {
        let Some((drive, _)) = target.manifest.current_drive() else {
            continue;
        };
        if let Err(fault) = read_back(job, drive, |blob| target.has_file_of(blob)).await {
            job.reporter.stop(fault);
        }
    }
}

fn close(target: TargetDrive, has_deleted: bool) -> Option<Closed> {
    let TargetDrive { ledger, writer, manifest, .. } = target;
    let has_deleted = has_deleted && writer.is_real();
    let keeps_names = has_deleted && ledger.db.scrub().is_err();
    drop(ledger);
    if keeps_names {
        // The disk may be too full for a second copy of it. It is only a cache.
        writer.remove_state();
    }
    let (drive, md5) = manifest.current_drive()?;
    Some(Closed { drive, md5, had_secrets: has_deleted || manifest.drops_credential })
}

fn discard_documents(job: &Job, Closed { drive, md5, .. }: &Closed) -> Result<(), Fault> {
    let writer = DriveWriter::of(job, drive)?;
    match SealWriter::of(&writer) {
        Some(seal_writer) => discard_stale_documents(&seal_writer, drive, *md5),
        None => Ok(()),
    }
}

/// Takes the files of retired entries out of the parity, while they are still in their places.
pub(super) async fn release_retired(target: &TargetDrive, workers: &Workers) -> Result<(), Fault> {
    let drops_text = target.manifest.drops_credential || target.nodes.has_lost_any.get();
    if !drops_text && target.ledger.retired().next().transpose()?.is_none() {
        return Ok(());
    }
    let current = target.manifest.current_drive();
    match (SealWriter::of(&target.writer), current) {
        (Some(writer), Some((drive, md5))) => release_unlisted(workers, &writer, &drive, md5).await,
        _ => Ok(()),
    }
}

/// Sealing notices a listed file that has gone. Without it, they are looked for where the job
/// has a reason to: it lists the whole drive, or the manifest was lost.
fn fail_missing_files(target: &TargetDrive, reporter: &Reporter, mode: Mode) -> Result<(), Fault> {
    let was_lost =
        target.old_versions.found.as_ref().is_some_and(|it| it.drive.lost_manifest().is_some());
    if !target.ledger.has_history() || (mode != Mode::InPlace && !was_lost) {
        return Ok(());
    }
    target.ledger.each(|entry| {
        let file = &entry.blob.file;
        if entry.state == EntryState::Listed
            && entry.id <= target.ledger.last_earlier_id
            && !target.has_file_of(&entry.blob)?
        {
            let message = format!("{file} is gone from the drive, and stays in the manifest");
            let failure = Failure::new(FailureKind::Missing, message).remedy(Remedy::TakeOff);
            reporter.reject(entry.blob.path.as_str(), BlobOutcome::Failed(failure));
        }
        Ok(())
    })
}
