//! The files that drivelift keeps on a drive, as paths from its root.

use std::ffi::OsStr;
use std::path::PathBuf;

use manifest_core::DrivePath;

pub(super) const MANIFEST: &str = "DriveManifest.xml";
/// Holds all else that belongs to the manifest. No container can have this name.
pub(crate) const SIDE_FOLDER: &str = "DriveManifest.files";
pub(super) const MANIFEST_COPY: &str = "DriveManifest.files/manifest.xml";
pub(super) const CHECKSUMS: &str = "DriveManifest.files/manifest.md5";
pub(super) const SET_ASIDE_FOLDER: &str = "DriveManifest.files/replaced";
/// Holds the empty files of the blobs that stand for folders.
pub(crate) const FOLDER_BLOBS: &str = "DriveManifest.files/folders";
pub(super) const STATE_FOLDER: &str = ".drivelift";
pub(crate) const SEAL_RECORD: &str = "DriveManifest.files/seal.json";
pub(crate) const PARITY_FOLDER: &str = "DriveManifest.files/parity";
/// An empty file which says that the manifest has been replaced since the drive was sealed.
pub(super) const STALE_MARK: &str = "DriveManifest.files/seal.stale";
/// Holds the files of a seal until all of them are written.
pub(crate) const SEAL_STAGING: &str = ".drivelift/seal";

/// The name under which a file is written before it takes its place.
pub(super) fn partial(path: &str) -> String {
    format!("{path}.partial")
}

/// Whether an entry at the top of a drive is drivelift's own.
pub(crate) fn is_own_name(name: &OsStr) -> bool {
    let own = [MANIFEST, "DriveManifest.xml.partial", SIDE_FOLDER, STATE_FOLDER];
    own.iter().any(|own| name.eq_ignore_ascii_case(own))
}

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
pub(crate) fn is_system_name(name: &OsStr) -> bool {
    let name = name.to_string_lossy().to_ascii_lowercase();
    // On FAT and exFAT, macOS keeps the attributes of NAME in `._NAME`, and the volume's in `._.`.
    let name = name.strip_prefix("._").unwrap_or(&name);
    let is_users_trash = name.strip_prefix(".trash-").is_some_and(|id| id.parse::<u32>().is_ok());
    SYSTEM_NAMES.contains(&name)
        || is_users_trash
        || name == "."
        || name.starts_with(".com.apple.timemachine.")
}

/// A drive path in this system's spelling, relative to the drive.
pub(crate) fn local_path(path: &DrivePath) -> PathBuf {
    path.as_str()[1..].replace('\\', std::path::MAIN_SEPARATOR_STR).into()
}

/// A drive path as the seal's files spell it: relative to the drive, and with `/` on any system.
pub(crate) fn slashed(path: &DrivePath) -> String {
    path.as_str()[1..].replace('\\', "/")
}
