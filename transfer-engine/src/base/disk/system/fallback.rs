//! Stand-ins for the calls that a system lacks. They cost time or space, and never safety.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::Path;

use super::types::{Extras, Format};

#[cfg(not(any(target_os = "linux", target_os = "macos", windows)))]
pub use super::unix::{is_system_volume, space};

/// There is none where the system cannot be asked about its disks.
#[derive(Debug)]
pub enum Device {}

impl Device {
    pub fn under(_: &Path) -> Option<Self> {
        None
    }

    pub fn serial_number(&self) -> Option<String> {
        match *self {}
    }

    pub fn sector_length(&self) -> Option<u64> {
        match *self {}
    }

    pub fn shares_a_disk_with_the_system(&self) -> bool {
        match *self {}
    }

    pub fn shares_a_disk_with(&self, _: &Self) -> bool {
        match *self {}
    }

    pub fn is_gone(&self) -> bool {
        match *self {}
    }

    pub fn drop_cache(&self) -> io::Result<()> {
        match *self {}
    }
}

/// Sparing a solid disk seeks costs less than making a spinning one seek.
pub fn spins(_: Option<&Device>) -> bool {
    true
}

pub fn identify(_: &Path) -> (Format, bool) {
    (Format::Unknown, false)
}

pub fn volume_id(_: &Path, _: Option<&Device>) -> Option<String> {
    None
}

pub fn position(_: &File) -> Option<u64> {
    None
}

pub fn syncfs_reports_errors() -> bool {
    false
}

pub fn sync_file_system(_: &File) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

pub fn flush_file_system(_: &Path) -> io::Result<()> {
    Ok(())
}

pub fn start_writeback(_: &File, _: u64) {}

pub fn reserve_room(_: &File, _: u64) {}

pub fn drop_cache(_: &File) -> io::Result<()> {
    Ok(())
}

pub fn without_read_ahead<T>(_: &File, read: impl FnOnce() -> T) -> T {
    read()
}

pub fn is_cached(_: &File) -> bool {
    false
}

pub fn read_cached(_: &File, _: u64, _: &mut [u8]) -> bool {
    false
}

pub fn prefer_huge_pages(_: &memmap2::MmapMut, _: usize) {}

pub fn rename_exclusive<Dir>(_: &Dir, _: &OsStr, _: &Dir, _: &OsStr) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

pub fn punch_hole(_: &File, _: &Range<u64>) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

pub fn data_ranges(_: &File, _: u64) -> io::Result<Vec<Range<u64>>> {
    Err(io::ErrorKind::Unsupported.into())
}

pub fn extras_of(_: &Path) -> Extras {
    Extras::default()
}
