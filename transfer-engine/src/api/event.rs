//! What a job tells its caller while it runs.

use manifest_core::Problem;
use serde::Serialize;

use super::failure::{Failure, Remedy};
use super::report::Report;
use super::warning::{Notice, Warning};
use crate::store::backend::BlobInfo;

/// Something that has happened in a job. Names in it are raw: escape them for a terminal.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum Event<'a> {
    /// More work has been found. The amounts add up over the job.
    #[non_exhaustive]
    Planned {
        /// The number of blobs.
        blobs: u64,
        /// Their bytes.
        bytes: u64,
    },
    /// This many more of the planned bytes are dealt with, one way or another.
    Advanced(u64),
    /// A blob has been dealt with.
    Blob(&'a BlobReport),
    /// A manifest breaks a rule, or has something odd in it.
    Problem(&'a Problem),
    /// Something that the user should know of, though nothing failed.
    Warning(&'a Warning),
    /// Something for a person who is watching. It does not count as a warning.
    Notice(&'a Notice),
    /// The job has ended, and all that it wrote is durable. Its state is cleared only after this
    /// event, so a process that is killed before it can always be run again without harm.
    Finished(&'a Report),
    /// A `List` job has found this blob.
    Listed(&'a BlobInfo),
    /// A phase begins. It is announced once more if its total becomes known only later.
    #[non_exhaustive]
    Phase {
        /// Which one.
        phase: Phase,
        /// What the [`Event::Advanced`] of the whole phase add up to, if that is known.
        bytes: Option<u64>,
    },
}

/// A stretch of a job that has a total of its own.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Phase {
    /// Blobs are copied onto drives.
    Copying,
    /// Files that are on a drive already are hashed.
    Hashing,
    /// Files that appeared during the job are added.
    CatchingUp,
    /// Drives are read back and sealed.
    Sealing,
    /// Blobs are compared with their manifest.
    Checking,
    /// Blobs are sent to a store.
    Importing,
    /// Blobs are checked, and their damage is rewritten.
    Repairing,
    /// What the reading back has not covered is folded into a spare.
    Folding,
    /// A lost drive is worked out from the spare and the other drives.
    Rebuilding,
}

/// What became of one blob, or of one file that could not be a blob.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct BlobReport {
    /// The blob's path, or the path of what could not be a blob.
    pub name: String,
    /// Its length in bytes.
    pub length: u64,
    /// How it ended. In a dry run, how it would.
    #[serde(flatten)]
    pub outcome: BlobOutcome,
    /// The name that it has in the store, if that is another.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub renamed_to: Option<String>,
    /// A blob that had these bytes already, if `rename` made this one a second copy of that.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub duplicate_of: Option<String>,
    /// The drive that it went onto, or which of several it was read from, counted from 1. In a
    /// status, it is the drive's number in its shipment.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub drive: Option<usize>,
    /// Set if the manifest has no hashes to check it by.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub unverified: bool,
    /// Set if it is damaged on the drive, and the drive's seal healed it.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub healed: bool,
    /// Set if its file has changed since it was last hashed: in place, or under an unchanged time.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub changed: bool,
    /// Its file in a local store, if the file system cannot hold it under its name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stored_at: Option<String>,
    /// What would help, if it failed or was skipped and the job can tell.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub remedy: Option<Remedy>,
}

impl BlobReport {
    pub(crate) fn new(name: impl Into<String>, length: u64, outcome: BlobOutcome) -> Self {
        let remedy =
            if let BlobOutcome::Failed(failure) = &outcome { failure.remedy } else { None };
        Self {
            name: name.into(),
            length,
            outcome,
            remedy,
            renamed_to: None,
            duplicate_of: None,
            drive: None,
            unverified: false,
            healed: false,
            changed: false,
            stored_at: None,
        }
    }

    /// Whether a job that has put it somewhere, or looked for it there, has these very bytes there.
    pub(crate) fn has_arrived(&self) -> bool {
        !matches!(
            self.outcome,
            BlobOutcome::Skipped { .. } | BlobOutcome::Superseded | BlobOutcome::Gone
        )
    }
}

/// How a blob ended.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(tag = "outcome", rename_all = "kebab-case")]
#[non_exhaustive]
pub enum BlobOutcome {
    /// It was written to a drive or a store, or was listed in place.
    Written,
    /// It replaced an older blob of its name.
    Overwritten,
    /// It matches the manifest.
    Verified,
    /// Its damaged parts were rewritten.
    Repaired,
    /// An earlier run had done it.
    AlreadyDone,
    /// It was left out on purpose.
    Skipped {
        /// Why.
        reason: String,
    },
    /// No drive had room for it.
    Remaining,
    /// It failed, and the job went on.
    Failed(Failure),
    /// The store had these bytes already, so nothing was written.
    Identical,
    /// An earlier shipment has these bytes, so it was left out.
    Unchanged,
    /// An earlier shipment has it, and the source no longer does. Nothing was done about that.
    Gone,
    /// It is a file of a source, and the shipment holds it as it is now.
    Safe,
    /// The store has a later version of it.
    Superseded,
    /// It was taken off a drive's manifest, or pruned from a store.
    Removed,
    /// It was found in a store's listing, or on a drive of a shipment.
    Listed,
}

impl BlobOutcome {
    pub(crate) fn skipped(reason: impl Into<String>) -> Self {
        Self::Skipped { reason: reason.into() }
    }
}
