//! What the errors of `object_store` mean to a job.

use object_store::Error;
use transfer_engine::backend::{Action, BackendError, ErrorKind};

use crate::cause::root_cause;

pub(super) fn from_store(error: Error) -> BackendError {
    let kind = match error {
        Error::NotFound { .. } => ErrorKind::NotFound,
        Error::AlreadyExists { .. } => ErrorKind::AlreadyExists,
        Error::Precondition { .. } | Error::NotModified { .. } => ErrorKind::ConditionFailed,
        Error::InvalidPath { .. } => ErrorKind::Refused,
        Error::NotImplemented { .. } | Error::NotSupported { .. } => ErrorKind::Unsupported,
        Error::PermissionDenied { .. } | Error::Unauthenticated { .. } => ErrorKind::Denied,
        Error::UnknownConfigurationKey { .. } => ErrorKind::Misconfigured,
        // A cut connection is among these, after which a write may have happened.
        _ => ErrorKind::Transient,
    };
    let failure = BackendError::new(kind, format!("the store says: {}", root_cause(&error)));
    match error {
        Error::PermissionDenied { .. } => failure.with_action(Action::FailBlob),
        _ => failure,
    }
}
