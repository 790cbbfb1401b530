//! Seals drives. `seal` does only that, and the other jobs that change a drive end with it.
//!
//! The files that a manifest names go into a temporary table, in reading order (`files`). The parity
//! of an earlier or an interrupted seal is kept where it is still right (`keep`). Each file is read
//! once and checked (`holes`, `read`), then hashed and added to any new parity (`stage`, `digest`).
//! The documents come last, with a group of their own (`documents`). All is written to a staging
//! folder and read back, and takes the old seal's place only when nothing is damaged (`publish`).
//!
//! The cost of a later seal follows the change. It knows which files were read back (`versions`),
//! and what leaves the manifest has been subtracted from the parity by then (`release`).

mod checkpoint;
mod digest;
mod documents;
mod files;
mod holes;
mod keep;
mod plan;
mod publish;
mod read;
mod release;
mod stage;
mod versions;
mod work;

use std::path::PathBuf;

pub(crate) use release::{discard_stale_documents, release_unlisted};
pub(crate) use work::room_for_data;

use manifest_core::Blob;

use self::files::Files;
use self::keep::take_old_sums;
use self::plan::Plan;
use self::read::{Pass, Reporting};
use crate::drive::{Drive, Scope, SealRecord};
use crate::job::{DriveReport, Event, Fault, JobError, Parity, Phase, Stop, StopReason};
use crate::run::{Job, Traffic};
use crate::sealed::{IfChanged, SigningKey};

/// What a seal is to have, beside its sums and its report.
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct SealOptions {
    parity: Option<Parity>,
    key: Option<PathBuf>,
}

impl SealOptions {
    /// Sets the parity. By default it is 3%, or more if the drive has more already.
    pub fn parity(mut self, parity: Parity) -> Self {
        self.parity = Some(parity);
        self
    }

    /// Signs the sums with this OpenSSH key: a private one, or the public half of one in an agent.
    /// The job runs `ssh-keygen`, which may ask for a passphrase on the terminal.
    pub fn sign(mut self, key: impl Into<PathBuf>) -> Self {
        self.key = Some(key.into());
        self
    }

    /// The parity for a drive that has this seal so far.
    pub(crate) fn parity_after(&self, old: Option<&SealRecord>) -> Parity {
        self.parity.unwrap_or(Parity::default().max(old.map_or(Parity::NONE, |old| old.parity)))
    }

    /// Fails if the options name a key that is none.
    pub(crate) fn signing_key(&self) -> Result<Option<SigningKey>, JobError> {
        self.key.as_deref().map(SigningKey::open).transpose()
    }
}

/// What has gone before the sealing, in the same job.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Occasion {
    Alone(IfChanged),
    AfterFilling,
    /// The files were there already, so nobody has kept room for the seal.
    AfterListing,
    /// Every blob has just been checked.
    AfterRepair,
}

impl Occasion {
    fn scope(self) -> Scope {
        if self.reads_all_files() { Scope::WholeDrive } else { Scope::Recheck }
    }

    fn reporting(self) -> Reporting {
        if self.reads_all_files() { Reporting::EveryBlob } else { Reporting::OnlyDamage }
    }

    fn if_changed(self) -> IfChanged {
        if let Self::Alone(if_changed) = self { if_changed } else { IfChanged::Stop }
    }

    fn follows_writing(self) -> bool {
        matches!(self, Self::AfterFilling | Self::AfterListing)
    }

    fn reads_all_files(self) -> bool {
        matches!(self, Self::Alone(_))
    }

    fn reads_all_parity(self) -> bool {
        !self.follows_writing()
    }
}

/// Seals drives as the last stage of another job, whose blobs have had their outcomes. Returns the
/// drives that were sealed, and stops the job if any was not. No writer of the drives may be open.
pub(crate) async fn seal_afterwards(
    job: &Job,
    drives: Vec<Drive>,
    options: &SealOptions,
    occasion: Occasion,
) -> Vec<DriveReport> {
    job.workers.restart(Traffic::Sealing.budget(job.options.memory)).await;
    seal_all(job, drives, options, occasion).await.unwrap_or_else(|error| {
        job.stop(match error {
            JobError::Stopped(stop) => stop,
            error => Stop::new(StopReason::NotSealed, error.to_string()),
        });
        Vec::new()
    })
}

/// Reads back what a seal would, of the blobs that `is_wanted` picks, and writes nothing.
pub(crate) async fn read_back(
    job: &Job,
    drive: Drive,
    is_wanted: impl Fn(&Blob) -> Result<bool, Fault>,
) -> Result<(), Fault> {
    let drive = drive.bypassing_cache(job).await;
    let files = Files::of(job, &drive, is_wanted).await?;
    if let Ok(old) = SealRecord::read(&drive.files) {
        take_old_sums(&drive, &files, &old, None)?;
    }
    files.table.write("DELETE FROM files WHERE sum IS NOT NULL", [])?;
    job.emit(Event::Phase { phase: Phase::Sealing, bytes: None });
    Pass::new(job, &drive, &files, Reporting::OnlyDamage).look_for_damage().await.map(drop)
}

/// Every drive is planned before any is written to, and one that is damaged does not stop the next.
/// Returns those that were sealed.
pub(crate) async fn seal_all(
    job: &Job,
    drives: Vec<Drive>,
    options: &SealOptions,
    occasion: Occasion,
) -> Result<Vec<DriveReport>, JobError> {
    let key = options.signing_key()?;
    let mut plans = Vec::new();
    for drive in drives {
        match Plan::new(job, drive, options, key.clone(), occasion).await? {
            Some(plan) => plans.push(plan),
            None => return Ok(Vec::new()),
        }
    }
    let unread = plans.iter().fold(0u64, |sum, plan| sum.saturating_add(plan.unread()));
    job.emit(match occasion.reporting() {
        // An interrupted run has dealt with the rest.
        Reporting::EveryBlob => {
            Event::Advanced(job.report().remaining_bytes.saturating_sub(unread))
        }
        Reporting::OnlyDamage => Event::Planned { blobs: 0, bytes: unread },
    });
    job.emit(Event::Phase { phase: Phase::Sealing, bytes: Some(unread) });
    let (mut sealed, mut damaged) = (Vec::new(), Vec::new());
    for plan in plans {
        let (path, repair) = (plan.drive.path().display(), plan.drive.repair_command());
        let refusal = format!(
            "{path} is damaged, and was not sealed; to restore its files, run `{repair} --source \
             FOLDER`, where FOLDER holds the originals. What an earlier seal covers may heal \
             without --source. If the files are no longer wanted, --prune or `drivelift remove` takes them off"
        );
        match plan.carry_out(job).await {
            Ok(Some(report)) => sealed.push(report),
            Ok(None) => damaged.push(refusal),
            Err(fault) => job.stop(fault),
        }
        if job.is_halted() {
            return Ok(sealed);
        }
    }
    if !damaged.is_empty() {
        job.stop(Stop::new(StopReason::NotSealed, damaged.join(". ")));
    }
    Ok(sealed)
}
