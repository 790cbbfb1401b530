//! Which file system a folder is on.

use std::path::Path;

use super::device::Device;
use crate::base::disk::system::types::Format;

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
pub fn identify(path: &Path) -> (Format, bool) {
    use magic::{BTRFS, EXFAT, EXT4, F2FS, FAT, FUSE, NTFS3, OVERLAY, RAMFS, TMPFS, XFS};

    let format = match magic::of(path) {
        Some(EXT4 | XFS | BTRFS | F2FS | OVERLAY) => Format::Unix,
        Some(TMPFS | RAMFS) => Format::Memory,
        Some(NTFS3) => Format::Ntfs,
        Some(EXFAT) => Format::Exfat,
        Some(FAT) => Format::Fat,
        Some(FUSE) => return (format_behind_fuse(path).unwrap_or(Format::Unknown), true),
        _ => Format::Unknown,
    };
    (format, false)
}

fn format_behind_fuse(path: &Path) -> Option<Format> {
    let device = Device::under(path)?;
    let name = match device.udev_value("ID_FS_TYPE") {
        Some(name) => name,
        None => super::boot_sector::read(&device.boot_sector()?)?.format.to_owned(),
    };
    match name.as_str() {
        "ntfs" => Some(Format::Ntfs),
        "exfat" => Some(Format::Exfat),
        "vfat" => Some(Format::Fat),
        _ => None,
    }
}

pub fn volume_id(path: &Path, device: Option<&Device>) -> Option<String> {
    // Other file systems make this id of the device's number, which the next card gets too.
    if matches!(magic::of(path)?, magic::EXT4 | magic::BTRFS | magic::TMPFS) {
        return Some(format!("{:X}", rustix::fs::statvfs(path).ok()?.f_fsid));
    }
    let device = device?;
    match device.udev_value("ID_FS_UUID") {
        Some(id) => Some(id.replace('-', "")),
        None => Some(super::boot_sector::read(&device.boot_sector()?)?.serial_number),
    }
}
