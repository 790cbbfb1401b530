//! Notices a manifest that is not the one that drivelift wrote.
//!
//! Such a manifest may have rotted or been edited, and nothing on the drive can tell which. So no
//! job goes by it until the user has said.

use std::sync::Arc;

use manifest_core::{Code, Md5, Problem, Rules};
use manifest_io::ManifestItem;

use super::checksums::{Checksums, Provenance};
use super::layout::{CHECKSUMS, MANIFEST, MANIFEST_COPY};
use super::manifest::Drive;
use super::seal_record::{SealRecord, is_marked_stale};
use super::stand_in::LostManifest;
use crate::job::{Failure, FailureKind, JobError, Stop, StopReason};
use crate::shell::quoted;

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

    /// Says what differs, and names both ways on.
    pub fn describe(&self, drive: &Drive) -> String {
        let restore = match self.written {
            Some(_) => format!("`{}` restores it, and sets this one aside", drive.repair_command()),
            None => "put a good copy in its place".to_owned(),
        };
        format!(
            "{} is not the one that drivelift wrote: {}. If nobody edited it, it is damaged: \
             {restore}. To keep an edit, run `drivelift seal {} --accept-manifest`",
            drive.manifest_path().display(),
            self.difference,
            quoted(drive.path())
        )
    }

    pub fn problem(&self, drive: &Drive) -> Problem {
        Problem::new(Code::ManifestChanged, self.describe(drive))
    }

    pub fn stop(&self, drive: &Drive) -> Stop {
        Stop::new(StopReason::ManifestChanged, self.describe(drive))
    }
}

impl Drive {
    /// Compares the manifest with its checksum and its copy. `None` if nothing shows a change.
    pub(crate) fn change(&self) -> Result<Option<Change>, JobError> {
        let has_witness = [CHECKSUMS, MANIFEST_COPY].iter().any(|path| self.path_of(path).exists());
        if self.manifest_path() != self.path_of(MANIFEST) || !has_witness {
            return Ok(None);
        }
        // Any hash but the recorded one will do for a manifest that is not read to its end.
        let md5 = self.md5_unless_overlong()?.unwrap_or(Md5::of(b""));
        let provenance = self.provenance(md5);
        if matches!(provenance, Provenance::Ours(_)) || self.is_sealed_with(md5) {
            return Ok(None);
        }
        let copy_md5 = self.hash_copy().ok();
        if copy_md5 == Some(md5) {
            // Two witnesses agree, so it is the checksum file that is damaged.
            return Ok(None);
        }
        let checksums = copy_md5.and_then(|md5| Checksums::of_copy(&self.files, md5));
        let is_confirmed = checksums.is_some();
        let copy = Self {
            manifest: self.path_of(MANIFEST_COPY),
            lost: Some(Arc::new(LostManifest { failure: Change::failure(self), checksums })),
            ..self.clone()
        };
        if let Provenance::Changed = provenance {
            return Ok(Some(Change::between(self, is_confirmed.then_some(copy))));
        }
        // Without a checksum, only a valid copy with other blobs shows a change.
        let is_changed = copy.is_valid() && first_difference(self, &copy)?.is_some();
        Ok(is_changed.then(|| Change::between(self, Some(copy))))
    }

    pub(crate) fn is_valid(&self) -> bool {
        self.listed().is_ok_and(|mut blobs| blobs.all(|blob| blob.is_ok()))
    }

    fn is_sealed_with(&self, md5: Md5) -> bool {
        !is_marked_stale(&self.files.tree)
            && SealRecord::read(&self.files).is_ok_and(|record| record.manifest.md5 == md5)
    }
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
