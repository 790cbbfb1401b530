//! The calls of Windows.

#![allow(unsafe_code)]

mod control;
mod dir;
mod errors;
mod file;
mod lock;
mod path;
mod volume;

pub use self::dir::{Dir, DirEntry, has_lost_its_driver, rename_exclusive, sync_folder};
pub use self::errors::{has_no_locks, is_link_loop, is_unsupported};
pub use self::file::{
    data_ranges, drop_cache, past_the_cache, position, punch_hole, read_some_at, set_length,
    settle_time, sync_file, sync_file as sync_data, write_at,
};
pub use self::lock::{FolderLock, is_locked_elsewhere, lock_folder};
pub use self::path::{exact_path, real_path};
pub use self::volume::{
    Device, are_on_one_file_system, identify, is_system_volume, space, spins, volume_id,
};
pub use super::fallback::{
    flush_file_system, is_cached, prefer_huge_pages, read_cached, reserve_room, start_writeback,
    sync_file_system, syncfs_reports_errors, without_read_ahead,
};

/// How many files this process may have open, if there is a limit.
pub fn open_file_limit() -> Option<u64> {
    None
}

/// How long a file this process may write, if there is a limit.
pub fn file_length_limit() -> Option<u64> {
    None
}

/// Sets a file's permissions, of which Windows has none in this form.
pub fn set_mode(_: &std::fs::File, _: u32) -> std::io::Result<()> {
    Ok(())
}

/// Gives a file to a group, and with a `uid` to a user too. Windows has no such numbers.
pub fn set_owner(_: &std::fs::File, _uid: Option<u32>, _gid: u32) -> std::io::Result<()> {
    Err(std::io::ErrorKind::Unsupported.into())
}
