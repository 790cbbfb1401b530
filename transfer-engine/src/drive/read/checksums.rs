//! Reads the checksum file and the copy, which say whether a manifest is the one that was written.

use std::io;

use manifest_core::Md5;
use manifest_io::UntilOverlong;
use manifest_io::companions::{CHECKSUMS, Checksums, MANIFEST, MANIFEST_COPY, Sources};

use super::hashing::md5_of;
use crate::api::{Failure, FailureKind, Fault};
use crate::base::disk::{if_found, read_limited};
use crate::drive::layout::partial;
use crate::run::pipeline::PathMatcher;

/// Enough for a quarter of a million lists.
const MAX_LENGTH: u64 = 16 << 20;

/// `None` if the file is missing. One that cannot be understood is an error.
pub(crate) fn read_checksums(files: &PathMatcher, path: &str) -> io::Result<Option<Checksums>> {
    let Some(file) = if_found(files.file(path))? else {
        return Ok(None);
    };
    match Checksums::parse(&String::from_utf8_lossy(&read_limited(file, MAX_LENGTH)?)) {
        Some(checksums) => Ok(Some(checksums)),
        None => Err(io::Error::new(io::ErrorKind::InvalidData, "it is damaged")),
    }
}

/// The checksum file, whole or still partial, that gives the copy this hash.
pub(super) fn checksums_of_copy(files: &PathMatcher, md5: Md5) -> Option<Checksums> {
    let read = |path: &str| read_checksums(files, path).ok()?.filter(|it| it.copy == md5);
    read(CHECKSUMS).or_else(|| read(&partial(CHECKSUMS)))
}

/// Where the blobs of a drive without a catalogue came from, if it says.
pub(crate) fn recorded_sources(files: &PathMatcher, md5: Md5) -> Sources {
    match provenance_of(files, md5) {
        Provenance::Ours(checksums) => checksums.sources,
        _ => Sources::default(),
    }
}

/// Who last wrote a manifest.
pub(crate) enum Provenance {
    /// The drive has no checksum file: another tool wrote it, or a release that kept none.
    Unknown,
    Ours(Checksums),
    /// It was edited or has rotted since drivelift wrote it.
    Changed,
    /// The checksum file cannot be read.
    Uncheckable,
}

/// `md5` is the manifest's hash.
pub(crate) fn provenance_of(files: &PathMatcher, md5: Md5) -> Provenance {
    let current = read_checksums(files, CHECKSUMS);
    // The manifest takes its place first, so a crash can leave its checksum still partial.
    let pending = read_checksums(files, &partial(CHECKSUMS)).unwrap_or(None);
    match (current, pending) {
        (_, Some(pending)) if pending.manifest == md5 => Provenance::Ours(pending),
        (Ok(Some(current)), _) if current.manifest == md5 => Provenance::Ours(current),
        (Ok(Some(_)), _) => Provenance::Changed,
        (Ok(None), _) => Provenance::Unknown,
        (Err(_), _) => Provenance::Uncheckable,
    }
}

/// The manifest's hash as the checksum file gives it, if that can be read.
pub(crate) fn recorded_md5(files: &PathMatcher) -> Option<Md5> {
    Some(read_checksums(files, CHECKSUMS).ok()??.manifest)
}

/// The manifest's hash as the checksum file gives it, if that file and the copy agree.
pub(crate) fn md5_by_copy(files: &PathMatcher) -> Option<Md5> {
    Some(checksums_of_copy(files, hash_copy(files).ok()?)?.manifest)
}

/// The hash of the manifest's copy, as it is on the drive.
pub(crate) fn hash_copy(files: &PathMatcher) -> io::Result<Md5> {
    // `Tree` follows no link on the way to the copy.
    md5_of(UntilOverlong::new(files.file(MANIFEST_COPY)?))
}

/// Fails unless the manifest and its copy can both be read, and agree with each other or with
/// the checksum file.
pub(crate) fn check_manifests(files: &PathMatcher) -> Result<(), Fault> {
    let checksums = read_checksums(files, CHECKSUMS).unwrap_or(None);
    let hash = |path: &str| {
        let hashed = files.file(path).and_then(md5_of);
        hashed.map_err(|error| Failure::io(&files.tree.path_of(path), &error))
    };
    let (manifest, copy) = (hash(MANIFEST)?, hash(MANIFEST_COPY)?);
    let is_as_recorded =
        checksums.is_some_and(|found| (found.manifest, found.copy) == (manifest, copy));
    if manifest != copy && !is_as_recorded {
        let message = format!("{MANIFEST} and its copy do not read back as they were written");
        return Err(Failure::new(FailureKind::Damaged, message).into());
    }
    Ok(())
}

/// Whether the drive has a copy of its manifest with this hash.
pub(crate) fn has_copy(files: &PathMatcher, md5: Md5) -> bool {
    hash_copy(files).ok() == Some(md5)
}

/// Whether the copy lacks the hash that it was written with, and no newer one is on its way.
pub(crate) fn is_copy_damaged(files: &PathMatcher, md5: Md5) -> bool {
    !files.tree.path_of(partial(MANIFEST_COPY)).exists() && !has_copy(files, md5)
}
