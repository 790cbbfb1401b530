//! An error on the way of one blob, and whether it ends that blob or the job.

use std::io;
use std::path::Path;

use manifest_core::InvalidValue;

use super::error::JobError;
use super::failure::{Failure, FailureKind};
use super::stop::{Stop, StopReason};
use crate::base::cause::Cause;
use crate::base::disk::system;
use crate::base::file_hasher::Halted;
use crate::base::sqlite;
use crate::store::backend::{Action, BackendError, ErrorKind};

#[derive(Debug, Clone)]
pub(crate) enum Fault {
    Blob(Failure),
    Job(Box<JobError>),
}

impl Fault {
    /// An error in writing `path`. A full disk is not the fault of one file.
    pub fn writing(path: &Path, error: &io::Error) -> Self {
        let failure = Failure::io(path, error);
        if system::is_full(error) {
            JobError::Full { cause: failure.message }.into()
        } else {
            Self::Blob(failure)
        }
    }

    /// An error with one of the job's temporary files.
    pub fn temporary(error: io::Error) -> Self {
        JobError::io("use a temporary file in", &std::env::temp_dir())(error).into()
    }

    /// A worker or a backend dropped a request without an answer.
    pub fn lost_work() -> Self {
        JobError::Bug { what: "a request got no answer" }.into()
    }

    pub fn interrupted() -> Self {
        JobError::Interrupted.into()
    }

    /// The same cause, where no blob is to blame.
    pub fn of_job(self) -> Self {
        JobError::from(self).into()
    }

    pub fn is_full(&self) -> bool {
        matches!(self, Self::Job(error) if StopReason::of(error) == StopReason::Full)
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

impl From<JobError> for Fault {
    fn from(error: JobError) -> Self {
        Self::Job(Box::new(error))
    }
}

impl From<Fault> for JobError {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Blob(failure) => failure.into(),
            Fault::Job(error) => *error,
        }
    }
}

impl From<Fault> for Stop {
    fn from(fault: Fault) -> Self {
        JobError::from(fault).into()
    }
}

impl From<Failure> for Fault {
    fn from(failure: Failure) -> Self {
        Self::Blob(failure)
    }
}

impl From<Halted> for Fault {
    fn from(_: Halted) -> Self {
        Self::interrupted()
    }
}

impl From<InvalidValue> for Fault {
    fn from(invalid: InvalidValue) -> Self {
        Failure::refused(invalid.to_string()).into()
    }
}

impl From<rusqlite::Error> for Fault {
    fn from(error: rusqlite::Error) -> Self {
        let not_kept = JobError::StateNotKept { cause: error.to_string() };
        if sqlite::is_full(&error) {
            JobError::Full { cause: not_kept.to_string() }.into()
        } else {
            not_kept.into()
        }
    }
}

impl From<BackendError> for Fault {
    fn from(error: BackendError) -> Self {
        let kind = match error.kind() {
            ErrorKind::Denied if error.action() == Action::FailBlob => Some(FailureKind::Denied),
            ErrorKind::Denied | ErrorKind::Full | ErrorKind::Unreachable => None,
            _ if error.action() == Action::StopJob => None,
            ErrorKind::NotFound | ErrorKind::ContainerNotFound => Some(FailureKind::Missing),
            ErrorKind::ConditionFailed => Some(FailureKind::Changed),
            ErrorKind::Refused => Some(FailureKind::Refused),
            ErrorKind::Archived => Some(FailureKind::Archived),
            _ => Some(FailureKind::Store),
        };
        let Some(kind) = kind else { return JobError::Store { cause: error }.into() };
        let failure = Failure::new(kind, error.to_string());
        Self::Blob(Failure { cause: Cause::new(error), ..failure })
    }
}
