//! Locks that only drivelift heeds. The standard library's would bar every reader of a file, and
//! cannot be had on a folder.

use std::fs::{File, TryLockError};
use std::io;
use std::os::windows::io::{AsRawHandle, FromRawHandle, OwnedHandle};

use windows_sys::Win32::Foundation::{
    ERROR_ACCESS_DENIED, ERROR_ALREADY_EXISTS, ERROR_LOCK_VIOLATION,
};
use windows_sys::Win32::Storage::FileSystem::{
    LOCKFILE_EXCLUSIVE_LOCK, LOCKFILE_FAIL_IMMEDIATELY, LockFileEx,
};
use windows_sys::Win32::System::IO::OVERLAPPED;
use windows_sys::Win32::System::Threading::CreateMutexW;

use super::dir::Dir;
use super::errors::{checked, code_of};
use super::path::wide;

/// It holds a folder's lock until it is dropped.
#[derive(Debug)]
pub struct FolderLock {
    _name: OwnedHandle,
}

/// Takes a lock that only other calls of this function heed, and writes nothing for it. The lock
/// is a named object of this machine, which exists for as long as its maker holds it.
pub fn lock_folder(folder: &Dir) -> Result<FolderLock, TryLockError> {
    let found = folder.metadata().map_err(TryLockError::Error)?;
    // The root of a FAT volume has no number, and on some file servers nothing has.
    let id = match found.inode {
        0 => manifest_core::Md5::of(folder.path.as_os_str().as_encoded_bytes()).to_string(),
        inode => format!("{inode:X}"),
    };
    let name = format!(r"Global\drivelift-{:X}-{id}", found.volume);
    let name = wide(name.as_ref()).map_err(TryLockError::Error)?;
    // SAFETY: the name ends in a zero, and outlives the call.
    let handle = unsafe { CreateMutexW(std::ptr::null(), 0, name.as_ptr()) };
    let status = io::Error::last_os_error();
    if handle.is_null() {
        // Another user's object cannot even be opened.
        let is_held = code_of(&status) == ERROR_ACCESS_DENIED;
        return Err(if is_held { TryLockError::WouldBlock } else { TryLockError::Error(status) });
    }
    // SAFETY: the handle is new, and nothing else owns it.
    let lock = FolderLock { _name: unsafe { OwnedHandle::from_raw_handle(handle) } };
    if code_of(&status) == ERROR_ALREADY_EXISTS { Err(TryLockError::WouldBlock) } else { Ok(lock) }
}

/// Whether another handle holds the file's lock. If not, this one now does. The lock keeps nobody
/// from reading or writing, since it is on one byte far past the file's end.
pub fn is_locked_elsewhere(file: &File) -> bool {
    let mut place = OVERLAPPED::default();
    place.Anonymous.Anonymous.OffsetHigh = 1 << 30;
    let flags = LOCKFILE_EXCLUSIVE_LOCK | LOCKFILE_FAIL_IMMEDIATELY;
    // SAFETY: the call does not wait, so it is done with `place` on return.
    let result = checked(unsafe { LockFileEx(file.as_raw_handle(), flags, 0, 1, 0, &mut place) });
    result.is_err_and(|error| code_of(&error) == ERROR_LOCK_VIOLATION)
}
