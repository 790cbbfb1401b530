//! What a job must know of the file system that a folder is on.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use super::device::Device;
use super::system;

const LONGEST_FAT_FILE: u64 = (4 << 30) - 1;

/// Whether a job treats its disks as having a head to move.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum DiskType {
    /// Asks the system about each disk. A USB bridge or a virtual disk may give a wrong answer.
    #[default]
    Auto,
    /// Files are read one at a time, in the order in which they lie on the disk.
    Spinning,
    /// Files are read side by side, in the order of their names or of the manifest.
    Solid,
}

/// The kinds of file system that behave differently.
#[derive(Debug, Clone, Copy, PartialEq)]
#[cfg_attr(not(target_os = "linux"), allow(dead_code))]
enum Format {
    /// ext4, XFS, Btrfs, F2FS, or an overlay of those.
    Unix,
    Memory,
    NtfsOrExfat,
    Fat,
    /// Network file systems, among others.
    Unknown,
}

/// One mounted file system.
#[derive(Debug)]
pub struct FileSystem {
    /// A folder on it.
    path: PathBuf,
    format: Format,
    is_fuse: bool,
    /// Found at first need, and then kept, since it cannot be found once it is unplugged.
    device: OnceLock<Option<Device>>,
    spins: OnceLock<bool>,
}

impl FileSystem {
    /// The file system of an existing path that has no links in it.
    pub fn of(path: &Path) -> Self {
        let (format, is_fuse) = identify(path);
        Self {
            path: path.to_owned(),
            format,
            is_fuse,
            device: OnceLock::new(),
            spins: OnceLock::new(),
        }
    }

    /// The file system that a folder is on, or would be on if it were made.
    pub fn for_folder(path: &Path) -> Option<Self> {
        let path = std::path::absolute(path).ok()?;
        Some(Self::of(&path.ancestors().find_map(|folder| folder.canonicalize().ok())?))
    }

    fn device(&self) -> Option<&Device> {
        self.device.get_or_init(|| Device::under(&self.path)).as_ref()
    }

    /// Whether to spare the disk seeks. Where the system cannot be asked, that is the safer guess.
    pub fn spins(&self, disk_type: DiskType) -> bool {
        let detect = || !cfg!(target_os = "linux") || self.device().is_some_and(Device::spins);
        match disk_type {
            DiskType::Auto => *self.spins.get_or_init(detect),
            DiskType::Spinning => true,
            DiskType::Solid => false,
        }
    }

    /// Whether one [`system::sync_file_system`] makes every file durable, and reports what was lost.
    ///
    /// On network file systems and most FUSE drivers it can return before the data is safe. But
    /// ntfs-3g and exfat-fuse answer the sync of any one file by flushing the whole device.
    pub fn syncs_as_a_whole(&self) -> bool {
        let flushes_all = match self.format {
            Format::Unix | Format::Memory | Format::NtfsOrExfat => true,
            Format::Fat => !self.is_fuse,
            Format::Unknown => false,
        };
        flushes_all && system::syncfs_reports_errors()
    }

    /// Whether processes are sure to be able to share a file's memory here.
    pub fn has_shared_memory(&self) -> bool {
        matches!(self.format, Format::Unix | Format::Memory)
    }

    /// The length that no file may exceed, if the format sets one that a blob can reach.
    pub fn longest_file(&self) -> Option<u64> {
        if self.format == Format::Fat { Some(LONGEST_FAT_FILE) } else { None }
    }

    /// Writes out what any program has left unwritten here, as far as the system has a call for it.
    pub fn flush(&self) -> io::Result<()> {
        match std::fs::File::open(&self.path).and_then(|folder| system::sync_file_system(&folder)) {
            // A file system that is never written may have no sync, and Windows opens no folder so.
            Err(error) if system::is_unsupported(&error) || cfg!(windows) => Ok(()),
            result => result,
        }
    }

    /// Makes sure that a synced file whose pages are dropped is next read from the disk.
    /// The error says why that cannot be had.
    pub fn drop_shared_cache(&self) -> io::Result<()> {
        match (self.format, self.device()) {
            (Format::Memory, _) => Err(io::Error::other("it is in memory, and on no disk")),
            (_, Some(device)) if self.is_fuse => device.drop_cache(),
            (Format::Unknown, None) => {
                Err(io::Error::other("its file system has a cache that cannot be emptied"))
            }
            _ => Ok(()),
        }
    }

    /// Returns whether it has a FUSE driver whose cache of the device could be emptied.
    pub(super) fn drop_drivers_cache(&self) -> bool {
        self.is_fuse && self.device().is_some_and(|device| device.drop_cache().is_ok())
    }

    /// The serial number of its disk, without spaces.
    pub fn serial_number(&self) -> Option<String> {
        self.device()?.serial_number()
    }

    /// Whether it shares a disk with the running system.
    pub fn is_on_system_disk(&self) -> bool {
        let root = Path::new("/");
        if system::are_on_one_file_system(&self.path, root) {
            return true;
        }
        let (Some(ours), Some(systems)) = (self.device(), Device::under(root)) else {
            return false;
        };
        ours.disks().iter().any(|disk| systems.disks().contains(disk))
    }

    /// Looks the disk up while it is there, so that [`FileSystem::is_disconnected`] can miss it.
    pub fn remember_disk(&self) {
        self.device();
    }

    /// Whether its disk has been unplugged, or its driver or server is gone.
    pub fn is_disconnected(&self, folder: &cap_std::fs::Dir) -> bool {
        system::has_lost_its_driver(folder) || self.device().is_some_and(Device::is_gone)
    }

    /// Text that stays the same for one formatted volume, wherever and whenever it is mounted.
    /// It tells apart two that take turns at one mount point, as memory cards do.
    pub fn volume_id(&self) -> Option<String> {
        if let Some(id) = native_volume_id(&self.path) {
            return Some(id);
        }
        let device = self.device()?;
        match device.udev_value("ID_FS_UUID") {
            Some(id) => Some(id.replace('-', "")),
            None => Some(super::boot_sector::read(&device.boot_sector()?)?.serial_number),
        }
    }
}

#[cfg(target_os = "linux")]
mod magic {
    pub const EXT4: u32 = 0xEF53;
    pub const XFS: u32 = 0x5846_5342;
    pub const BTRFS: u32 = 0x9123_683E;
    pub const F2FS: u32 = 0xF2F5_2010;
    pub const OVERLAY: u32 = 0x794C_7630;
    pub const TMPFS: u32 = 0x0102_1994;
    pub const RAMFS: u32 = 0x8584_58F6;
    pub const NTFS3: u32 = 0x7366_746E;
    pub const EXFAT: u32 = 0x2011_BAB0;
    pub const FAT: u32 = 0x4D44;
    pub const FUSE: u32 = 0x6573_5546;

    pub fn of(path: &std::path::Path) -> Option<u32> {
        Some(rustix::fs::statfs(path).ok()?.f_type as u32)
    }
}

/// The format, and whether a FUSE driver serves it.
#[cfg(target_os = "linux")]
fn identify(path: &Path) -> (Format, bool) {
    use magic::{BTRFS, EXFAT, EXT4, F2FS, FAT, FUSE, NTFS3, OVERLAY, RAMFS, TMPFS, XFS};

    let format = match magic::of(path) {
        Some(EXT4 | XFS | BTRFS | F2FS | OVERLAY) => Format::Unix,
        Some(TMPFS | RAMFS) => Format::Memory,
        Some(NTFS3 | EXFAT) => Format::NtfsOrExfat,
        Some(FAT) => Format::Fat,
        Some(FUSE) => return (format_behind_fuse(path).unwrap_or(Format::Unknown), true),
        _ => Format::Unknown,
    };
    (format, false)
}

#[cfg(target_os = "linux")]
fn format_behind_fuse(path: &Path) -> Option<Format> {
    let device = Device::under(path)?;
    let name = match device.udev_value("ID_FS_TYPE") {
        Some(name) => name,
        None => super::boot_sector::read(&device.boot_sector()?)?.format.to_owned(),
    };
    match name.as_str() {
        "ntfs" | "exfat" => Some(Format::NtfsOrExfat),
        "vfat" => Some(Format::Fat),
        _ => None,
    }
}

#[cfg(not(target_os = "linux"))]
fn identify(_: &Path) -> (Format, bool) {
    (Format::Unknown, false)
}

fn native_volume_id(_path: &Path) -> Option<String> {
    // Other file systems make this id of the device's number, which the next card gets too.
    #[cfg(target_os = "linux")]
    if matches!(magic::of(_path)?, magic::EXT4 | magic::BTRFS | magic::TMPFS) {
        return Some(format!("{:X}", rustix::fs::statvfs(_path).ok()?.f_fsid));
    }
    None
}
