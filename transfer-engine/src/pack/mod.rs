//! Puts blobs onto a set of drives. `prepare` and `export` differ only in where the blobs come from.
//!
//! Each drive has a ledger of its entries, which is first brought into line with its manifest
//! (`reconcile`). For each item, a pure function decides what to do (`plan`), and an `attempt`
//! carries that out. At the end, each ledger becomes the drive's next manifest (`publish`), and only
//! then do the files of replaced entries leave their places (`tidy`).
//!
//! So a new manifest is always the old one, plus what this run was asked for, less what that
//! replaces or the user removes. What an interrupted run copied waits in the ledger until a run asks for it again.

mod attempt;
mod compare;
mod content_md5;
mod copy;
mod crowd;
mod disk;
mod entry;
mod expected;
mod facts;
mod format_1;
mod inherit;
mod item;
mod ledger;
mod old_version;
mod packer;
mod placement;
mod plan;
mod publish;
mod purge;
mod reconcile;
mod record;
mod removal;
mod sealing;
mod shipped;
mod tidy;
mod volume;

use std::path::PathBuf;

use manifest_core::{Credential, DriveId};

pub(crate) use disk::LengthLimit;
pub(crate) use expected::ExpectedHash;
pub(crate) use item::{Group, Item, key_of, place_key};
pub(crate) use packer::{Mode, NamedSource, Packer};
pub use removal::Disposal;
pub(crate) use shipped::Shipped;

use crate::sealer::SealOptions;

/// The drives that a job fills. Each blob goes whole onto the first that has room for it, and each
/// drive gets a manifest of its own. At the end, what the job wrote is read back, and each drive is
/// sealed.
#[derive(Debug, Clone)]
#[must_use]
pub struct DriveSet {
    pub(crate) folders: Vec<PathBuf>,
    size: Option<u64>,
    ids: Vec<DriveId>,
    credential: Option<Credential>,
    pub(crate) large_blocks: bool,
    seal: Option<SealOptions>,
}

impl DriveSet {
    /// The folders where the drives are mounted. One that is missing is created.
    pub fn new(folders: impl IntoIterator<Item = impl Into<PathBuf>>) -> Self {
        let folders = folders.into_iter().map(Into::into).collect();
        Self {
            folders,
            size: None,
            ids: Vec::new(),
            credential: None,
            large_blocks: false,
            seal: Some(SealOptions::default()),
        }
    }

    /// Puts at most this many bytes on each drive, even if it has room for more.
    /// A dry run then adds as many drives as are needed.
    pub fn size(mut self, bytes: u64) -> Self {
        self.size = Some(bytes);
        self
    }

    /// The drives' ids, in order. A drive without one keeps that of its manifest, or gets its
    /// disk's serial number, or else its folder's name. The system disk's number is never used.
    pub fn ids(mut self, ids: impl IntoIterator<Item = DriveId>) -> Self {
        self.ids = ids.into_iter().collect();
        self
    }

    /// Writes a credential into each manifest. Whoever finds a drive can then use it. A job that is
    /// given none takes an earlier one out.
    pub fn credential(mut self, credential: Credential) -> Self {
        self.credential = Some(credential);
        self
    }

    /// Allows blocks of up to 100 MiB, for blobs over 195 GiB. That is beyond the 2014 format.
    pub fn large_blocks(mut self, allowed: bool) -> Self {
        self.large_blocks = allowed;
        self
    }

    /// Sets the parity of each drive's seal, or has it signed.
    pub fn seal(mut self, options: SealOptions) -> Self {
        self.seal = Some(options);
        self
    }

    /// Only copies. Nothing is read back, and the new files get no parity.
    pub fn no_seal(mut self) -> Self {
        self.seal = None;
        self
    }
}
