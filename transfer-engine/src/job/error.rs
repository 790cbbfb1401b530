//! The three ways in which work ends badly: a job cannot start, it stops, or one blob fails.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::{fmt, io};

use manifest_core::{InvalidValue, Problem};
use serde::Serialize;

use crate::backend::{Action, BackendError, ErrorKind};
use crate::cause::Cause;
use crate::database;
use crate::disk::system;
use crate::ranges;
use crate::sha256::Halted;

/// Why a job could not start. No blob has been written.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum JobError {
    /// A file or folder that the job needs cannot be used.
    #[error("cannot {action} {}: {cause}", path.display())]
    Io {
        /// What was tried, such as "open the drive".
        action: &'static str,
        /// The file or folder.
        path: PathBuf,
        /// The system's error.
        cause: io::Error,
    },
    /// A file that steers the job is invalid.
    #[error("{}: {problem}", path.display())]
    Invalid {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        problem: Problem,
    },
    /// What was asked for cannot be done. The text says why, and what to do instead.
    #[error("{0}")]
    Refused(String),
    /// A file that steers the job is invalid in more than one place.
    #[error("{} has {} errors", path.display(), problems.len())]
    ManyInvalid {
        /// The file.
        path: PathBuf,
        /// What is wrong with it, in order.
        problems: Vec<Problem>,
    },
    /// No job returns this. Its report has the [`Stop`] instead.
    #[doc(hidden)]
    #[error("{}", .0.message)]
    Stopped(Stop),
}

impl JobError {
    pub(crate) fn io(action: &'static str, path: &Path) -> impl Fn(io::Error) -> Self + use<> {
        let path = path.to_owned();
        move |cause| Self::Io { action, path: path.clone(), cause }
    }

    pub(crate) fn invalid(path: &Path) -> impl Fn(Problem) -> Self + use<> {
        let path = path.to_owned();
        move |problem| Self::Invalid { path: path.clone(), problem }
    }
}

impl From<Failure> for JobError {
    fn from(failure: Failure) -> Self {
        Self::Refused(failure.to_string())
    }
}

impl From<Fault> for JobError {
    fn from(fault: Fault) -> Self {
        Self::Refused(Stop::from(fault).message)
    }
}

/// Why one blob failed.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Failure {
    /// The kind of cause.
    pub kind: FailureKind,
    /// The first byte concerned, where that is known.
    pub offset: Option<u64>,
    /// The cause, in words.
    pub message: String,
    /// The bytes of the file that its disk cannot read, in order.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub unreadable: Vec<Range<u64>>,
    /// Whether the drive's seal can heal it, with no other copy.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub healable: bool,
    #[serde(skip)]
    cause: Cause,
}

/// The kinds of [`Failure`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum FailureKind {
    /// Bytes do not match their hash.
    Damaged,
    /// The file or blob is not there.
    Missing,
    /// The file or blob has another length than the manifest says.
    WrongLength,
    /// The file or blob kept changing while it was read.
    Changed,
    /// The system denied access to the file, or the store to the blob.
    Denied,
    /// The file could not be read or written for another cause.
    Io,
    /// The format or the store cannot hold the name, the size or the attributes.
    Refused,
    /// The blob is in an offline tier.
    Archived,
    /// The store failed a request.
    Store,
}

impl Failure {
    pub(crate) fn new(kind: FailureKind, message: impl Into<String>) -> Self {
        let message = message.into();
        Self {
            kind,
            offset: None,
            message,
            unreadable: Vec::new(),
            healable: false,
            cause: Cause::default(),
        }
    }

    pub(crate) fn refused(message: impl Into<String>) -> Self {
        Self::new(FailureKind::Refused, message)
    }

    pub(crate) fn io(path: &Path, error: &io::Error) -> Self {
        let kind = match error.kind() {
            io::ErrorKind::NotFound => FailureKind::Missing,
            io::ErrorKind::PermissionDenied => FailureKind::Denied,
            _ => FailureKind::Io,
        };
        Self {
            cause: Cause::of_io(error),
            ..Self::new(kind, format!("{}: {error}", path.display()))
        }
    }

    /// `dead` are the ranges of the file that gave this error.
    pub(crate) fn unreadable(path: &Path, error: &io::Error, dead: Vec<Range<u64>>) -> Self {
        let dead = ranges::joined(dead);
        let spread = match dead.len() {
            1 => String::new(),
            count => format!(", in {count} ranges from here on,"),
        };
        let (bytes, shown) = (ranges::total(&dead), path.display());
        Self {
            message: format!("{bytes} bytes of {shown}{spread} cannot be read: {error}"),
            offset: dead.first().map(|first| first.start),
            unreadable: dead,
            ..Self::io(path, error)
        }
    }

    /// The system's error behind it, if there is one.
    pub(crate) fn io_error(&self) -> Option<&io::Error> {
        self.cause.get()?.downcast_ref()
    }

    /// The store's error behind it, if there is one.
    pub(crate) fn store_error(&self) -> Option<&BackendError> {
        self.cause.get()?.downcast_ref()
    }

    pub(crate) fn is_denied_by_store(&self) -> bool {
        self.store_error().is_some_and(|error| error.kind() == ErrorKind::Denied)
    }

    pub(crate) fn at(mut self, offset: u64) -> Self {
        self.offset = Some(offset);
        self
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(offset) = self.offset {
            write!(f, "at offset {offset}: ")?;
        }
        f.write_str(&self.message)
    }
}

impl std::error::Error for Failure {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.cause.get()
    }
}

/// Why a job ended with work left. Running it again carries on.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Stop {
    /// The kind of cause.
    pub reason: StopReason,
    /// The cause, in words.
    pub message: String,
}

/// The kinds of [`Stop`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum StopReason {
    /// [`Interrupt::trigger`](super::Interrupt::trigger) was called.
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
}

impl Stop {
    pub(crate) fn new(reason: StopReason, message: impl Into<String>) -> Self {
        Self { reason, message: message.into() }
    }

    pub(crate) fn interrupted() -> Self {
        Self::new(StopReason::Interrupted, "the job was interrupted")
    }
}

impl From<Fault> for Stop {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Job(stop) => stop,
            Fault::Blob(failure) if failure.is_denied_by_store() => {
                Self::new(StopReason::Denied, failure.to_string())
            }
            Fault::Blob(failure) => Self::new(StopReason::Io, failure.to_string()),
        }
    }
}

/// An error on the way of one blob, and whether it ends that blob or the job.
#[derive(Debug, Clone)]
pub(crate) enum Fault {
    Blob(Failure),
    Job(Stop),
}

impl Fault {
    /// An error in writing `path`. A full disk is not the fault of one file.
    pub fn writing(path: &Path, error: &io::Error) -> Self {
        let failure = Failure::io(path, error);
        if system::is_full(error) {
            Self::Job(Stop::new(StopReason::Full, failure.message))
        } else {
            Self::Blob(failure)
        }
    }

    /// An error with one of the job's temporary files.
    pub fn temporary(error: io::Error) -> Self {
        let folder = std::env::temp_dir();
        let message = format!("cannot use a temporary file in {}: {error}", folder.display());
        Self::Job(Stop::new(StopReason::Io, message))
    }

    /// A worker or a backend dropped a request without an answer.
    pub fn lost_work() -> Self {
        Self::Job(Stop::new(StopReason::Io, "a request got no answer; this is a bug"))
    }

    pub fn is_full(&self) -> bool {
        matches!(self, Self::Job(stop) if stop.reason == StopReason::Full)
    }

    /// Whether it may be gone in a later run, with the same bytes on either side.
    pub fn may_pass(&self) -> bool {
        self.is(FailureKind::Io)
            || self.is(FailureKind::Store)
            || matches!(self, Self::Blob(failure) if failure.is_denied_by_store())
    }

    pub fn is(&self, kind: FailureKind) -> bool {
        matches!(self, Self::Blob(failure) if failure.kind == kind)
    }
}

/// What would have kept a job from starting stops it, once it has.
impl From<JobError> for Fault {
    fn from(error: JobError) -> Self {
        match error {
            JobError::Stopped(stop) => Self::Job(stop),
            error => Self::Job(Stop::new(StopReason::Io, error.to_string())),
        }
    }
}

impl From<Failure> for Fault {
    fn from(failure: Failure) -> Self {
        Self::Blob(failure)
    }
}

impl From<Halted> for Fault {
    fn from(_: Halted) -> Self {
        Self::Job(Stop::interrupted())
    }
}

impl From<InvalidValue> for Fault {
    fn from(invalid: InvalidValue) -> Self {
        Failure::refused(invalid.to_string()).into()
    }
}

impl From<rusqlite::Error> for Fault {
    fn from(error: rusqlite::Error) -> Self {
        let reason = if database::is_full(&error) { StopReason::Full } else { StopReason::Io };
        Self::Job(Stop::new(reason, format!("the job's state cannot be kept: {error}")))
    }
}

impl From<BackendError> for Fault {
    fn from(error: BackendError) -> Self {
        let stop = |reason| Self::Job(Stop::new(reason, error.to_string()));
        let fail = |kind| {
            Self::Blob(Failure {
                cause: Cause::new(error.clone()),
                ..Failure::new(kind, error.to_string())
            })
        };
        match error.kind() {
            ErrorKind::Denied if error.action() == Action::FailBlob => fail(FailureKind::Denied),
            ErrorKind::Denied => stop(StopReason::Denied),
            ErrorKind::Full => stop(StopReason::Full),
            ErrorKind::Unreachable => stop(StopReason::Unavailable),
            _ if error.action() == Action::StopJob => stop(StopReason::Unavailable),
            ErrorKind::NotFound | ErrorKind::ContainerNotFound => fail(FailureKind::Missing),
            ErrorKind::ConditionFailed => fail(FailureKind::Changed),
            ErrorKind::Refused => fail(FailureKind::Refused),
            ErrorKind::Archived => fail(FailureKind::Archived),
            _ => fail(FailureKind::Store),
        }
    }
}
