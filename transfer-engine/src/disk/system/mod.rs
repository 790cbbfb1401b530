//! Every call that not all systems have, each with a portable fallback.

// Tests compile the fallback on Linux too, so that it cannot rot.
#[cfg(any(test, not(target_os = "linux")))]
#[allow(missing_docs, dead_code)]
mod fallback;
#[cfg(target_os = "linux")]
mod linux;

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::Path;

use cap_std::fs::{Dir, DirEntry, Metadata};

#[cfg(not(target_os = "linux"))]
use self::fallback as native;
#[cfg(target_os = "linux")]
use self::linux as native;
pub use self::native::{
    drop_cache, open_direct, prefer_huge_pages, read_cached, start_writeback, sync_file_system,
    syncfs_reports_errors, without_read_ahead,
};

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

/// Makes a file durable.
#[allow(clippy::disallowed_methods)]
pub fn sync_file(file: &File) -> io::Result<()> {
    or_plain_sync(file, file.sync_all())
}

/// Makes a file's bytes durable, though perhaps not its times.
#[allow(clippy::disallowed_methods)]
pub fn sync_data(file: &File) -> io::Result<()> {
    or_plain_sync(file, file.sync_data())
}

/// On macOS the standard library asks for `F_FULLFSYNC`, which SMB shares and some disks refuse.
fn or_plain_sync(_file: &File, result: io::Result<()>) -> io::Result<()> {
    #[cfg(unix)]
    if let Err(error) = &result {
        use rustix::io::Errno;
        let number = Errno::from_io_error(error);
        if is_unsupported(error) || number == Some(Errno::NOTSUP) || number == Some(Errno::NOTTY) {
            return Ok(rustix::fs::fsync(_file)?);
        }
    }
    result
}

/// Makes a folder's entries durable, where folders can be synced.
pub fn sync_folder(folder: &Dir) -> io::Result<()> {
    if cfg!(windows) {
        return Ok(());
    }
    match sync_file(&folder.open(".")?.into_std()) {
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
    if let Ok(status) = rustix::fs::fstatvfs(_folder)
        // ramfs and many FUSE drivers keep no count, and say that they have no blocks at all.
        && status.f_blocks > 0
    {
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

/// Whether two handles are known to be of one file.
pub fn are_one_file(_a: &File, _b: &File) -> bool {
    #[cfg(unix)]
    if let (Ok(a), Ok(b)) = (rustix::fs::fstat(_a), rustix::fs::fstat(_b)) {
        return (a.st_dev, a.st_ino) == (b.st_dev, b.st_ino);
    }
    false
}

/// Whether two paths are known to be on one file system.
pub fn are_on_one_file_system(_a: &Path, _b: &Path) -> bool {
    #[cfg(unix)]
    if let (Ok(a), Ok(b)) = (rustix::fs::stat(_a), rustix::fs::stat(_b)) {
        return a.st_dev == b.st_dev;
    }
    false
}

/// Whether a path without links is the top of a file system.
pub fn is_top_of_volume(path: &Path) -> bool {
    path.parent().is_none_or(|parent| cfg!(unix) && !are_on_one_file_system(path, parent))
}

/// Whether the driver or the server behind an open folder is gone.
pub fn has_lost_its_driver(_folder: &Dir) -> bool {
    #[cfg(unix)]
    if let Err(error) = rustix::fs::fstatvfs(_folder) {
        use rustix::io::Errno;
        return matches!(error, Errno::NOTCONN | Errno::NODEV | Errno::NXIO | Errno::STALE);
    }
    false
}

/// The inode number that a folder gives with a name, which takes no look at the file; or 0.
pub fn listed_inode(_entry: &DirEntry) -> u64 {
    #[cfg(unix)]
    return rustix::fs::DirEntryExt::ino(_entry);
    #[cfg(not(unix))]
    0
}

/// How many files this process may have open, if there is a limit.
pub fn open_file_limit() -> Option<u64> {
    #[cfg(unix)]
    return rustix::process::getrlimit(rustix::process::Resource::Nofile).current;
    #[cfg(not(unix))]
    None
}

/// How long a file this process may write, if there is a limit. To exceed it is fatal.
pub fn file_length_limit() -> Option<u64> {
    #[cfg(unix)]
    return rustix::process::getrlimit(rustix::process::Resource::Fsize).current;
    #[cfg(not(unix))]
    None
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

/// Whether symbolic links lead to each other without end.
pub fn is_link_loop(error: &io::Error) -> bool {
    #[cfg(unix)]
    return error.raw_os_error() == Some(rustix::io::Errno::LOOP.raw_os_error());
    // ERROR_CANT_RESOLVE_FILENAME
    #[cfg(not(unix))]
    return error.raw_os_error() == Some(1921);
}
