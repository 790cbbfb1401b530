//! What the systems' calls take and give, in one form for all.

use std::fs::File;
use std::time::SystemTime;

use manifest_core::{FileAttributes, Mode, Owner};

/// How a file is opened.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// An existing file, for reading.
    Read,
    /// An existing file, for reading and writing.
    Write,
    /// A new file, for reading and writing. It fails if anything has the name.
    Create,
}

/// What a name in a folder stands for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FileType {
    /// A regular file.
    File,
    /// A folder.
    Folder,
    /// A symbolic link, or a junction of Windows.
    Link,
    /// A device, a pipe or a socket.
    Other,
}

/// What the system knows of a file.
#[derive(Debug, Clone, Copy)]
pub struct Metadata {
    /// What it is.
    pub file_type: FileType,
    /// The length in bytes.
    pub length: u64,
    /// The bytes that it really takes.
    pub allocated: u64,
    /// The time of the last write.
    pub modified: SystemTime,
    /// The time of the last change of any kind, in nanoseconds since 1970; or 0.
    pub changed: i64,
    /// Its number on its volume, or 0.
    pub inode: u64,
    /// The number of its volume.
    pub volume: u64,
    /// How many names it has.
    pub links: u64,
    /// Its type and permissions, set-id bits too, on a system that has modes.
    pub mode: Option<u32>,
    /// Its owner, on such a system.
    pub owner: Option<Owner>,
}

impl Metadata {
    /// Whether it is a regular file.
    pub fn is_file(&self) -> bool {
        self.file_type == FileType::File
    }

    /// Whether it is a folder, and no link to one.
    pub fn is_dir(&self) -> bool {
        self.file_type == FileType::Folder
    }

    /// Whether it is a link.
    pub fn is_symlink(&self) -> bool {
        self.file_type == FileType::Link
    }

    /// What a copy of it is to have.
    pub fn attributes(&self) -> FileAttributes {
        let mut attributes = FileAttributes::default();
        attributes.modified = Some(self.modified.into());
        attributes.mode = self.mode.filter(|_| !self.is_symlink()).map(Mode::from);
        attributes.owner = self.owner;
        if self.is_file() && self.links > 1 && self.inode != 0 {
            attributes.link_group = Some(self.inode ^ self.volume.reverse_bits());
        }
        attributes
    }

    /// Whether both have one number on one volume.
    pub fn has_id_of(&self, other: &Self) -> bool {
        self.inode != 0 && (self.volume, self.inode) == (other.volume, other.inode)
    }

    /// Whether both are names of one file. The ids of ReFS and of some file servers are not
    /// unique, so more than those is compared.
    pub fn is_link_to(&self, other: &Self) -> bool {
        let facts = |it: &Self| (it.length, it.modified, it.changed);
        self.links > 1 && self.has_id_of(other) && facts(self) == facts(other)
    }
}

/// How much a file system can still take.
#[derive(Debug, Clone, Copy)]
pub struct Space {
    /// The bytes that this user may still write.
    pub free: u64,
    /// The unit in which files take space.
    pub cluster: u64,
}

/// The kinds of file system that behave differently.
#[derive(Debug, Clone, Copy, PartialEq)]
#[cfg_attr(not(target_os = "linux"), allow(dead_code))]
pub enum Format {
    /// ext4, XFS, Btrfs, F2FS, an overlay of those, APFS or HFS+.
    Unix,
    Memory,
    /// ReFS too.
    Ntfs,
    Exfat,
    Fat,
    /// Network file systems, among others.
    Unknown,
}

/// What a file has that no drive carries.
#[derive(Debug, Clone, Copy, Default)]
pub struct Extras {
    /// Whether it has extended attributes, beyond the label that SELinux gives every file.
    pub has_attributes: bool,
    /// Whether it has an access list.
    pub has_access_list: bool,
}

impl Extras {
    /// Beside an access list, the group's bits are the most that the list gives anybody, and not the
    /// group's own. So a copy without the list must not have them.
    pub fn restrict(self, attributes: &mut FileAttributes) {
        if self.has_access_list {
            attributes.mode = attributes.mode.map(Mode::without_group_rights);
        }
    }
}

/// A file whose lock ends when this is dropped. Closing it would not be enough: a child that the
/// program is just starting has a copy of each open file, and would hold the lock for a moment more.
#[derive(Debug)]
pub struct HeldLock(pub File);

impl Drop for HeldLock {
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}
