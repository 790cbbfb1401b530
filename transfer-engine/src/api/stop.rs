//! Why a job ended with work left.

use serde::Serialize;
use strum::{EnumIter, EnumMessage};

use super::error::{ErrorCode, JobError};
use crate::store::backend::ErrorKind;

/// Why a job ended with work left. Running it again carries on.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Stop {
    /// The kind of cause.
    pub reason: StopReason,
    /// The code of the error.
    pub code: ErrorCode,
    /// The error, in words.
    pub message: String,
    /// The error.
    #[serde(skip)]
    pub error: JobError,
}

/// The kinds of [`Stop`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, EnumIter, EnumMessage)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum StopReason {
    /// The job was interrupted.
    Interrupted,
    /// The manifest breaks the format's rules.
    InvalidManifest,
    /// The sources, selectors and filters gave no blob at all.
    NothingSelected,
    /// The drives have no room for the rest.
    OutOfDrives,
    /// A disk or the store is full.
    Full,
    /// The store refused the credential.
    Denied,
    /// The store cannot be reached, or is not set up as its address says.
    Unavailable,
    /// The job's own files could not be written.
    Io,
    /// A drive, a source or a local store was unplugged, or has stopped answering altogether.
    Disconnected,
    /// A drive lacks a good signature by a trusted key.
    Untrusted,
    /// A drive was to be sealed, and could not be.
    NotSealed,
    /// The manifest is not the one that was written, and may be damaged or edited.
    ManifestChanged,
    /// A pattern spells one name, and matches another as a glob.
    AmbiguousPattern,
    /// A copy is not complete.
    CopyFailed,
    /// A drive is not wholly folded into the spare.
    NotFolded,
    /// A rebuild needs further drives.
    DrivesMissing,
}

impl Stop {
    pub(crate) fn new(reason: StopReason, error: JobError) -> Self {
        Self { reason, code: error.code(), message: error.to_string(), error }
    }
}

impl PartialEq for Stop {
    fn eq(&self, other: &Self) -> bool {
        (self.reason, &self.message) == (other.reason, &other.message)
    }
}

impl Eq for Stop {}

impl From<JobError> for Stop {
    fn from(error: JobError) -> Self {
        Self::new(StopReason::of(&error), error)
    }
}

impl StopReason {
    pub(crate) fn of(error: &JobError) -> Self {
        match error {
            JobError::Interrupted => Self::Interrupted,
            JobError::InvalidManifest { .. }
            | JobError::InvalidCatalogue { .. }
            | JobError::ManifestReplaced { .. } => Self::InvalidManifest,
            JobError::NothingSelected { .. } => Self::NothingSelected,
            JobError::DrivesFull { .. } | JobError::DrivesTooSmall { .. } => Self::OutOfDrives,
            JobError::Full { .. } => Self::Full,
            JobError::Disconnected { .. } => Self::Disconnected,
            JobError::Untrusted { .. } => Self::Untrusted,
            JobError::DamagedDrives { .. }
            | JobError::SealNotKept { .. }
            | JobError::CannotSign { .. }
            | JobError::NoSshKeygen { .. } => Self::NotSealed,
            JobError::ManifestChanged { .. } | JobError::CopyUnconfirmed { .. } => {
                Self::ManifestChanged
            }
            JobError::AmbiguousPattern { .. } => Self::AmbiguousPattern,
            JobError::CopiesFailed { .. } | JobError::CopyHasMore { .. } => Self::CopyFailed,
            JobError::SpareTooSmall { .. }
            | JobError::CannotFold { .. }
            | JobError::FoldAgain { .. } => Self::NotFolded,
            JobError::DrivesMissing { .. } => Self::DrivesMissing,
            JobError::Failed { failure } | JobError::FailedInARow { failure, .. }
                if failure.is_denied_by_store() =>
            {
                Self::Denied
            }
            JobError::FailedInARow { .. } => Self::Unavailable,
            JobError::Store { cause } => match cause.kind() {
                ErrorKind::Denied => Self::Denied,
                ErrorKind::Full => Self::Full,
                _ => Self::Unavailable,
            },
            _ => Self::Io,
        }
    }

    /// Whether a job reports it even if it has not begun, since it is no mistake of the caller's.
    pub(crate) fn is_always_reported(self) -> bool {
        matches!(self, Self::Interrupted | Self::ManifestChanged)
    }
}
