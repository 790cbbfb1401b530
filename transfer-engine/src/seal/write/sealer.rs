//! Seals drives, by itself or as the last stage of another job.

use manifest_core::Blob;
use manifest_io::companions::Handover;

use super::files::Files;
use super::keep::take_old_sums;
use super::options::{Occasion, SealOptions};
use super::read::{Pass, Reporting};
use super::sealing::Sealing;
use super::tap::Tap;
use crate::api::{DriveReport, Event, Fault, JobError, Phase, Stop, StopReason};
use crate::drive::read::{Drive, bypass_cache, read_record};
use crate::run::{Job, Traffic};

/// Seals drives as the last stage of another job, whose blobs have had their outcomes. Returns the
/// drives that were sealed, and stops the job if any was not. No writer of the drives may be open.
pub(crate) async fn seal_afterwards(
    job: &Job,
    drives: Vec<Drive>,
    options: &SealOptions,
    occasion: Occasion,
) -> Vec<DriveReport> {
    job.workers.restart(Traffic::Sealing.budget(job.options.memory)).await;
    match plan_all(job, drives, options, occasion).await {
        Ok(sealings) => carry_out_all(job, sealings, occasion, &[]).await,
        Err(error) => stop_unsealed(job, error),
    }
}

/// Stops a job whose last stage has sealed nothing.
pub(crate) fn stop_unsealed(job: &Job, error: JobError) -> Vec<DriveReport> {
    let reason = Some(StopReason::of(&error)).filter(|reason| reason.is_always_reported());
    job.reporter.stop(Stop::new(reason.unwrap_or(StopReason::NotSealed), error));
    Vec::new()
}

/// Reads back what a seal would, of the blobs that `is_wanted` picks, and writes nothing.
pub(crate) async fn read_back(
    job: &Job,
    drive: Drive,
    is_wanted: impl Fn(&Blob) -> Result<bool, Fault>,
) -> Result<(), Fault> {
    let drive = bypass_cache(&job.reporter, drive).await;
    let files = Files::of(job, &drive, Handover::default(), is_wanted).await?;
    if let Ok(old) = read_record(&drive.files) {
        take_old_sums(&drive, &files, &old, None)?;
    }
    files.table.write("DELETE FROM files WHERE sum IS NOT NULL", [])?;
    job.reporter.emit(Event::Phase { phase: Phase::Sealing, bytes: None });
    Pass::new(job, &drive, &files, Reporting::OnlyDamage).look_for_damage().await.map(drop)
}

/// Every drive is planned before any is written to. There is none if the job has halted.
pub(crate) async fn plan_all(
    job: &Job,
    drives: Vec<Drive>,
    options: &SealOptions,
    occasion: Occasion,
) -> Result<Vec<Sealing>, JobError> {
    let key = options.signing_key()?;
    let mut sealings = Vec::new();
    for drive in drives {
        match Sealing::new(job, drive, options, key.clone(), occasion).await? {
            Some(sealing) => sealings.push(sealing),
            None => return Ok(Vec::new()),
        }
    }
    Ok(sealings)
}

/// A drive that is damaged does not stop the next. There are no `taps`, or one for each drive.
/// Returns the drives that were sealed.
pub(crate) async fn carry_out_all(
    job: &Job,
    sealings: Vec<Sealing>,
    occasion: Occasion,
    taps: &[&dyn Tap],
) -> Vec<DriveReport> {
    if sealings.is_empty() {
        return Vec::new();
    }
    let unread = sealings.iter().fold(0u64, |sum, sealing| sum.saturating_add(sealing.unread()));
    job.reporter.emit(match occasion.reporting() {
        // An interrupted run has dealt with the rest.
        Reporting::EveryBlob => {
            Event::Advanced(job.reporter.report().remaining_bytes.saturating_sub(unread))
        }
        Reporting::OnlyDamage => Event::Planned { blobs: 0, bytes: unread },
    });
    job.reporter.emit(Event::Phase { phase: Phase::Sealing, bytes: Some(unread) });
    let (mut sealed, mut damaged) = (Vec::new(), Vec::new());
    for (index, sealing) in sealings.into_iter().enumerate() {
        let name = sealing.drive().name();
        let tap = taps.get(index).copied();
        let result = sealing.carry_out(job, tap).await;
        if let Some(tap) = tap {
            tap.end().await;
        }
        match result {
            Ok(Some(report)) => sealed.push(report),
            Ok(None) => damaged.push(name),
            Err(fault) => job.reporter.stop(fault),
        }
        if job.reporter.is_halted() {
            return sealed;
        }
    }
    if !damaged.is_empty() {
        job.reporter.stop(JobError::DamagedDrives { drives: damaged });
    }
    sealed
}
