//! The calls of Windows.

#![allow(unsafe_code)]

mod control;
mod dir;
mod file;
mod lock;
mod path;
mod volume;

use std::io;

use windows_sys::Win32::Foundation::{
    ERROR_CANT_RESOLVE_FILENAME, ERROR_INVALID_FUNCTION, ERROR_NOT_SUPPORTED,
};
use windows_sys::core::BOOL;

pub use self::dir::{Dir, DirEntry, rename_exclusive, sync_folder};
pub use self::file::{
    data_ranges, drop_cache, past_the_cache, position, punch_hole, read_some_at, set_length,
    settle_time, sync_file, sync_file as sync_data, write_at,
};
pub use self::lock::{FolderLock, is_locked_elsewhere, lock_folder};
pub use self::path::{exact_path, real_path};
pub use self::volume::{
    Device, are_on_one_file_system, has_lost_its_driver, identify, is_system_volume, space, spins,
    volume_id,
};
pub use super::fallback::{
    flush_file_system, prefer_huge_pages, read_cached, start_writeback, sync_file_system,
    syncfs_reports_errors, without_read_ahead,
};

/// Whether the error says that the file system lacks the feature.
pub fn is_unsupported(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::Unsupported | io::ErrorKind::InvalidInput)
        || matches!(code_of(error), ERROR_INVALID_FUNCTION | ERROR_NOT_SUPPORTED)
}

/// Whether the error says that the file system has no lock service. Here all have one.
pub fn has_no_locks(_: &io::Error) -> bool {
    false
}

/// Whether symbolic links lead to each other without end.
pub fn is_link_loop(error: &io::Error) -> bool {
    code_of(error) == ERROR_CANT_RESOLVE_FILENAME
}

/// How many files this process may have open, if there is a limit.
pub fn open_file_limit() -> Option<u64> {
    None
}

/// How long a file this process may write, if there is a limit.
pub fn file_length_limit() -> Option<u64> {
    None
}

/// The system's number for an error, or 0.
fn code_of(error: &io::Error) -> u32 {
    error.raw_os_error().unwrap_or(0).cast_unsigned()
}

/// The result of a call that returns 0 if it fails.
fn checked(result: BOOL) -> io::Result<()> {
    if result == 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}
