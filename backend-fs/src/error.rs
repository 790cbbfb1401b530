//! The system's errors as the store's.

use std::io;
use std::path::Path;

use manifest_core::BlobPath;
use transfer_engine::backend::{BackendError, ErrorKind, Result};
use transfer_engine::base::disk::system;
use transfer_engine::base::sqlite;

/// Turns a failure of the disk or the catalog into a [`BackendError`].
pub(crate) trait InStore<T> {
    fn in_store(self) -> Result<T>;
}

impl<T> InStore<T> for io::Result<T> {
    fn in_store(self) -> Result<T> {
        self.map_err(|error| {
            let in_store = |kind| BackendError::new(kind, format!("in the store: {error}"));
            let ours = match error.kind() {
                _ if system::is_full(&error) => full(),
                io::ErrorKind::ReadOnlyFilesystem => {
                    let message = "the store is on a read-only file system";
                    BackendError::new(ErrorKind::Misconfigured, message)
                }
                io::ErrorKind::NotFound => in_store(ErrorKind::NotFound),
                _ => in_store(ErrorKind::Other),
            };
            ours.with_source(error)
        })
    }
}

impl<T> InStore<T> for rusqlite::Result<T> {
    fn in_store(self) -> Result<T> {
        self.map_err(|error| {
            let ours = if sqlite::is_full(&error) {
                full()
            } else if error.sqlite_error_code() == Some(rusqlite::ErrorCode::DatabaseBusy) {
                BackendError::new(ErrorKind::Transient, "the store's catalog is busy")
            } else {
                let message = format!("the store's .drivelift/catalog.db failed: {error}");
                BackendError::new(ErrorKind::Misconfigured, message)
            };
            ours.with_source(error)
        })
    }
}

fn full() -> BackendError {
    BackendError::new(ErrorKind::Full, "the store's disk is full; free some space")
}

pub(crate) fn no_blob() -> BackendError {
    BackendError::new(ErrorKind::NotFound, "the blob does not exist")
}

pub(crate) fn no_container(name: &str) -> BackendError {
    BackendError::new(ErrorKind::ContainerNotFound, format!("the container {name} does not exist"))
}

pub(crate) fn changed(path: &BlobPath) -> BackendError {
    BackendError::new(ErrorKind::ConditionFailed, format!("{path} has changed"))
}

pub(crate) fn wrong_kind() -> BackendError {
    BackendError::new(ErrorKind::WrongBlobKind, "the blob is of the other type")
}

pub(crate) fn unusable(folder: &Path, error: &io::Error) -> BackendError {
    let kind = if system::is_full(error) { ErrorKind::Full } else { ErrorKind::Misconfigured };
    BackendError::new(kind, format!("cannot use {} as a store: {error}", folder.display()))
}
