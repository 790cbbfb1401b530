//! Seals drives. `seal` does only that, and `prepare`, `export` and `repair drive` may end with it.
//!
//! The files that a manifest names go into a temporary table, in reading order (`files`). The parity
//! of an earlier or an interrupted seal is kept where it is still right (`keep`). Each file is read
//! once and checked (`holes`, `read`), then hashed and added to any new parity (`stage`, `digest`).
//! The documents come last, as members of the last group (`documents`). All is written to a staging
//! folder, and takes the old seal's place only when nothing has been found damaged (`publish`).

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
mod stage;

use std::path::PathBuf;

pub(crate) use afterwards::seal_afterwards;
pub(crate) use plan::room_for_data;

use self::plan::Plan;
use crate::drive::{Drive, Scope};
use crate::job::{JobError, Parity, Stop, StopReason};
use crate::run::Job;
use crate::sealed::SigningKey;

/// What a seal is to have, beside its sums and its report.
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct SealOptions {
    pub(crate) parity: Parity,
    key: Option<PathBuf>,
}

impl SealOptions {
    /// Sets the parity, which is 3% by default.
    pub fn parity(mut self, parity: Parity) -> Self {
        self.parity = parity;
        self
    }

    /// Signs the sums with this OpenSSH key: a private one, or the public half of one in an agent.
    /// The job runs `ssh-keygen`, which may ask for a passphrase on the terminal.
    pub fn sign(mut self, key: impl Into<PathBuf>) -> Self {
        self.key = Some(key.into());
        self
    }

    /// Fails if the options name a key that is none.
    pub(crate) fn signing_key(&self) -> Result<Option<SigningKey>, JobError> {
        self.key.as_deref().map(SigningKey::open).transpose()
    }
}

/// What has gone before the sealing, in the same job.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Occasion {
    Alone,
    AfterFilling,
    /// Every blob has just been checked, so the old parity may give up its room, and the files of
    /// a group that stays are not read again.
    AfterRepair,
}

impl Occasion {
    fn scope(self) -> Scope {
        if self == Self::Alone { Scope::WholeDrive } else { Scope::Manifest }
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
        match Plan::new(job, drive, options.parity, key.clone(), occasion).await? {
            Some(plan) => plans.push(plan),
            None => return Ok(()),
        }
    }
    let mut damaged = Vec::new();
    for plan in plans {
        let (path, repair) = (plan.drive.path().display(), plan.drive.repair_command());
        let refusal = format!(
            "{path} is damaged, and was not sealed; to restore its files, run `{repair} --source \
             FOLDER`, where FOLDER holds the originals"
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
