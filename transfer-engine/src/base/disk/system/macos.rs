//! The calls of macOS. They follow Apple's manual pages, and have never been run.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::path::Path;

use rustix::mm::{MsyncFlags, msync};

pub use super::fallback::{
    Device, data_ranges, flush_file_system, is_cached, position, prefer_huge_pages, punch_hole,
    read_cached, rename_exclusive, reserve_room, spins, start_writeback, sync_file_system,
    syncfs_reports_errors, volume_id, without_read_ahead,
};
use super::types::{Format, Space};
use super::unix::Dir;
pub use super::unix::is_system_volume;

/// A multiple of any page's length.
const MAPPED_AT_ONCE: u64 = 1 << 30;

/// The free space under `folder`. `statvfs` counts blocks in 32 bits here, and wraps at 16 TiB.
pub fn space(folder: &Dir) -> Option<Space> {
    let status = rustix::fs::fstatfs(folder).ok()?;
    let cluster = u64::from(status.f_bsize).max(512);
    let space = Space { free: status.f_bavail.saturating_mul(cluster), cluster };
    if status.f_blocks > 0 { Some(space) } else { None }
}

/// Takes a file out of the cache. `F_NOCACHE` would still serve the pages that are there already.
pub fn drop_cache(file: &File) -> io::Result<()> {
    for part in crate::base::ranges::cut(0..file.metadata()?.len(), MAPPED_AT_ONCE) {
        let length = (part.end - part.start) as usize;
        let map =
            memmap2::MmapOptions::new().offset(part.start).len(length).map_raw_read_only(file)?;
        // SAFETY: the range is that of a live mapping, which nothing reads.
        unsafe {
            msync(map.as_mut_ptr().cast(), length, MsyncFlags::SYNC | MsyncFlags::INVALIDATE)?
        };
    }
    Ok(())
}

/// The format, and whether a FUSE driver is known to serve it.
pub fn identify(path: &Path) -> (Format, bool) {
    let Ok(status) = rustix::fs::statfs(path) else { return (Format::Unknown, false) };
    let name = status.f_fstypename.map(|character| character as u8);
    let format = match name.split(|&byte| byte == 0).next() {
        Some(b"apfs" | b"hfs") => Format::Unix,
        Some(b"ntfs") => Format::Ntfs,
        Some(b"exfat") => Format::Exfat,
        Some(b"msdos") => Format::Fat,
        _ => Format::Unknown,
    };
    (format, false)
}
