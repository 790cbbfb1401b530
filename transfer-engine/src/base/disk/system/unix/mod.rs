//! The calls that every Unix has.

mod dir;

use std::fs::{File, TryLockError};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};

pub use self::dir::{Dir, DirEntry};
use super::faults::{Step, before};

/// The absolute path of something that exists, without links.
pub fn real_path(path: impl AsRef<Path>) -> io::Result<PathBuf> {
    path.as_ref().canonicalize()
}

/// A [`real_path`] in the form that the system takes at any length. Here that is the same.
pub fn exact_path(path: &Path) -> PathBuf {
    path.to_owned()
}

pub fn read_some_at(file: &File, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
    before(Step::Read)?;
    file.read_at(buffer, offset)
}

/// Writes all of `data` at an offset. What it skips becomes a hole, if the file system has those.
pub fn write_at(file: &File, offset: u64, data: &[u8]) -> io::Result<()> {
    before(Step::Write)?;
    file.write_all_at(data, offset)
}

/// Cuts a file short, or lengthens it by a hole, if the file system has those.
pub fn set_length(file: &File, length: u64) -> io::Result<()> {
    before(Step::Write)?;
    file.set_len(length)
}

/// Sets a file's permissions.
pub fn set_mode(file: &File, bits: u32) -> io::Result<()> {
    file.set_permissions(std::os::unix::fs::PermissionsExt::from_mode(bits))
}

/// Gives a file to a group, and with a `uid` to a user too.
pub fn set_owner(file: &File, uid: Option<u32>, gid: u32) -> io::Result<()> {
    std::os::unix::fs::fchown(file, uid, Some(gid))
}

/// What the file at a path has beyond its attributes. A link is not followed.
#[cfg(any(target_os = "linux", target_os = "macos"))]
pub fn extras_of(path: &Path) -> super::types::Extras {
    let (mut extras, mut names) = (super::types::Extras::default(), [0u8; 4096]);
    let length = rustix::fs::llistxattr(path, &mut names[..]).unwrap_or_else(|error| {
        extras.has_attributes = error == Errno::RANGE;
        0
    });
    for name in names[..length].split(|&byte| byte == 0) {
        match name {
            b"" | b"security.selinux" => {}
            b"system.posix_acl_access" | b"system.posix_acl_default" => {
                extras.has_access_list = true
            }
            _ => extras.has_attributes = true,
        }
    }
    extras
}

/// Makes sure that closing a written file will not change its time. Here it never does.
pub fn settle_time(_: &File) {}

/// A handle whose reads come from the disk, once the file has been given to `drop_cache`.
pub fn past_the_cache(file: File) -> io::Result<File> {
    Ok(file)
}

/// Makes a file durable.
#[allow(clippy::disallowed_methods)]
pub fn sync_file(file: &File) -> io::Result<()> {
    before(Step::Sync)?;
    or_plain_sync(file, file.sync_all())
}

/// Makes a file's bytes durable, though perhaps not its times.
#[allow(clippy::disallowed_methods)]
pub fn sync_data(file: &File) -> io::Result<()> {
    before(Step::Sync)?;
    or_plain_sync(file, file.sync_data())
}

/// On macOS the standard library asks for `F_FULLFSYNC`, which SMB shares and some disks refuse.
fn or_plain_sync(file: &File, result: io::Result<()>) -> io::Result<()> {
    if let Err(error) = &result {
        let number = Errno::from_io_error(error);
        if is_unsupported(error) || number == Some(Errno::NOTSUP) || number == Some(Errno::NOTTY) {
            return Ok(rustix::fs::fsync(file)?);
        }
    }
    result
}

/// Makes a folder's entries durable, where folders can be synced.
pub fn sync_folder(folder: &Dir) -> io::Result<()> {
    match sync_file(&folder.open_itself()?) {
        Err(error) if is_unsupported(&error) => Ok(()),
        result => result,
    }
}

/// It holds a folder's lock until it is dropped.
#[derive(Debug)]
pub struct FolderLock {
    _folder: super::types::HeldLock,
}

/// Takes a lock that only other calls of this function heed, and writes nothing for it.
pub fn lock_folder(folder: &Dir) -> Result<FolderLock, TryLockError> {
    let folder = folder.open_itself().map_err(TryLockError::Error)?;
    folder.try_lock()?;
    Ok(FolderLock { _folder: super::types::HeldLock(folder) })
}

/// Whether another handle holds the file's lock. If not, this one now does. The lock keeps nobody
/// from reading or writing.
pub fn is_locked_elsewhere(file: &File) -> bool {
    matches!(file.try_lock(), Err(TryLockError::WouldBlock))
}

/// Whether the error says that the file system lacks the feature.
pub fn is_unsupported(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::Unsupported | io::ErrorKind::InvalidInput)
}

/// Whether the error says that the file system has no lock service, as NFS may not.
pub fn has_no_locks(error: &io::Error) -> bool {
    Errno::from_io_error(error) == Some(Errno::NOLCK)
}

/// Whether symbolic links lead to each other without end.
pub fn is_link_loop(error: &io::Error) -> bool {
    Errno::from_io_error(error) == Some(Errno::LOOP)
}

/// The free space under `folder`, if the system tells.
#[cfg(not(target_os = "macos"))]
pub fn space(folder: &Dir) -> Option<super::types::Space> {
    let status = rustix::fs::fstatvfs(folder).ok()?;
    let cluster = status.f_frsize.max(512);
    let space = super::types::Space { free: status.f_bavail.saturating_mul(cluster), cluster };
    // ramfs and many FUSE drivers keep no count, and say that they have no blocks at all.
    if status.f_blocks > 0 { Some(space) } else { None }
}

/// Whether two paths are known to be on one file system.
pub fn are_on_one_file_system(a: &Path, b: &Path) -> bool {
    match (rustix::fs::stat(a), rustix::fs::stat(b)) {
        (Ok(a), Ok(b)) => a.st_dev == b.st_dev,
        _ => false,
    }
}

pub fn is_system_volume(path: &Path) -> bool {
    are_on_one_file_system(path, Path::new("/"))
}

/// Whether the driver or the server behind an open folder is gone.
pub fn has_lost_its_driver(folder: &Dir) -> bool {
    let error = rustix::fs::fstatvfs(folder).err();
    matches!(error, Some(Errno::NOTCONN | Errno::NODEV | Errno::NXIO | Errno::STALE))
}

/// How many files this process may have open, if there is a limit.
pub fn open_file_limit() -> Option<u64> {
    getrlimit(Resource::Nofile).current
}

/// How long a file this process may write, if there is a limit. To exceed it is fatal.
pub fn file_length_limit() -> Option<u64> {
    getrlimit(Resource::Fsize).current
}
