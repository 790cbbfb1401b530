//! Every call that not all systems have, each with a portable fallback.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::ops::Range;

use cap_std::fs::{Dir, Metadata};

/// How much a file system can still take.
#[derive(Debug, Clone, Copy)]
pub struct Space {
    /// The bytes that this user may still write.
    pub free: u64,
    /// The unit in which files take space.
    pub cluster: u64,
}

/// Reads at an offset until `buffer` is full or the file ends, and returns the length read.
pub fn read_at(file: &File, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
    let mut filled = 0;
    while filled < buffer.len() {
        let (rest, at) = (&mut buffer[filled..], offset + filled as u64);
        #[cfg(unix)]
        let result = std::os::unix::fs::FileExt::read_at(file, rest, at);
        #[cfg(windows)]
        let result = std::os::windows::fs::FileExt::seek_read(file, rest, at);
        match result {
            Ok(0) => break,
            Ok(length) => filled += length,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(filled)
}

/// Writes all of `data` at an offset.
pub fn write_at(file: &File, offset: u64, data: &[u8]) -> io::Result<()> {
    #[cfg(unix)]
    return std::os::unix::fs::FileExt::write_all_at(file, data, offset);
    #[cfg(windows)]
    {
        let mut done = 0;
        while done < data.len() {
            let at = offset + done as u64;
            match std::os::windows::fs::FileExt::seek_write(file, &data[done..], at)? {
                0 => return Err(io::ErrorKind::WriteZero.into()),
                length => done += length,
            }
        }
        Ok(())
    }
}

/// Makes a folder's entries durable, where folders can be synced.
pub fn sync_folder(folder: &Dir) -> io::Result<()> {
    if cfg!(windows) {
        return Ok(());
    }
    match folder.open(".")?.sync_all() {
        Err(error) if is_unsupported(&error) => Ok(()),
        result => result,
    }
}

/// Renames, and fails with `AlreadyExists` rather than replace anything. Where the system cannot
/// promise that, only the caller's own lock guards the moment between the look and the rename.
pub fn rename_new(from: &Dir, old: &OsStr, to: &Dir, new: &OsStr) -> io::Result<()> {
    match native::rename_exclusive(from, old, to, new) {
        Err(error) if is_unsupported(&error) => match super::if_found(to.symlink_metadata(new))? {
            Some(_) => Err(io::ErrorKind::AlreadyExists.into()),
            None => from.rename(old, to, new),
        },
        result => result,
    }
}

/// Makes a range read as zeros, and frees its space if the file system has holes.
pub fn clear(file: &File, range: Range<u64>) -> io::Result<()> {
    if native::punch_hole(file, &range).is_ok() {
        return Ok(());
    }
    let zeros = vec![0; 1 << 20];
    crate::ranges::cut(range, zeros.len() as u64)
        .try_for_each(|part| write_at(file, part.start, &zeros[..(part.end - part.start) as usize]))
}

/// The parts of a file that are not holes. Where that cannot be told, it is the whole file.
pub fn data_ranges(file: &File, length: u64) -> Vec<Range<u64>> {
    native::data_ranges(file, length).unwrap_or_else(|_| std::iter::once(0..length).collect())
}

/// Whether the error says that the file system lacks the feature.
pub fn is_unsupported(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::Unsupported | io::ErrorKind::InvalidInput)
}

/// Whether the error says that the file system has no lock service, as NFS may not.
pub fn has_no_locks(_error: &io::Error) -> bool {
    #[cfg(unix)]
    return rustix::io::Errno::from_io_error(_error) == Some(rustix::io::Errno::NOLCK);
    #[cfg(not(unix))]
    false
}

/// Whether the error says that the disk, or the user's share of it, is full.
pub fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

/// The free space under `folder`, if the system tells.
pub fn space(_folder: &Dir) -> Option<Space> {
    #[cfg(unix)]
    if let Ok(status) = rustix::fs::fstatvfs(_folder) {
        let cluster = status.f_frsize.max(512);
        return Some(Space { free: status.f_bavail.saturating_mul(cluster), cluster });
    }
    None
}

/// The bytes that a file really takes.
pub fn allocated(metadata: &Metadata) -> u64 {
    #[cfg(unix)]
    return cap_std::fs::MetadataExt::blocks(metadata) * 512;
    #[cfg(not(unix))]
    return metadata.len();
}

/// Whether two paths on one file system are hard links to one file.
pub fn are_links_to_one_file(_a: &Metadata, _b: &Metadata) -> bool {
    #[cfg(unix)]
    {
        use cap_std::fs::MetadataExt;
        _a.dev() == _b.dev() && _a.ino() == _b.ino() && _a.nlink() > 1
    }
    #[cfg(not(unix))]
    false
}

/// The inode number and the time of the last change of any kind, or zeros.
pub fn inode_and_change_time(_metadata: &Metadata) -> (u64, i64) {
    #[cfg(unix)]
    {
        use cap_std::fs::MetadataExt;
        let nanoseconds = _metadata.ctime().wrapping_mul(1_000_000_000);
        (_metadata.ino(), nanoseconds.wrapping_add(_metadata.ctime_nsec()))
    }
    #[cfg(not(unix))]
    (0, 0)
}

pub use native::{
    prefer_huge_pages, read_cached, serial_number, start_writeback, sync_file_system,
    syncs_as_a_whole,
};

#[cfg(target_os = "linux")]
mod native {
    use std::path::Path;

    use rustix::fs::{Advice, FallocateFlags, RenameFlags, SeekFrom};

    use super::*;

    /// Whether one [`sync_file_system`] makes every file durable. On FUSE and network file systems
    /// it can return before the data is safe, so only known local ones count.
    pub fn syncs_as_a_whole(file: &File) -> bool {
        const EXT4: u32 = 0xEF53;
        const XFS: u32 = 0x5846_5342;
        const BTRFS: u32 = 0x9123_683E;
        const F2FS: u32 = 0xF2F5_2010;
        const TMPFS: u32 = 0x0102_1994;
        const OVERLAY: u32 = 0x794C_7630;
        rustix::fs::fstatfs(file)
            .is_ok_and(|fs| matches!(fs.f_type as u32, EXT4 | XFS | BTRFS | F2FS | TMPFS | OVERLAY))
    }

    /// Writes out all that is pending on the file system, and reports errors since `file` was opened.
    pub fn sync_file_system(file: &File) -> io::Result<()> {
        rustix::fs::syncfs(file)?;
        // Without a journal, ext4 writes its last metadata after it has flushed the disk's cache.
        file.sync_all()
    }

    /// Has the disk start on what was written before `end`, so that the final sync finds little to
    /// do. What the disk has already leaves the cache, where it would only push out other files.
    pub fn start_writeback(file: &File, end: u64) {
        let _ = rustix::fs::fadvise(file, 0, std::num::NonZeroU64::new(end), Advice::DontNeed);
    }

    /// Fills `buffer` if that needs no disk. Returns whether it did.
    pub fn read_cached(file: &File, offset: u64, buffer: &mut [u8]) -> bool {
        let (length, flags) = (buffer.len(), rustix::io::ReadWriteFlags::NOWAIT);
        rustix::io::preadv2(file, &mut [io::IoSliceMut::new(buffer)], offset, flags) == Ok(length)
    }

    /// Asks for huge pages, which spare a buffer a thousand page faults.
    pub fn prefer_huge_pages(memory: &memmap2::MmapMut, length: usize) {
        let _ = memory.advise_range(memmap2::Advice::HugePage, 0, length);
    }

    /// The serial number of the disk under `folder`, without spaces.
    pub fn serial_number(folder: &Dir) -> Option<String> {
        let device = rustix::fs::fstat(folder).ok()?.st_dev;
        let number = format!("{}:{}", rustix::fs::major(device), rustix::fs::minor(device));
        serial_in(Path::new("/sys/dev/block"), Path::new("/run/udev/data"), &number)
    }

    pub(super) fn serial_in(sysfs: &Path, udev: &Path, number: &str) -> Option<String> {
        let text = |path: &Path| std::fs::read_to_string(path).ok();
        let from_udev = text(&udev.join(format!("b{number}"))).and_then(|facts| {
            facts.lines().find_map(|line| Some(line.strip_prefix("E:ID_SERIAL_SHORT=")?.to_owned()))
        });
        // A partition's folder lies inside its disk's.
        let places = ["serial", "device/serial", "../serial", "../device/serial"];
        let from_sysfs = places.iter().filter_map(|place| text(&sysfs.join(number).join(place)));
        let mut serials = from_udev.into_iter().chain(from_sysfs).map(|mut serial| {
            serial.retain(|c| c.is_ascii_graphic());
            serial
        });
        serials.find(|serial| !serial.is_empty())
    }

    pub fn rename_exclusive(from: &Dir, old: &OsStr, to: &Dir, new: &OsStr) -> io::Result<()> {
        Ok(rustix::fs::renameat_with(from, old, to, new, RenameFlags::NOREPLACE)?)
    }

    pub fn punch_hole(file: &File, range: &Range<u64>) -> io::Result<()> {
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
}

// Tests compile the fallback on Linux too, so that it cannot rot.
#[cfg(any(test, not(target_os = "linux")))]
#[allow(missing_docs, dead_code)]
mod fallback {
    use super::*;

    pub fn syncs_as_a_whole(_: &File) -> bool {
        false
    }

    pub fn sync_file_system(_: &File) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn start_writeback(_: &File, _: u64) {}

    pub fn read_cached(_: &File, _: u64, _: &mut [u8]) -> bool {
        false
    }

    pub fn prefer_huge_pages(_: &memmap2::MmapMut, _: usize) {}

    pub fn serial_number(_: &Dir) -> Option<String> {
        None
    }

    pub fn rename_exclusive(_: &Dir, _: &OsStr, _: &Dir, _: &OsStr) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn punch_hole(_: &File, _: &Range<u64>) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn data_ranges(_: &File, _: u64) -> io::Result<Vec<Range<u64>>> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

#[cfg(not(target_os = "linux"))]
use fallback as native;

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::fs;

    #[test]
    fn a_partition_has_its_disks_serial_number() {
        let root = tempfile::tempdir().unwrap();
        let root = root.path();
        fs::create_dir_all(root.join("disk/part")).unwrap();
        std::os::unix::fs::symlink(root.join("disk/part"), root.join("8:1")).unwrap();
        assert_eq!(super::native::serial_in(root, root, "8:1"), None);

        fs::write(root.join("disk/serial"), "  WD 123\n").unwrap();
        assert_eq!(super::native::serial_in(root, root, "8:1").unwrap(), "WD123");
        fs::write(root.join("b8:1"), "E:ID_BUS=ata\nE:ID_SERIAL_SHORT=ZA9\n").unwrap();
        assert_eq!(super::native::serial_in(root, root, "8:1").unwrap(), "ZA9");
    }
}
