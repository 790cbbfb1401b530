//! How a store fails, and what the engine does about it.

use std::error::Error;
use std::fmt;
use std::time::Duration;

use manifest_core::BlockListError;

use crate::base::cause::Cause;

/// The result of a call to a store.
pub type Result<T, E = BackendError> = std::result::Result<T, E>;

/// A failed call to a store.
#[derive(Debug, Clone)]
pub struct BackendError {
    kind: ErrorKind,
    action: Action,
    message: String,
    retry_after: Option<Duration>,
    cause: Cause,
}

impl BackendError {
    /// `message` gives the cause in a user's terms, and holds no secret.
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        let (action, message) = (kind.action(), message.into());
        Self { kind, action, message, retry_after: None, cause: Cause::default() }
    }

    /// Overrides what the engine does about this kind of error: [`Action::FailBlob`] for a denial
    /// that may concern only one blob, or [`Action::SlowDown`] for throttling.
    #[must_use]
    pub fn with_action(mut self, action: Action) -> Self {
        self.action = action;
        self
    }

    /// Keeps the error behind this one, as its `source`. That too must hold no secret.
    #[must_use]
    pub fn with_source(mut self, source: impl Error + Send + Sync + 'static) -> Self {
        self.cause = Cause::new(source);
        self
    }

    /// Adds the pause that the store asked for.
    #[must_use]
    pub fn with_retry_after(mut self, pause: Duration) -> Self {
        self.retry_after = Some(pause);
        self
    }

    /// What went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// What the engine does about it.
    pub fn action(&self) -> Action {
        self.action
    }

    /// The pause that the store asked for.
    pub fn retry_after(&self) -> Option<Duration> {
        self.retry_after
    }
}

impl fmt::Display for BackendError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl Error for BackendError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        self.cause.get()
    }
}

impl From<BlockListError> for BackendError {
    fn from(error: BlockListError) -> Self {
        let is_too_long = error == BlockListError::TooLong;
        Self::new(
            if is_too_long { ErrorKind::TooManyBlocks } else { ErrorKind::InvalidBlockList },
            error.to_string(),
        )
    }
}

/// The kinds of failure that callers tell apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// There is no such blob or upload.
    NotFound,
    /// There is no such container.
    ContainerNotFound,
    /// The name was to be free, and is taken.
    AlreadyExists,
    /// Another condition did not hold.
    ConditionFailed,
    /// The store cannot hold this name, these attributes or this size.
    Refused,
    /// A block list names a block that is not there, or names one in two ways.
    InvalidBlockList,
    /// A block's id differs in length from those of the blob's other blocks.
    BlockIdLength,
    /// There are too many blocks, staged or listed.
    TooManyBlocks,
    /// A range is misaligned, or outside the blob.
    InvalidRange,
    /// The call is for the other type of blob.
    WrongBlobKind,
    /// The blob is in an offline tier.
    Archived,
    /// The bytes that arrived did not match their MD5.
    ChecksumMismatch,
    /// The store lacks the capability.
    Unsupported,
    /// Throttling, a server error or a cut connection. A write may have happened all the same.
    Transient,
    /// No connection could be made.
    Unreachable,
    /// The credential is wrong, expired or not enough.
    Denied,
    /// The store has no space left.
    Full,
    /// The store as a whole cannot be used as it is set up.
    Misconfigured,
    /// Any other failure of one blob.
    Other,
}

/// What the engine does about an error.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Action {
    /// Try the call again after a pause.
    Retry,
    /// Report this blob, and go on with the others.
    FailBlob,
    /// End the job, keeping its state for another run.
    StopJob,
    /// Slow the whole job down, and try the call again without counting that as a retry.
    SlowDown,
}

impl ErrorKind {
    /// What the engine does about this kind of error, unless the error says otherwise.
    pub fn action(self) -> Action {
        match self {
            Self::Transient | Self::Unreachable | Self::ChecksumMismatch => Action::Retry,
            Self::Denied | Self::Full | Self::Misconfigured => Action::StopJob,
            _ => Action::FailBlob,
        }
    }
}

pub(super) fn unsupported(what: &str) -> BackendError {
    BackendError::new(ErrorKind::Unsupported, format!("this store has no {what}"))
}
