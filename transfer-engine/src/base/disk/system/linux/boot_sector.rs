//! What the first sector of an NTFS, exFAT or FAT volume says, for a machine without udev.

/// Both are spelt as udev would.
pub(super) struct BootSector {
    pub format: &'static str,
    pub serial_number: String,
}

pub(super) fn read(sector: &[u8; 512]) -> Option<BootSector> {
    let has = |offset: usize, mark: &str| sector[offset..].starts_with(mark.as_bytes());
    let (format, serial) = if has(3, "NTFS    ") {
        ("ntfs", &sector[72..80])
    } else if has(3, "EXFAT   ") {
        ("exfat", &sector[100..104])
    } else if has(82, "FAT32") {
        ("vfat", &sector[67..71])
    } else if has(54, "FAT") {
        ("vfat", &sector[39..43])
    } else {
        return None;
    };
    let serial_number = serial.iter().rev().map(|byte| format!("{byte:02X}")).collect();
    Some(BootSector { format, serial_number })
}
