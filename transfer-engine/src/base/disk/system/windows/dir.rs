//! A folder, known by its exact path.
//!
//! Windows renames, deletes and lists by path, and an open folder can keep its parents from being
//! renamed or deleted. So only the root is held open, to notice that its disk has gone. Each name
//! is looked at before it is entered, but a link that another program swaps in just after that
//! look would be followed.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io;
use std::os::windows::fs::OpenOptionsExt;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use manifest_core::{FileTime, Owner};
use windows_sys::Win32::Foundation::{
    ERROR_ACCESS_DENIED, ERROR_BAD_NETPATH, ERROR_DEV_NOT_EXIST, ERROR_DEVICE_NOT_CONNECTED,
    ERROR_DEVICE_REMOVED, ERROR_FILE_INVALID, ERROR_NETNAME_DELETED, ERROR_NO_SUCH_DEVICE,
    ERROR_NOT_READY, ERROR_SHARING_VIOLATION,
};
use windows_sys::Win32::Storage::FileSystem::{
    FILE_ADD_FILE, FILE_ADD_SUBDIRECTORY, FILE_FLAG_BACKUP_SEMANTICS, FILE_FLAG_OPEN_REPARSE_POINT,
    FILE_WRITE_ATTRIBUTES, MOVEFILE_REPLACE_EXISTING, MOVEFILE_WRITE_THROUGH, MoveFileExW,
};

use super::errors::{checked, code_of, is_unsupported};
use super::file::{is_stub, listed_metadata, sync_file, type_of};
use super::path::{exact_path, wide};
use crate::base::disk::system::types::{Access, FileType, Metadata};

/// A folder that has been seen to be one.
#[derive(Debug)]
pub struct Dir {
    pub(super) path: PathBuf,
    pub(super) root: Arc<File>,
}

impl Dir {
    /// Opens any folder, following the links in its path.
    pub fn open_root(path: &Path) -> io::Result<Self> {
        let path = exact_path(&std::path::absolute(path)?);
        let root = open_for_asking(&path, 0)?;
        if !root.metadata()?.is_dir() {
            return Err(io::ErrorKind::NotADirectory.into());
        }
        Ok(Self { path, root: Arc::new(root) })
    }

    /// Another handle of this folder.
    pub fn try_clone(&self) -> io::Result<Self> {
        Ok(Self { path: self.path.clone(), root: self.root.clone() })
    }

    /// Opens a folder inside. A link is refused.
    pub fn open_dir(&self, name: impl AsRef<Path>) -> io::Result<Self> {
        let path = self.join(name)?;
        self.require_folder(&path)?;
        Ok(Self { path, root: self.root.clone() })
    }

    /// Opens a file inside. A link is refused.
    pub fn open(&self, name: impl AsRef<Path>, access: Access) -> io::Result<File> {
        let path = self.join(name)?;
        let mut options = File::options();
        options.read(true).write(access != Access::Read).create_new(access == Access::Create);
        let file = match options.custom_flags(FILE_FLAG_OPEN_REPARSE_POINT).open(&path) {
            // That is how Windows refuses to make a file over a folder.
            Err(error) if access == Access::Create && path.symlink_metadata().is_ok() => {
                return Err(io::Error::new(io::ErrorKind::AlreadyExists, error));
            }
            opened => self.unless_unplugged(opened)?,
        };
        let found = file.metadata()?;
        if found.is_symlink() {
            return Err(io::Error::new(io::ErrorKind::InvalidInput, "it is a link"));
        }
        // The flag that stops at a link also stops at the stub of a deduplicated or cloud file,
        // which would read as zeros.
        if access != Access::Create && is_stub(&found) {
            return options.custom_flags(0).open(&path);
        }
        Ok(file)
    }

    /// Creates a file, which gets its folder's permissions. It fails if anything has the name.
    pub fn create_file(&self, name: &OsStr, _bits: u32) -> io::Result<File> {
        self.open(name, Access::Create)
    }

    /// Makes a folder, which gets its parent's permissions.
    pub fn create_dir_with(&self, name: &OsStr, _bits: u32) -> io::Result<()> {
        self.create_dir(name)
    }

    /// Makes no link: that takes a special right, and to know whether the target is a folder.
    pub fn create_link(&self, _name: &OsStr, _target: &str) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// What a symbolic link says, with `/` between its segments.
    pub fn read_link(&self, name: &OsStr) -> io::Result<OsString> {
        Ok(fs::read_link(self.join(name)?)?.to_string_lossy().replace('\\', "/").into())
    }

    /// Sets the time of a folder, or of a link itself.
    pub fn set_modified_of(&self, name: &OsStr, time: FileTime) -> io::Result<()> {
        let mut options = File::options();
        options.access_mode(FILE_WRITE_ATTRIBUTES);
        options.custom_flags(FILE_FLAG_BACKUP_SEMANTICS | FILE_FLAG_OPEN_REPARSE_POINT);
        options
            .open(self.join(name)?)?
            .set_modified(time.to_system().ok_or(io::ErrorKind::InvalidInput)?)
    }

    /// Sets no owner, since Windows has no such numbers.
    pub fn set_owner_of(&self, _name: &OsStr, _owner: Owner) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Sets the folder's own permissions, of which Windows has none in this form.
    pub fn set_mode(&self, _bits: u32) -> io::Result<()> {
        Ok(())
    }

    /// The entries, in the file system's order.
    pub fn entries(&self) -> io::Result<impl Iterator<Item = io::Result<DirEntry>> + use<>> {
        Ok(self.unless_unplugged(fs::read_dir(&self.path))?.map(|entry| entry.map(DirEntry)))
    }

    /// The folder's own metadata.
    pub fn metadata(&self) -> io::Result<Metadata> {
        Metadata::of(&self.unless_unplugged(open_for_asking(&self.path, 0))?)
    }

    /// What has this name, without following a link.
    pub fn symlink_metadata(&self, name: impl AsRef<Path>) -> io::Result<Metadata> {
        let path = self.join(name)?;
        self.unless_unplugged(match open_for_asking(&path, FILE_FLAG_OPEN_REPARSE_POINT) {
            Ok(file) => Metadata::of(&file),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Err(error),
            // The folder tells something even of a file that nobody may open.
            Err(_) => path.symlink_metadata().map(|found| listed_metadata(&found)),
        })
    }

    /// Makes a folder inside.
    pub fn create_dir(&self, name: impl AsRef<Path>) -> io::Result<()> {
        self.unless_unplugged(fs::create_dir(self.join(name)?))
    }

    /// Deletes a file or a link.
    pub fn remove_file(&self, name: impl AsRef<Path>) -> io::Result<()> {
        let path = self.join(name)?;
        self.unless_unplugged(patiently(|| fs::remove_file(&path)))
    }

    /// Deletes an empty folder.
    pub fn remove_dir(&self, name: impl AsRef<Path>) -> io::Result<()> {
        // The call would take a junction for an empty folder.
        fs::remove_dir(self.open_dir(name)?.path)
    }

    /// Deletes a folder with all that is in it.
    pub fn remove_dir_all(&self, name: impl AsRef<Path>) -> io::Result<()> {
        self.unless_unplugged(fs::remove_dir_all(self.join(name)?))
    }

    /// Renames, and replaces any file of the new name.
    pub fn rename(
        &self,
        old: impl AsRef<Path>,
        to: &Self,
        new: impl AsRef<Path>,
    ) -> io::Result<()> {
        let (old, new) = (self.join(old)?, to.join(new)?);
        self.unless_unplugged(patiently(|| {
            match move_file(&old, &new, MOVEFILE_REPLACE_EXISTING) {
                // The standard library can replace a file that is open, though only on NTFS.
                Err(error) if code_of(&error) == ERROR_ACCESS_DENIED => fs::rename(&old, &new),
                result => result,
            }
        }))
    }

    /// Gives a file a second name.
    pub fn hard_link(
        &self,
        old: impl AsRef<Path>,
        to: &Self,
        new: impl AsRef<Path>,
    ) -> io::Result<()> {
        fs::hard_link(self.join(old)?, to.join(new)?)
    }

    /// The path of something inside. Only plain names are taken, and no link on the way.
    fn join(&self, inside: impl AsRef<Path>) -> io::Result<PathBuf> {
        let mut path = self.path.clone();
        for (depth, part) in inside.as_ref().components().enumerate() {
            if depth > 0 {
                self.require_folder(&path)?;
            }
            match part {
                // After a colon comes the name of a stream, which is hidden within another file.
                Component::Normal(name) if !name.as_encoded_bytes().contains(&b':') => {
                    path.push(name);
                }
                _ => return Err(io::ErrorKind::InvalidFilename.into()),
            }
        }
        if path == self.path { Err(io::ErrorKind::InvalidFilename.into()) } else { Ok(path) }
    }

    fn require_folder(&self, path: &Path) -> io::Result<()> {
        let found = self.unless_unplugged(path.symlink_metadata())?;
        if found.is_dir() { Ok(()) } else { Err(io::ErrorKind::NotADirectory.into()) }
    }

    /// When a disk is unplugged its letter goes too, and all its files would seem to be deleted.
    fn unless_unplugged<T>(&self, result: io::Result<T>) -> io::Result<T> {
        if result.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::NotFound)
            && has_lost_its_driver(self)
        {
            return Err(io::Error::other("its disk is unplugged, or no longer answers"));
        }
        result
    }
}

/// A name in a folder.
#[derive(Debug)]
pub struct DirEntry(fs::DirEntry);

impl DirEntry {
    /// The name alone.
    pub fn file_name(&self) -> OsString {
        self.0.file_name()
    }

    /// What it stands for. That takes no look at the file.
    pub fn file_type(&self) -> io::Result<FileType> {
        self.0.file_type().map(type_of)
    }

    /// The inode number that the folder gives with the name. Here it gives none.
    pub fn inode(&self) -> u64 {
        0
    }
}

pub fn rename_exclusive(from: &Dir, old: &OsStr, to: &Dir, new: &OsStr) -> io::Result<()> {
    let (old, new) = (from.join(old)?, to.join(new)?);
    from.unless_unplugged(patiently(|| move_file(&old, &new, 0)))
}

/// Makes a folder's entries durable, where folders can be synced.
pub fn sync_folder(folder: &Dir) -> io::Result<()> {
    // A sync needs one of these rights. Whoever has neither has not changed the folder.
    for right in [FILE_ADD_FILE, FILE_ADD_SUBDIRECTORY] {
        let mut options = File::options();
        options.access_mode(right).custom_flags(FILE_FLAG_BACKUP_SEMANTICS);
        match options.open(&folder.path).and_then(|handle| sync_file(&handle)) {
            Err(error) if code_of(&error) == ERROR_ACCESS_DENIED => {}
            Err(error) if is_unsupported(&error) => break,
            result => return folder.unless_unplugged(result),
        }
    }
    Ok(())
}

/// Opens a file or a folder with no right to its bytes, which nobody's own use of it forbids.
pub(super) fn open_for_asking(path: &Path, flags: u32) -> io::Result<File> {
    File::options().access_mode(0).custom_flags(flags | FILE_FLAG_BACKUP_SEMANTICS).open(path)
}

/// Returns only once the new name is on the disk.
fn move_file(old: &Path, new: &Path, flags: u32) -> io::Result<()> {
    let (old, new) = (wide(old)?, wide(new)?);
    // SAFETY: both texts end in a zero, and outlive the call.
    checked(unsafe { MoveFileExW(old.as_ptr(), new.as_ptr(), flags | MOVEFILE_WRITE_THROUGH) })
}

/// Tries for two seconds, since virus scanners and indexers hold each new file for a moment.
fn patiently(mut change: impl FnMut() -> io::Result<()>) -> io::Result<()> {
    for doublings in 0..11 {
        match change() {
            Err(error)
                if matches!(code_of(&error), ERROR_SHARING_VIOLATION | ERROR_ACCESS_DENIED) =>
            {
                std::thread::sleep(Duration::from_millis(1 << doublings));
            }
            result => return result,
        }
    }
    change()
}

/// Whether the disk or the server behind an open folder is gone.
pub fn has_lost_its_driver(folder: &Dir) -> bool {
    let Err(error) = folder.root.metadata() else { return false };
    matches!(
        code_of(&error),
        ERROR_BAD_NETPATH
            | ERROR_DEV_NOT_EXIST
            | ERROR_DEVICE_NOT_CONNECTED
            | ERROR_DEVICE_REMOVED
            | ERROR_FILE_INVALID
            | ERROR_NETNAME_DELETED
            | ERROR_NO_SUCH_DEVICE
            | ERROR_NOT_READY
    )
}
