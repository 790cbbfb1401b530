//! The files that drivelift keeps on a drive, as paths from its root.

use std::ffi::OsStr;
use std::path::PathBuf;

use manifest_core::{DrivePath, InvalidValue, NodePath};
use manifest_io::companions::{MANIFEST, SIDE_FOLDER};

pub(super) const SET_ASIDE_FOLDER: &str = "DriveManifest.files/replaced";
/// Holds the empty files of the blobs that stand for folders.
pub(crate) const FOLDER_BLOBS: &str = "DriveManifest.files/folders";
/// Says which versions of the files the seal has read back.
pub(crate) const SEAL_VERSIONS: &str = ".drivelift/sealed";
/// Has the MD5 of the manifest that a spare holds.
pub(crate) const FOLD_NOTE: &str = ".drivelift/folded";
/// Holds how far the rebuilding of a drive has got.
pub(crate) const REBUILD_FOLDER: &str = ".drivelift/rebuild";
pub(super) const STATE_FOLDER: &str = ".drivelift";
pub(crate) const SEAL_RECORD: &str = "DriveManifest.files/seal.json";
pub(crate) const PARITY_FOLDER: &str = "DriveManifest.files/parity";
/// An empty file which says that the manifest has been replaced since the drive was sealed.
pub(crate) const STALE_MARK: &str = "DriveManifest.files/seal.stale";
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

/// A drive path in this system's spelling, relative to the drive.
pub(crate) fn local_path(path: &DrivePath) -> PathBuf {
    path.as_str()[1..].replace('\\', std::path::MAIN_SEPARATOR_STR).into()
}

/// A drive path as the seal's files spell it: relative to the drive, and with `/` on any system.
pub(crate) fn slashed(path: &DrivePath) -> String {
    path.as_str()[1..].replace('\\', "/")
}

/// Where a folder lies on a drive, unless a file has taken that place.
pub(crate) fn plain_place(path: &NodePath) -> Result<DrivePath, InvalidValue> {
    let segments = path.as_str().split('/').map(DrivePath::safe_segment);
    DrivePath::new(segments.map(|name| format!("\\{name}")).collect::<String>())
}
