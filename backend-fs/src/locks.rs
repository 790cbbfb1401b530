//! File locks, which keep the processes that share a store apart.

use std::fs::{File, TryLockError};
use std::io;

use transfer_engine::disk::system;

/// Without locks, exclusive renames and SQLite's own locking still keep writers apart.
pub(crate) fn wait_for(lock: &File) -> io::Result<()> {
    loop {
        match lock.lock() {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) if system::is_unsupported(&error) || system::has_no_locks(&error) => {
                return Ok(());
            }
            result => return result,
        }
    }
}

/// Whether another handle holds the file's lock. If not, this one now does.
pub(crate) fn is_held_elsewhere(file: &File) -> bool {
    matches!(file.try_lock(), Err(TryLockError::WouldBlock))
}
