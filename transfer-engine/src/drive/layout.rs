//! The files that drivelift keeps on a drive, as paths from its root.

use std::ffi::OsStr;
use std::path::PathBuf;

use manifest_core::{DrivePath, InvalidValue};
use manifest_io::companions::{Handover, MANIFEST, SIDE_FOLDER};

pub(super) const SET_ASIDE_FOLDER: &str = "DriveManifest.files/replaced";
/// What a folder `ascmhl` is called there. A checker would take it for a history, even if it is ignored.
pub(super) const SET_ASIDE_HISTORY: &str = "ascmhl~";
/// Holds the empty files of the blobs that stand for folders.
pub(crate) const FOLDER_BLOBS: &str = "DriveManifest.files/folders";
/// Holds the files of the sources' ASC MHL histories, on a drive that carries those on.
pub(crate) const HISTORY_BLOBS: &str = "DriveManifest.files/histories";
/// Has the hashes that a history needs of the files that the seal has read back.
pub(crate) const SEAL_HASHES: &str = ".drivelift/hashes";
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

/// What the path of each container's folder starts with.
pub(crate) fn payload_top(handover: Handover) -> &'static str {
    if handover.bagit { "data/" } else { "" }
}

/// Where the folder with this path in a store lies on a drive, unless a file has taken that place.
pub(crate) fn plain_place(handover: Handover, path: &str) -> Result<DrivePath, InvalidValue> {
    let path = [payload_top(handover), path].concat();
    let segments = path.split('/').map(DrivePath::safe_segment);
    DrivePath::new(segments.map(|name| format!("\\{name}")).collect::<String>())
}
