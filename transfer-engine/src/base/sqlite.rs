//! What the SQLite files of job state and of the local store have in common.

use std::path::Path;

use rusqlite::{Connection, OpenFlags};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::disk::system;

/// Why a database cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    /// A later release wrote it.
    #[error("it has format {0}, from a newer drivelift; upgrade to use it")]
    Newer(u32),
    /// SQLite failed.
    #[error(transparent)]
    Sqlite(#[from] rusqlite::Error),
}

/// Opens a file, whose path has no links.
pub fn connect(path: &Path, flags: OpenFlags) -> rusqlite::Result<Connection> {
    connect_with(path, flags, Locks::Own)
}

/// Who keeps other processes out of a file.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Locks {
    /// SQLite does.
    Own,
    /// The caller does. SQLite's locks are on ranges of bytes, which fail on a CIFS mount.
    Callers,
}

pub(crate) fn connect_with(
    path: &Path,
    flags: OpenFlags,
    locks: Locks,
) -> rusqlite::Result<Connection> {
    /// SQLite's limit on Unix, less the ending of the files that it keeps beside this one.
    const MAX_PATH_LENGTH: usize = 504;
    if cfg!(unix) && path.as_os_str().len() > MAX_PATH_LENGTH {
        let message = format!(
            "its path is over {MAX_PATH_LENGTH} bytes, which is too long for SQLite; mount or move \
             its folder to a shorter one"
        );
        let code = rusqlite::ffi::Error::new(rusqlite::ffi::SQLITE_CANTOPEN);
        return Err(rusqlite::Error::SqliteFailure(code, Some(message)));
    }
    let path = system::exact_path(path);
    let db = if cfg!(windows) {
        // The default takes only short paths.
        Connection::open_with_flags_and_vfs(path, flags, "win32-longpath")?
    } else if locks == Locks::Callers {
        Connection::open_with_flags_and_vfs(path, flags, "unix-none")?
    } else {
        Connection::open_with_flags(path, flags)?
    };
    #[cfg(feature = "faults")]
    let db = system::faults::before_commits(db)?;
    // On macOS a plain sync leaves the data in the disk's own cache. Elsewhere this does nothing.
    db.pragma_update(None, "fullfsync", true)?;
    Ok(db)
}

/// The format version, which is 0 for an empty file, or an error if it is above `known`.
pub fn format_version(db: &Connection, known: u32) -> Result<u32, OpenError> {
    match db.pragma_query_value(None, "user_version", |row| row.get(0))? {
        version if version > known => Err(OpenError::Newer(version)),
        version => Ok(version),
    }
}

/// Creates the tables in an empty file.
pub fn ensure_schema(db: &Connection, version: u32, schema: &str) -> Result<(), OpenError> {
    if format_version(db, version)? == 0 {
        db.execute_batch(&format!("BEGIN; {schema}; PRAGMA user_version = {version}; COMMIT"))?;
    }
    Ok(())
}

/// A value as the text of a column.
pub fn to_json(value: &impl Serialize) -> rusqlite::Result<String> {
    serde_json::to_string(value).map_err(|e| rusqlite::Error::ToSqlConversionFailure(e.into()))
}

/// The value in a column that [`to_json`] filled.
pub fn from_json<T: DeserializeOwned>(row: &rusqlite::Row<'_>, at: usize) -> rusqlite::Result<T> {
    let text = row.get_ref(at)?.as_str_or_null()?.unwrap_or("null");
    serde_json::from_str(text).map_err(|error| {
        rusqlite::Error::FromSqlConversionFailure(at, rusqlite::types::Type::Text, error.into())
    })
}

/// Whether SQLite failed for want of space.
pub fn is_full(error: &rusqlite::Error) -> bool {
    use rusqlite::ffi::{SQLITE_FULL, SQLITE_IOERR_SHMSIZE};
    error
        .sqlite_error()
        .is_some_and(|e| matches!(e.extended_code.get(), SQLITE_FULL | SQLITE_IOERR_SHMSIZE))
}
