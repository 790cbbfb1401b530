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

mod afterwards;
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

pub(crate) use afterwards::seal_afterwards;
pub(crate) use release::{discard_stale_documents, release_unlisted};
pub(crate) use work::room_for_data;

use self::plan::Plan;
use crate::drive::{Drive, Scope, SealRecord};
use crate::job::{Event, JobError, Parity, Phase, Stop, StopReason};
use crate::run::Job;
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
        if self.reads_all_files() { Scope::WholeDrive } else { Scope::Manifest }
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

/// Every drive is planned before any is written to, and one that is damaged does not stop the next.
pub(crate) async fn seal_all(
    job: &Job,
    drives: Vec<Drive>,
    options: &SealOptions,
    occasion: Occasion,
) -> Result<(), JobError> {
    let key = options.signing_key()?;
    let mut plans = Vec::new();
    for drive in drives {
        match Plan::new(job, drive, options, key.clone(), occasion).await? {
            Some(plan) => plans.push(plan),
            None => return Ok(()),
        }
    }
    let unread = plans.iter().fold(0u64, |sum, plan| sum.saturating_add(plan.unread()));
    if occasion.reads_all_files() {
        // An interrupted run has dealt with the rest.
        job.emit(Event::Advanced(job.report().remaining_bytes.saturating_sub(unread)));
    }
    job.emit(Event::Phase { phase: Phase::Sealing, bytes: Some(unread) });
    let mut damaged = Vec::new();
    for plan in plans {
        let (path, repair) = (plan.drive.path().display(), plan.drive.repair_command());
        let refusal = format!(
            "{path} is damaged, and was not sealed; to restore its files, run `{repair} --source \
             FOLDER`, where FOLDER holds the originals. What an earlier seal covers may heal \
             without --source. If the files are no longer wanted, --prune or `drivelift remove` takes them off"
        );
        match plan.carry_out(job).await {
            Ok(Some(report)) => job.add_drive(report),
            Ok(None) => damaged.push(refusal),
            Err(fault) => job.stop(fault),
        }
        if job.is_halted() {
            return Ok(());
        }
    }
    if !damaged.is_empty() {
        job.stop(Stop::new(StopReason::NotSealed, damaged.join(". ")));
    }
    Ok(())
}
