//! The files and folders that systems leave at the top of a disk.

use std::ffi::OsStr;

/// What file systems, Windows, macOS and Linux desktops keep at the top of a volume, in lower case.
const SYSTEM_NAMES: &[&str] = &[
    "$recycle.bin",
    ".apdisk",
    ".documentrevisions-v100",
    ".ds_store",
    ".fseventsd",
    ".metadata_never_index",
    ".spotlight-v100",
    ".temporaryitems",
    ".trash",
    ".trashes",
    ".volumeicon.icns",
    "dumpstack.log.tmp",
    "hiberfil.sys",
    "lost+found",
    "pagefile.sys",
    "recycler",
    "swapfile.sys",
    "system volume information",
];

/// Whether an entry at the top of a volume is one that a system or a desktop keeps for itself.
pub fn is_system_name(name: &OsStr) -> bool {
    let name = name.to_string_lossy().to_ascii_lowercase();
    // On FAT and exFAT, macOS keeps the attributes of NAME in `._NAME`, and the volume's in `._.`.
    let name = name.strip_prefix("._").unwrap_or(&name);
    let is_users_trash = name.strip_prefix(".trash-").is_some_and(|id| id.parse::<u32>().is_ok());
    SYSTEM_NAMES.contains(&name)
        || is_users_trash
        || name == "."
        || name.starts_with(".com.apple.timemachine.")
}
