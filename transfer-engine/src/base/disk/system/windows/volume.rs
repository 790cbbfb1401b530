//! The volume that a folder is on, and the disk under that.

use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::mem::offset_of;
use std::os::windows::ffi::OsStringExt;
use std::os::windows::io::AsRawHandle;
use std::path::{Component, Path, PathBuf, Prefix};
use std::ptr::null_mut;

use windows_sys::Win32::Foundation::MAX_PATH;
use windows_sys::Win32::Storage::FileSystem::{
    GetDiskFreeSpaceExW, GetDiskFreeSpaceW, GetVolumeInformationByHandleW,
    GetVolumeNameForVolumeMountPointW, GetVolumePathNameW,
};
use windows_sys::Win32::System::Ioctl::{
    DEVICE_SEEK_PENALTY_DESCRIPTOR, IOCTL_STORAGE_GET_DEVICE_NUMBER, IOCTL_STORAGE_QUERY_PROPERTY,
    STORAGE_ACCESS_ALIGNMENT_DESCRIPTOR, STORAGE_DEVICE_DESCRIPTOR, STORAGE_PROPERTY_ID,
    StorageAccessAlignmentProperty, StorageDeviceProperty, StorageDeviceSeekPenaltyProperty,
};
use windows_sys::Win32::System::SystemInformation::GetSystemWindowsDirectoryW;

use super::control::{Answer, control};
use super::dir::Dir;
use super::dir::open_for_asking;
use super::errors::checked;
use super::path::{exact_path, wide};
use crate::base::disk::system::types::{Format, Metadata, Space};

/// What the disk under a volume says of itself. Any user may ask.
#[derive(Debug)]
pub struct Device {
    /// The kind of device, and its number among those.
    number: Option<u64>,
    serial_number: Option<String>,
    spins: Option<bool>,
    sector_length: Option<u64>,
}

impl Device {
    /// There is none under a network share.
    pub fn under(path: &Path) -> Option<Self> {
        let mount_point = wide(&mount_point(path)?).ok()?;
        // SAFETY: the path ends in a zero, and the buffer is as long as is said.
        let name = text_from(MAX_PATH as usize, |buffer, length| unsafe {
            GetVolumeNameForVolumeMountPointW(mount_point.as_ptr(), buffer, length)
        })?;
        // With its last backslash, the name is that of the root folder.
        let volume = open_for_asking(name.to_str()?.trim_end_matches('\\').as_ref(), 0).ok()?;
        let number = control(&volume, IOCTL_STORAGE_GET_DEVICE_NUMBER, &[]).ok();
        let penalty = property(&volume, StorageDeviceSeekPenaltyProperty);
        let flag = offset_of!(DEVICE_SEEK_PENALTY_DESCRIPTOR, IncursSeekPenalty);
        let alignment = property(&volume, StorageAccessAlignmentProperty);
        let sector = offset_of!(STORAGE_ACCESS_ALIGNMENT_DESCRIPTOR, BytesPerLogicalSector);
        Some(Self {
            sector_length: alignment.and_then(|answer| answer.u32_at(sector)).map(u64::from),
            number: number.and_then(|answer| answer.u64_at(0)),
            serial_number: property(&volume, StorageDeviceProperty).as_ref().and_then(serial_in),
            spins: penalty.and_then(|answer| Some(*answer.bytes.get(flag)? != 0)),
        })
    }

    /// The serial number of the one disk under it, without spaces.
    pub fn serial_number(&self) -> Option<String> {
        self.serial_number.clone()
    }

    /// The length of a logical sector.
    pub fn sector_length(&self) -> Option<u64> {
        self.sector_length
    }

    pub fn shares_a_disk_with_the_system(&self) -> bool {
        let systems = windows_folder().and_then(|folder| Self::under(&folder));
        systems.is_some_and(|systems| self.shares_a_disk_with(&systems))
    }

    pub fn shares_a_disk_with(&self, other: &Self) -> bool {
        self.number.is_some() && self.number == other.number
    }

    /// [`has_lost_its_driver`] notices that.
    pub fn is_gone(&self) -> bool {
        false
    }

    /// No driver here has a cache of its own.
    pub fn drop_cache(&self) -> io::Result<()> {
        Ok(())
    }
}

/// Many USB adapters do not tell, and sparing a solid disk seeks costs little.
pub fn spins(device: Option<&Device>) -> bool {
    device.and_then(|device| device.spins).unwrap_or(true)
}

fn property(volume: &File, id: STORAGE_PROPERTY_ID) -> Option<Answer> {
    // The query is the property's id, and then zeros for a standard query.
    control(volume, IOCTL_STORAGE_QUERY_PROPERTY, &[id.cast_unsigned().into(), 0]).ok()
}

fn serial_in(descriptor: &Answer) -> Option<String> {
    let start = descriptor.u32_at(offset_of!(STORAGE_DEVICE_DESCRIPTOR, SerialNumberOffset))?;
    let text = descriptor.bytes.get(start as usize..)?.iter().take_while(|&&byte| byte != 0);
    let serial: String = text.filter(|byte| byte.is_ascii_graphic()).map(|&b| b as char).collect();
    if start == 0 || serial.is_empty() { None } else { Some(serial) }
}

/// The format, and whether a FUSE driver serves it.
pub fn identify(path: &Path) -> (Format, bool) {
    let is_share = matches!(
        exact_path(path).components().next(),
        Some(Component::Prefix(prefix)) if matches!(prefix.kind(), Prefix::VerbatimUNC(..))
    );
    let format = match format_name(path).unwrap_or_default().to_str() {
        // A server names its own format, and has a cache of its own.
        _ if is_share => Format::Unknown,
        Some("NTFS" | "ReFS") => Format::Ntfs,
        Some("exFAT") => Format::Exfat,
        Some("FAT" | "FAT32") => Format::Fat,
        _ => Format::Unknown,
    };
    (format, false)
}

fn format_name(path: &Path) -> Option<OsString> {
    let folder = open_for_asking(path, 0).ok()?;
    let (handle, unwanted) = (folder.as_raw_handle(), null_mut());
    // SAFETY: the buffer is as long as is said, and each other result may be declined.
    text_from(MAX_PATH as usize + 1, |buffer, length| unsafe {
        GetVolumeInformationByHandleW(
            handle,
            null_mut(),
            0,
            unwanted,
            unwanted,
            unwanted,
            buffer,
            length,
        )
    })
}

/// The number that formatting gave the volume, as `dir` shows it.
pub fn volume_id(path: &Path, _: Option<&Device>) -> Option<String> {
    match volume_number(path)? {
        0 => None,
        number => Some(format!("{number:08X}")),
    }
}

fn volume_number(path: &Path) -> Option<u64> {
    Some(Metadata::of(&open_for_asking(path, 0).ok()?).ok()?.volume)
}

/// Whether two paths are known to be on one file system.
pub fn are_on_one_file_system(a: &Path, b: &Path) -> bool {
    // Two disks that were cloned from one have one number.
    match (volume_number(a), volume_number(b)) {
        (Some(first), Some(second)) => first == second && a.iter().next() == b.iter().next(),
        _ => false,
    }
}

pub fn is_system_volume(path: &Path) -> bool {
    windows_folder().is_some_and(|folder| are_on_one_file_system(path, &folder))
}

/// The free space under `folder`, if the system tells.
pub fn space(folder: &Dir) -> Option<Space> {
    // A share is refused without a last backslash.
    let mut path = folder.path.clone().into_os_string();
    if !path.as_encoded_bytes().ends_with(br"\") {
        path.push(r"\");
    }
    let path = wide(path.as_ref()).ok()?;
    let mut free = 0;
    // SAFETY: the path ends in a zero, and the other two results may be declined.
    checked(unsafe { GetDiskFreeSpaceExW(path.as_ptr(), &mut free, null_mut(), null_mut()) })
        .ok()?;
    Some(Space { free, cluster: cluster_length(&folder.path).unwrap_or(4096).max(512) })
}

fn cluster_length(path: &Path) -> Option<u64> {
    let root = wide(&mount_point(path)?).ok()?;
    let (mut sectors, mut bytes, mut free, mut all) = (0, 0, 0, 0);
    // SAFETY: the path ends in a zero, and each result has its place.
    let result =
        unsafe { GetDiskFreeSpaceW(root.as_ptr(), &mut sectors, &mut bytes, &mut free, &mut all) };
    checked(result).ok()?;
    Some(u64::from(sectors) * u64::from(bytes))
}

fn mount_point(path: &Path) -> Option<PathBuf> {
    let path = wide(path).ok()?;
    // SAFETY: the path ends in a zero, and the buffer is as long as is said.
    let found = text_from(path.len() + MAX_PATH as usize, |buffer, length| unsafe {
        GetVolumePathNameW(path.as_ptr(), buffer, length)
    });
    found.map(PathBuf::from)
}

fn windows_folder() -> Option<PathBuf> {
    // SAFETY: the buffer is as long as is said.
    let found = text_from(MAX_PATH as usize, |buffer, length| unsafe {
        GetSystemWindowsDirectoryW(buffer, length).cast_signed()
    });
    found.map(PathBuf::from)
}

/// The text that a call writes to a buffer of some length. The call returns 0 if it fails.
fn text_from(length: usize, call: impl FnOnce(*mut u16, u32) -> i32) -> Option<OsString> {
    let mut buffer = vec![0; length];
    checked(call(buffer.as_mut_ptr(), length as u32)).ok()?;
    Some(OsString::from_wide(buffer.split(|&unit| unit == 0).next()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_serial_number_is_found_where_the_descriptor_points_and_loses_its_spaces() {
        let descriptor = |start: u32| {
            let mut bytes = vec![7; 40];
            bytes[24..28].copy_from_slice(&start.to_le_bytes());
            bytes.extend(b"Vendor\0   WD-WX 123 \0Other\0");
            Answer { bytes, has_more: false }
        };
        assert_eq!(serial_in(&descriptor(47)).unwrap(), "WD-WX123");
        for none in [0, 46, u32::MAX] {
            assert_eq!(serial_in(&descriptor(none)), None);
        }
    }
}
