//! What a seal is to have, and what has gone before it.

use std::path::PathBuf;

use manifest_io::companions::{Handover, Parity, SealRecord};

use super::read::Reporting;
use crate::api::JobError;
use crate::drive::read::Scope;
use crate::seal::read::{IfChanged, SigningKey};

/// What a seal is to have, beside its sums and its report.
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct SealOptions {
    parity: Option<Parity>,
    key: Option<PathBuf>,
    mhl: bool,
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

    /// Also writes an ASC MHL history at the drive's top. Later seals add to it.
    pub fn mhl(mut self) -> Self {
        self.mhl = true;
        self
    }

    pub(crate) fn handover(&self) -> Handover {
        Handover { mhl: self.mhl, ..Handover::default() }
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
    pub fn scope(self) -> Scope {
        if self.reads_all_files() { Scope::WholeDrive } else { Scope::Recheck }
    }

    pub(super) fn reporting(self) -> Reporting {
        if self.reads_all_files() { Reporting::EveryBlob } else { Reporting::OnlyDamage }
    }

    pub fn if_changed(self) -> IfChanged {
        if let Self::Alone(if_changed) = self { if_changed } else { IfChanged::Stop }
    }

    pub fn follows_writing(self) -> bool {
        matches!(self, Self::AfterFilling | Self::AfterListing)
    }

    pub fn reads_all_files(self) -> bool {
        matches!(self, Self::Alone(_))
    }

    pub fn reads_all_parity(self) -> bool {
        !self.follows_writing()
    }
}
