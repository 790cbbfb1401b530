//! What a job must know of the file system that a folder is on.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use super::system::{self, Device, Dir, Format};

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
        let (format, is_fuse) = system::identify(path);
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
        Some(Self::of(&path.ancestors().find_map(|folder| system::real_path(folder).ok())?))
    }

    fn device(&self) -> Option<&Device> {
        self.device.get_or_init(|| Device::under(&self.path)).as_ref()
    }

    /// Whether to spare the disk seeks. Where the system cannot be asked, that is the safer guess.
    pub fn spins(&self, disk_type: DiskType) -> bool {
        match disk_type {
            DiskType::Auto => *self.spins.get_or_init(|| system::spins(self.device())),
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
            Format::Unix | Format::Memory | Format::Ntfs | Format::Exfat => true,
            Format::Fat => !self.is_fuse,
            Format::Unknown => false,
        };
        flushes_all && system::syncfs_reports_errors()
    }

    /// Whether processes are sure to be able to share a file's memory here.
    pub fn has_shared_memory(&self) -> bool {
        matches!(self.format, Format::Unix | Format::Memory)
    }

    /// Whether a folder's time moves when its entries change.
    pub fn keeps_folder_times(&self) -> bool {
        !(cfg!(windows) && matches!(self.format, Format::Exfat | Format::Fat))
    }

    /// Whether its files' times can move with the time zone. Not every driver of exFAT records one.
    pub fn has_local_times(&self) -> bool {
        matches!(self.format, Format::Exfat | Format::Fat)
    }

    /// Whether a name in another letter case is always the same file. Some drivers give it another
    /// inode all the same.
    pub fn ignores_case(&self) -> bool {
        matches!(self.format, Format::Exfat | Format::Fat)
    }

    /// Whether each file can have a mode of its own, as far as the format tells.
    pub fn has_modes(&self) -> bool {
        cfg!(unix) && !matches!(self.format, Format::Ntfs | Format::Exfat | Format::Fat)
    }

    /// Whether it has symbolic and hard links, as far as the format tells.
    pub fn has_links(&self) -> bool {
        cfg!(unix) && !matches!(self.format, Format::Exfat | Format::Fat)
    }

    /// The length that no file may exceed, if the format sets one that a blob can reach.
    pub fn longest_file(&self) -> Option<u64> {
        if self.format == Format::Fat { Some(LONGEST_FAT_FILE) } else { None }
    }

    /// Writes out what any program has left unwritten here, as far as the system has a call for it.
    pub fn flush(&self) -> io::Result<()> {
        system::flush_file_system(&self.path)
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

    /// The length of its disk's logical sectors.
    pub fn sector_length(&self) -> Option<u64> {
        self.device()?.sector_length()
    }

    /// `None` if its format cannot be told.
    pub fn is_ntfs(&self) -> Option<bool> {
        (self.format != Format::Unknown).then_some(self.format == Format::Ntfs)
    }

    /// Whether it shares a disk with the running system.
    pub fn is_on_system_disk(&self) -> bool {
        system::is_system_volume(&self.path)
            || self.device().is_some_and(Device::shares_a_disk_with_the_system)
    }

    /// Whether one failing disk could take both, as far as the system tells.
    pub fn shares_a_disk_with(&self, other: &Self) -> bool {
        system::are_on_one_file_system(&self.path, &other.path)
            || self.device().zip(other.device()).is_some_and(|(a, b)| a.shares_a_disk_with(b))
    }

    /// Looks the disk up while it is there, so that [`FileSystem::is_disconnected`] can miss it.
    pub fn remember_disk(&self) {
        self.device();
    }

    /// Whether its disk has been unplugged, or its driver or server is gone.
    pub fn is_disconnected(&self, folder: &Dir) -> bool {
        system::has_lost_its_driver(folder) || self.device().is_some_and(Device::is_gone)
    }

    /// Text that stays the same for one formatted volume, wherever and whenever it is mounted.
    /// It tells apart two that take turns at one mount point, as memory cards do.
    pub fn volume_id(&self) -> Option<String> {
        system::volume_id(&self.path, self.device())
    }
}
