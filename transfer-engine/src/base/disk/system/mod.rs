//! Every call that differs between systems.
//!
//! Each system has a module that offers the same names. `unix` holds what Linux and macOS share,
//! and `fallback` has a harmless stand-in for each call that a system lacks. This file holds what
//! is built on those in the same way everywhere.

#[cfg_attr(any(target_os = "linux", target_os = "macos", windows), allow(dead_code))]
#[allow(missing_docs)]
mod fallback;
pub mod faults;
#[cfg(target_os = "linux")]
mod linux;
#[cfg(target_os = "macos")]
mod macos;
mod types;
#[cfg(unix)]
mod unix;
#[cfg(windows)]
mod windows;

use std::borrow::Borrow;
use std::ffi::OsStr;
use std::fs::{File, FileTimes};
use std::io::{self, Read};
use std::ops::Range;
use std::path::Path;
use std::time::SystemTime;

#[cfg(not(any(target_os = "linux", target_os = "macos", windows)))]
use self::fallback as native;
#[cfg(not(any(target_os = "linux", target_os = "macos")))]
pub use self::fallback::extras_of;
pub use self::family::{
    Dir, DirEntry, FolderLock, are_on_one_file_system, exact_path, file_length_limit,
    has_lost_its_driver, has_no_locks, is_link_loop, is_locked_elsewhere, is_unsupported,
    lock_folder, open_file_limit, past_the_cache, real_path, set_length, set_mode, set_owner,
    settle_time, sync_data, sync_file, sync_folder, write_at,
};
#[cfg(target_os = "linux")]
use self::linux as native;
#[cfg(target_os = "macos")]
use self::macos as native;
pub(super) use self::native::{Device, identify, is_system_volume, position, spins, volume_id};
pub use self::native::{
    drop_cache, flush_file_system, is_cached, prefer_huge_pages, read_cached, reserve_room, space,
    start_writeback, sync_file_system, syncfs_reports_errors, without_read_ahead,
};
pub(super) use self::types::Format;
pub use self::types::{Access, Extras, FileType, HeldLock, Metadata, Space};
#[cfg(unix)]
use self::unix as family;
#[cfg(any(target_os = "linux", target_os = "macos"))]
pub use self::unix::extras_of;
#[cfg(windows)]
use self::windows::{self as family, self as native};

/// Reads at an offset until `buffer` is full or the file ends, and returns the length read.
pub fn read_at(file: &File, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
    let mut filled = 0;
    while filled < buffer.len() {
        match family::read_some_at(file, offset + filled as u64, &mut buffer[filled..]) {
            Ok(0) => break,
            Ok(length) => filled += length,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(filled)
}

/// Reads a file from its start by [`read_at`]. A handle from [`past_the_cache`] requires that, and
/// one file can so have many readers.
pub fn reader(file: impl Borrow<File>) -> impl Read {
    struct Reader<F> {
        file: F,
        offset: u64,
    }

    impl<F: Borrow<File>> Read for Reader<F> {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            let length = read_at(self.file.borrow(), self.offset, buffer)?;
            self.offset += length as u64;
            Ok(length)
        }
    }

    Reader { file, offset: 0 }
}

/// Renames, and fails with `AlreadyExists` rather than replace anything. Where the system cannot
/// promise that, only the caller's own lock guards the moment between the look and the rename.
pub fn rename_new(from: &Dir, old: &OsStr, to: &Dir, new: &OsStr) -> io::Result<()> {
    match native::rename_exclusive(from, old, to, new) {
        Err(error) if is_unsupported(&error) => {
            match super::helpers::if_found(to.symlink_metadata(new))? {
                Some(_) => Err(io::ErrorKind::AlreadyExists.into()),
                None => from.rename(old, to, new),
            }
        }
        result => result,
    }
}

/// Makes a range read as zeros, and frees its space if the file system has holes.
pub fn clear(file: &File, range: Range<u64>) -> io::Result<()> {
    if native::punch_hole(file, &range).is_ok() {
        return Ok(());
    }
    let zeros = vec![0; 1 << 20];
    crate::base::ranges::cut(range, zeros.len() as u64)
        .try_for_each(|part| write_at(file, part.start, &zeros[..(part.end - part.start) as usize]))
}

/// The parts of a file that are not holes. Where that cannot be told, it is the whole file.
pub fn data_ranges(file: &File, length: u64) -> Vec<Range<u64>> {
    native::data_ranges(file, length).unwrap_or_else(|_| std::iter::once(0..length).collect())
}

/// Sets a file's modification time. Its access time is set too, since `exfat-fuse` takes a call
/// that leaves one of the two out to mean the present.
pub fn set_modified(file: &File, time: SystemTime) -> io::Result<()> {
    faults::before(faults::Step::Write)?;
    file.set_times(FileTimes::new().set_accessed(SystemTime::now()).set_modified(time))
}

/// Deletes a file by its whole path.
pub fn remove_file(path: &Path) -> io::Result<()> {
    faults::before(faults::Step::Remove)?;
    std::fs::remove_file(path)
}

/// Whether the error says that the disk, or the user's share of it, is full.
pub fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

/// Whether two handles are known to be of one file.
pub fn are_one_file(a: &File, b: &File) -> bool {
    match (Metadata::of(a), Metadata::of(b)) {
        (Ok(a), Ok(b)) => a.has_id_of(&b),
        _ => false,
    }
}

/// Whether a path without links is the top of a file system.
pub fn is_top_of_volume(path: &Path) -> bool {
    path.parent().is_none_or(|parent| !are_on_one_file_system(path, parent))
}
