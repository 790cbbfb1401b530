//! File locks, which keep the processes that share a store apart.

use std::fs::File;
use std::io;

use transfer_engine::base::disk::system;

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
