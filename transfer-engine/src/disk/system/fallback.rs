//! What stands in for Linux's own calls on other systems.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::Path;

use cap_std::fs::Dir;

pub fn syncfs_reports_errors() -> bool {
    false
}

pub fn sync_file_system(_: &File) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

pub fn start_writeback(_: &File, _: u64) {}

pub fn drop_cache(_: &File) -> io::Result<()> {
    Ok(())
}

pub fn without_read_ahead<T>(_: &File, read: impl FnOnce() -> T) -> T {
    read()
}

pub fn open_direct(_: &Path) -> io::Result<File> {
    Err(io::ErrorKind::Unsupported.into())
}

pub fn read_cached(_: &File, _: u64, _: &mut [u8]) -> bool {
    false
}

pub fn prefer_huge_pages(_: &memmap2::MmapMut, _: usize) {}

pub fn rename_exclusive(_: &Dir, _: &OsStr, _: &Dir, _: &OsStr) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

pub fn punch_hole(_: &File, _: &Range<u64>) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

pub fn data_ranges(_: &File, _: u64) -> io::Result<Vec<Range<u64>>> {
    Err(io::ErrorKind::Unsupported.into())
}
