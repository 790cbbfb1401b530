//! Notices a manifest that is not the one that drivelift wrote.
//!
//! Such a manifest may have rotted or been edited, and nothing on the drive can tell which. So no
//! job goes by it until the user has said.

use manifest_core::{Md5, Rules};
use manifest_io::ManifestItem;
use manifest_io::companions::{CHECKSUMS, MANIFEST, MANIFEST_COPY};

use super::checksums::{Provenance, checksums_of_copy, hash_copy};
use super::drive::Drive;
use super::seal_files::{is_marked_stale, read_record};
use crate::api::{Failure, FailureKind, JobError};

/// How a manifest differs from the one that was written.
pub(crate) struct Change {
    difference: String,
    /// The drive as the manifest that was written describes it, if that can be had.
    pub written: Option<Drive>,
}

impl Change {
    pub fn between(found: &Drive, written: Option<Drive>) -> Self {
        let difference = match written.as_ref().map(|written| first_difference(found, written)) {
            Some(Ok(Some(difference))) => difference,
            Some(Ok(None)) => "its blobs are the same, but its header or layout is not".to_owned(),
            Some(Err(error)) => error.to_string(),
            None => "the drive has no sound copy of it to compare with".to_owned(),
        };
        Self { difference, written }
    }

    /// Why a drive is not read by its manifest, once the user has said that it is damaged.
    pub fn failure(drive: &Drive) -> Failure {
        let message = format!("{} is not as it was written", drive.manifest_path().display());
        Failure::new(FailureKind::Damaged, message)
    }

    pub fn error(&self, drive: &Drive) -> JobError {
        JobError::ManifestChanged {
            drive: drive.name(),
            manifest: drive.manifest_path().to_owned(),
            difference: self.difference.clone(),
            has_copy: self.written.is_some(),
        }
    }
}

/// Compares the manifest with its checksum and its copy. `None` if nothing shows a change.
pub(crate) fn find_change(drive: &Drive) -> Result<Option<Change>, JobError> {
    let has_witness = [CHECKSUMS, MANIFEST_COPY].iter().any(|path| drive.path_of(path).exists());
    if drive.manifest_path() != drive.path_of(MANIFEST) || !has_witness {
        return Ok(None);
    }
    // Any hash but the recorded one will do for a manifest that is not read to its end.
    let md5 = drive.md5_unless_overlong()?.unwrap_or(Md5::of(b""));
    let provenance = drive.provenance(md5);
    if matches!(provenance, Provenance::Ours(_)) || is_sealed_with(drive, md5) {
        return Ok(None);
    }
    let copy_md5 = hash_copy(&drive.files).ok();
    if copy_md5 == Some(md5) {
        // Two witnesses agree, so it is the checksum file that is damaged.
        return Ok(None);
    }
    let checksums = copy_md5.and_then(|md5| checksums_of_copy(&drive.files, md5));
    let is_confirmed = checksums.is_some();
    let copy = drive.by_copy(Change::failure(drive), checksums);
    if let Provenance::Changed = provenance {
        return Ok(Some(Change::between(drive, is_confirmed.then_some(copy))));
    }
    // Without a checksum, only a valid copy with other blobs shows a change.
    let is_changed = copy.is_valid() && first_difference(drive, &copy)?.is_some();
    Ok(is_changed.then(|| Change::between(drive, Some(copy))))
}

fn is_sealed_with(drive: &Drive, md5: Md5) -> bool {
    !is_marked_stale(&drive.files.tree)
        && read_record(&drive.files).is_ok_and(|record| record.manifest.md5 == md5)
}

/// `None` if both have the same lists and blobs.
fn first_difference(found: &Drive, written: &Drive) -> Result<Option<String>, JobError> {
    let matters = |item: &ManifestItem| match item {
        ManifestItem::Problem(problem) => problem.is_error(),
        _ => true,
    };
    let mut found = found.read_manifest(Rules::General)?.filter(matters);
    let mut written = written.read_manifest(Rules::General)?.filter(matters);
    let mut number = 1;
    loop {
        let (found, written) = (found.next(), written.next());
        if found == written {
            match found {
                None => return Ok(None),
                Some(ManifestItem::Blob(_)) => number += 1,
                Some(_) => {}
            }
            continue;
        }
        return Ok(Some(match (found, written) {
            (Some(ManifestItem::Problem(_)), _) => format!("it is invalid from blob {number} on"),
            (Some(ManifestItem::Blob(found)), Some(ManifestItem::Blob(written))) => {
                if found.path == written.path {
                    format!("blob {number}, {}, has another entry", found.path)
                } else {
                    format!("blob {number} is {}, and was {}", found.path, written.path)
                }
            }
            (_, Some(ManifestItem::Blob(written))) => {
                format!("blob {number}, {}, is missing", written.path)
            }
            (Some(ManifestItem::Blob(found)), _) => {
                format!("blob {number}, {}, is new", found.path)
            }
            _ => format!("the list that starts at blob {number} differs"),
        }));
    }
}
