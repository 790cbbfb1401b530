//! Tells one file system from another that is mounted at the same place, as memory cards are.

use cap_std::fs::Dir;

/// Text that stays the same for one formatted volume, wherever and whenever it is mounted.
#[cfg(target_os = "linux")]
pub fn volume_id(folder: &Dir) -> Option<String> {
    use std::io::Read;

    // Other file systems make this id of the device's number, which the next card gets too.
    const EXT4: u32 = 0xEF53;
    const BTRFS: u32 = 0x9123_683E;
    const TMPFS: u32 = 0x0102_1994;
    if matches!(rustix::fs::fstatfs(folder).ok()?.f_type as u32, EXT4 | BTRFS | TMPFS) {
        return Some(format!("{:X}", rustix::fs::fstatvfs(folder).ok()?.f_fsid));
    }
    let device = rustix::fs::fstat(folder).ok()?.st_dev;
    let number = format!("{}:{}", rustix::fs::major(device), rustix::fs::minor(device));
    let value_in = |path: String, prefix: &str| {
        let text = std::fs::read_to_string(path).ok()?;
        text.lines().find_map(|line| Some(line.strip_prefix(prefix)?.to_owned()))
    };
    if let Some(id) = value_in(format!("/run/udev/data/b{number}"), "E:ID_FS_UUID=") {
        return Some(id.replace('-', ""));
    }
    let name = value_in(format!("/sys/dev/block/{number}/uevent"), "DEVNAME=")?;
    let mut sector = [0; 512];
    std::fs::File::open(format!("/dev/{name}")).ok()?.read_exact(&mut sector).ok()?;
    serial_in_boot_sector(&sector)
}

/// Text that stays the same for one formatted volume, wherever and whenever it is mounted.
#[cfg(not(target_os = "linux"))]
pub fn volume_id(_folder: &Dir) -> Option<String> {
    None
}

/// The serial number of an NTFS, exFAT or FAT volume, in the digits that udev gives.
#[cfg(target_os = "linux")]
fn serial_in_boot_sector(sector: &[u8; 512]) -> Option<String> {
    let has = |offset: usize, mark: &str| sector[offset..].starts_with(mark.as_bytes());
    let serial = if has(3, "NTFS    ") {
        &sector[72..80]
    } else if has(3, "EXFAT   ") {
        &sector[100..104]
    } else if has(82, "FAT32") {
        &sector[67..71]
    } else if has(54, "FAT") {
        &sector[39..43]
    } else {
        return None;
    };
    Some(serial.iter().rev().map(|byte| format!("{byte:02X}")).collect())
}
