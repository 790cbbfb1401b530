//! An open folder. Each call starts from its handle, so no path can lead out of it.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;
use std::time::UNIX_EPOCH;

use cap_fs_ext::{DirExt, FollowSymlinks, OpenOptionsFollowExt, OpenOptionsSyncExt};
use cap_std::fs::{DirBuilder, DirBuilderExt, MetadataExt, OpenOptions, OpenOptionsExt};
use manifest_core::{FileTime, Owner};
use rustix::fs::{AtFlags, Gid, Timespec, Timestamps, UTIME_NOW, Uid};

use crate::base::disk::system::faults::{Step, before};
use crate::base::disk::system::types::{Access, FileType, Metadata};

/// An open folder.
#[derive(Debug)]
pub struct Dir(cap_std::fs::Dir);

impl Dir {
    /// Opens any folder, following the links in its path.
    pub fn open_root(path: &Path) -> io::Result<Self> {
        cap_std::fs::Dir::open_ambient_dir(path, cap_std::ambient_authority()).map(Self)
    }

    /// Another handle of this folder.
    pub fn try_clone(&self) -> io::Result<Self> {
        self.0.try_clone().map(Self)
    }

    /// Opens a folder inside. A link is refused.
    pub fn open_dir(&self, name: impl AsRef<Path>) -> io::Result<Self> {
        self.0.open_dir_nofollow(name).map(Self)
    }

    /// Opens a file inside. A link is refused, and a pipe does not block.
    pub fn open(&self, name: impl AsRef<Path>, access: Access) -> io::Result<File> {
        let mut options = OpenOptions::new();
        options.read(true).write(access != Access::Read);
        if access == Access::Create {
            before(Step::Create)?;
            options.create_new(true);
        } else {
            options.follow(FollowSymlinks::No).nonblock(true);
        }
        Ok(self.0.open_with(name, &options)?.into_std())
    }

    /// Creates a file that has at most these permissions. It fails if anything has the name.
    pub fn create_file(&self, name: &OsStr, bits: u32) -> io::Result<File> {
        before(Step::Create)?;
        let mut options = OpenOptions::new();
        options.read(true).write(true).create_new(true).mode(bits);
        Ok(self.0.open_with(name, &options)?.into_std())
    }

    /// Makes a folder that has at most these permissions.
    pub fn create_dir_with(&self, name: &OsStr, bits: u32) -> io::Result<()> {
        before(Step::Create)?;
        self.0.create_dir_with(name, DirBuilder::new().mode(bits))
    }

    /// Makes a symbolic link. It fails if anything has the name.
    pub fn create_link(&self, name: &OsStr, target: &str) -> io::Result<()> {
        before(Step::Create)?;
        self.0.symlink_contents(target, name)
    }

    /// What a symbolic link says.
    pub fn read_link(&self, name: &OsStr) -> io::Result<OsString> {
        Ok(self.0.read_link_contents(name)?.into())
    }

    /// Sets the time of a folder, or of a link itself. `name` must be one segment.
    pub fn set_modified_of(&self, name: &OsStr, FileTime(time): FileTime) -> io::Result<()> {
        const SECOND: i128 = 1_000_000_000;
        before(Step::Write)?;
        let tv_sec = time.div_euclid(SECOND).try_into().map_err(|_| io::ErrorKind::InvalidInput)?;
        let times = Timestamps {
            last_access: Timespec { tv_sec: 0, tv_nsec: UTIME_NOW },
            last_modification: Timespec { tv_sec, tv_nsec: time.rem_euclid(SECOND) as _ },
        };
        Ok(rustix::fs::utimensat(self, name, &times, AtFlags::SYMLINK_NOFOLLOW)?)
    }

    /// Sets the owner of a folder, or of a link itself. `name` must be one segment.
    pub fn set_owner_of(&self, name: &OsStr, Owner { uid, gid }: Owner) -> io::Result<()> {
        // To the system, the highest number means that there is to be no change.
        let uid = (uid < u32::MAX).then(|| Uid::from_raw(uid));
        let gid = (gid < u32::MAX).then(|| Gid::from_raw(gid));
        Ok(rustix::fs::chownat(self, name, uid, gid, AtFlags::SYMLINK_NOFOLLOW)?)
    }

    /// Sets the folder's own permissions.
    pub fn set_mode(&self, bits: u32) -> io::Result<()> {
        self.open_itself()?.set_permissions(std::os::unix::fs::PermissionsExt::from_mode(bits))
    }

    /// A handle that can be synced and locked.
    pub(super) fn open_itself(&self) -> io::Result<File> {
        Ok(self.0.open(".")?.into_std())
    }

    /// The entries, in the file system's order.
    pub fn entries(&self) -> io::Result<impl Iterator<Item = io::Result<DirEntry>> + use<>> {
        before(Step::List)?;
        Ok(self.0.entries()?.map(|entry| entry.map(DirEntry)))
    }

    /// The folder's own metadata.
    pub fn metadata(&self) -> io::Result<Metadata> {
        self.0.dir_metadata().map(metadata_of)
    }

    /// What has this name, without following a link.
    pub fn symlink_metadata(&self, name: impl AsRef<Path>) -> io::Result<Metadata> {
        self.0.symlink_metadata(name).map(metadata_of)
    }

    /// Makes a folder inside.
    pub fn create_dir(&self, name: impl AsRef<Path>) -> io::Result<()> {
        before(Step::Create)?;
        self.0.create_dir(name)
    }

    /// Deletes a file or a link.
    pub fn remove_file(&self, name: impl AsRef<Path>) -> io::Result<()> {
        before(Step::Remove)?;
        self.0.remove_file(name)
    }

    /// Deletes an empty folder.
    pub fn remove_dir(&self, name: impl AsRef<Path>) -> io::Result<()> {
        before(Step::Remove)?;
        self.0.remove_dir(name)
    }

    /// Deletes a folder with all that is in it.
    pub fn remove_dir_all(&self, name: impl AsRef<Path>) -> io::Result<()> {
        before(Step::Remove)?;
        self.0.remove_dir_all(name)
    }

    /// Renames, and replaces any file of the new name.
    pub fn rename(
        &self,
        old: impl AsRef<Path>,
        to: &Self,
        new: impl AsRef<Path>,
    ) -> io::Result<()> {
        before(Step::Rename)?;
        self.0.rename(old, &to.0, new)
    }

    /// Gives a file a second name.
    pub fn hard_link(
        &self,
        old: impl AsRef<Path>,
        to: &Self,
        new: impl AsRef<Path>,
    ) -> io::Result<()> {
        before(Step::Create)?;
        self.0.hard_link(old, &to.0, new)
    }
}

impl AsFd for Dir {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// A name in a folder.
#[derive(Debug)]
pub struct DirEntry(cap_std::fs::DirEntry);

impl DirEntry {
    /// The name alone.
    pub fn file_name(&self) -> OsString {
        self.0.file_name()
    }

    /// What it stands for. As a rule that takes no look at the file.
    pub fn file_type(&self) -> io::Result<FileType> {
        match type_of(self.0.file_type()?) {
            // Some file systems give no type with the name.
            FileType::Other => Ok(type_of(self.0.metadata()?.file_type())),
            known => Ok(known),
        }
    }

    /// The inode number that the folder gives with the name, or 0.
    pub fn inode(&self) -> u64 {
        rustix::fs::DirEntryExt::ino(&self.0)
    }
}

impl Metadata {
    /// That of an open file.
    pub fn of(file: &File) -> io::Result<Self> {
        cap_std::fs::Metadata::from_file(file).map(metadata_of)
    }
}

fn metadata_of(found: cap_std::fs::Metadata) -> Metadata {
    Metadata {
        file_type: type_of(found.file_type()),
        length: found.len(),
        allocated: found.blocks() * 512,
        modified: found.modified().map_or(UNIX_EPOCH, |time| time.into_std()),
        changed: found.ctime().wrapping_mul(1_000_000_000).wrapping_add(found.ctime_nsec()),
        inode: found.ino(),
        volume: found.dev(),
        links: found.nlink(),
        mode: Some(found.mode()),
        owner: Some(Owner { uid: found.uid(), gid: found.gid() }),
    }
}

fn type_of(found: cap_std::fs::FileType) -> FileType {
    match found {
        _ if found.is_file() => FileType::File,
        _ if found.is_dir() => FileType::Folder,
        _ if found.is_symlink() => FileType::Link,
        _ => FileType::Other,
    }
}
