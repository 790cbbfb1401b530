//! The calls that only Linux has.

mod boot_sector;
mod cache;
mod device;
mod position;
mod volume;

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::Path;

use rustix::fs::{FallocateFlags, RenameFlags, SeekFrom};

pub use self::cache::{drop_cache, is_cached, read_cached, start_writeback, without_read_ahead};
pub use self::device::{Device, spins};
pub use self::position::position;
pub use self::volume::{identify, volume_id};
use super::faults::{Step, before};
use super::unix::Dir;
pub use super::unix::{is_system_volume, space};

/// Before Linux 5.8, [`sync_file_system`] succeeds even if writes were lost.
pub fn syncfs_reports_errors() -> bool {
    let system = rustix::system::uname();
    let release = system.release().to_string_lossy();
    let mut numbers = release.split(['.', '-']).map(|number| number.parse().unwrap_or(0u32));
    (numbers.next(), numbers.next()) >= (Some(5), Some(8))
}

/// Writes out all that is pending on the file system, and reports errors since `file` was opened.
pub fn sync_file_system(file: &File) -> io::Result<()> {
    before(Step::Sync)?;
    rustix::fs::syncfs(file)?;
    // Without a journal, ext4 writes its last metadata after it has flushed the disk's cache. And
    // this is the only call of the two that reaches a FUSE driver.
    super::unix::sync_file(file)
}

/// Writes out what any program has left unwritten on the file system of a folder.
pub fn flush_file_system(folder: &Path) -> io::Result<()> {
    match File::open(folder).and_then(|folder| sync_file_system(&folder)) {
        // A file system that is never written may have no sync.
        Err(error) if super::unix::is_unsupported(&error) => Ok(()),
        result => result,
    }
}

/// Asks for huge pages, which spare a buffer a thousand page faults.
pub fn prefer_huge_pages(memory: &memmap2::MmapMut, length: usize) {
    let _ = memory.advise_range(memmap2::Advice::HugePage, 0, length);
}

pub fn rename_exclusive(from: &Dir, old: &OsStr, to: &Dir, new: &OsStr) -> io::Result<()> {
    before(Step::Rename)?;
    Ok(rustix::fs::renameat_with(from, old, to, new, RenameFlags::NOREPLACE)?)
}

/// Asks for a file's room in one stretch, before it is written. Its writes find out if there is none.
pub fn reserve_room(file: &File, length: u64) {
    let _ = rustix::fs::fallocate(file, FallocateFlags::KEEP_SIZE, 0, length);
}

pub fn punch_hole(file: &File, range: &Range<u64>) -> io::Result<()> {
    before(Step::Write)?;
    let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    Ok(rustix::fs::fallocate(file, flags, range.start, range.end - range.start)?)
}

pub fn data_ranges(file: &File, length: u64) -> io::Result<Vec<Range<u64>>> {
    let (mut ranges, mut end) = (Vec::new(), 0);
    while end < length {
        let start = match rustix::fs::seek(file, SeekFrom::Data(end)) {
            Err(rustix::io::Errno::NXIO) => break,
            start => start?,
        };
        end = rustix::fs::seek(file, SeekFrom::Hole(start))?.max(start + 1);
        ranges.push(start.min(length)..end.min(length));
    }
    Ok(ranges)
}
