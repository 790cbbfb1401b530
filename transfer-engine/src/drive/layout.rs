//! The files that drivelift keeps on a drive, as paths from its root.

use std::ffi::OsStr;
use std::path::PathBuf;

use manifest_core::DrivePath;

pub(super) const MANIFEST: &str = "DriveManifest.xml";
/// Holds all else that belongs to the manifest. No container can have this name.
pub(super) const SIDE_FOLDER: &str = "DriveManifest.files";
pub(super) const MANIFEST_COPY: &str = "DriveManifest.files/manifest.xml";
pub(super) const CHECKSUMS: &str = "DriveManifest.files/manifest.md5";
pub(super) const SET_ASIDE_FOLDER: &str = "DriveManifest.files/replaced";
pub(super) const STATE_FOLDER: &str = ".drivelift";

/// The name under which a file is written before it takes its place.
pub(super) fn partial(path: &str) -> String {
    format!("{path}.partial")
}

/// Whether an entry at the top of a drive is drivelift's own.
pub(crate) fn is_own_name(name: &OsStr) -> bool {
    let own = [MANIFEST, "DriveManifest.xml.partial", SIDE_FOLDER, STATE_FOLDER];
    own.iter().any(|own| name.eq_ignore_ascii_case(own))
}

/// Whether a folder at the top of a drive is one that file systems keep for themselves.
pub(crate) fn is_system_folder(name: &OsStr) -> bool {
    ["lost+found", "System Volume Information", "$RECYCLE.BIN"].iter().any(|own| name == *own)
}

/// A drive path in this system's spelling, relative to the drive.
pub(crate) fn local_path(path: &DrivePath) -> PathBuf {
    path.as_str()[1..].replace('\\', std::path::MAIN_SEPARATOR_STR).into()
}
