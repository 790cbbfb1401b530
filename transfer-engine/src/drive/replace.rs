//! Finds the manifest that a new one must build on, and puts one that passed the gate in its place.
//!
//! The manifest is renamed first, then its copy, and the checksum file last. After a crash between
//! them, the partial checksum file still vouches for the manifest, and the next writer finishes.

use std::io;
use std::sync::Arc;

use manifest_core::{Code, Md5, Problem};

use super::checksums::{Checksums, Provenance, SourceId};
use super::gate::CheckedManifest;
use super::layout::{CHECKSUMS, MANIFEST, MANIFEST_COPY, partial};
use super::manifest::Drive;
use super::partial::{failed, remove_partial, take_place, write_copy};
use super::survey::Survey;
use super::writer::{DriveWriter, WriteAccess};
use crate::disk::{Tree, if_found};
use crate::job::{Fault, JobError};
use crate::run::Job;

/// The manifest that is on a drive, and that the next one must build on.
pub(crate) struct CurrentManifest {
    pub drive: Drive,
    pub md5: Md5,
    /// The source of each list, as far as that is known.
    pub sources: Vec<SourceId>,
    /// Whether the manifest, its copy and its checksum are all in place, as drivelift wrote them.
    pub is_complete: bool,
    /// Whether the manifest itself is gone, and this is its copy.
    pub is_copy: bool,
    /// Whether the copy may say something that this manifest does not.
    has_other_copy: bool,
}

impl DriveWriter {
    /// Finds the manifest that a new one must build on, and warns if it is not as it was written.
    pub fn current_manifest(&self, job: &Job) -> Result<Option<CurrentManifest>, JobError> {
        let Some(tree) = self.tree() else { return Ok(None) };
        let found = Drive::find_in(tree)?;
        // Another tool's `*.manifest` is older than a copy of ours, which was built on it.
        if !found.as_ref().is_some_and(Drive::has_usual_manifest)
            && let Some(copy) = surviving_copy(job, tree)?
        {
            return Ok(Some(copy));
        }
        let Some(drive) = found else { return Ok(None) };
        let md5 = drive.manifest_md5()?;
        let provenance = drive.provenance(|| Ok(md5))?;
        if let Some(warning) = drive.change_warning(&provenance) {
            job.problem(&warning);
        }
        let Provenance::Ours(checksums) = provenance else {
            return Ok(Some(CurrentManifest {
                has_other_copy: drive.by_copy(md5).is_none(),
                drive,
                md5,
                sources: Vec::new(),
                is_complete: false,
                is_copy: false,
            }));
        };
        self.finish_replacement(md5).map_err(JobError::io("write to the drive", tree.path()))?;
        Ok(Some(CurrentManifest {
            is_complete: drive.by_copy(checksums.copy).is_some(),
            drive,
            md5,
            sources: checksums.sources,
            is_copy: false,
            has_other_copy: false,
        }))
    }

    /// Puts a manifest in place, and returns it. All that it names must be durable.
    pub fn replace_manifest(
        &self,
        job: &Job,
        new: CheckedManifest,
        old: Option<&CurrentManifest>,
    ) -> Result<CurrentManifest, Fault> {
        let tree = &new.tree;
        if old.is_some_and(|old| old.has_other_copy) {
            // It is the only record of what was written, should the change prove to be damage.
            self.set_aside(job, &MANIFEST_COPY.parse()?, "lists what the manifest did not, and")?;
        }
        let put = || {
            take_place(tree, MANIFEST)?;
            self.finish_replacement(new.md5)
        };
        put().map_err(|error| failed(tree, &error))?;
        Ok(CurrentManifest {
            drive: Drive::in_tree(tree, MANIFEST),
            md5: new.md5,
            sources: new.sources,
            is_complete: true,
            is_copy: false,
            has_other_copy: false,
        })
    }

    /// Frees the space of a manifest that did not pass the gate.
    pub fn abandon_manifest(&self) {
        let Some(WriteAccess { tree, .. }) = self.access() else { return };
        for path in [CHECKSUMS, MANIFEST_COPY, MANIFEST] {
            let _ = remove_partial(tree, path);
        }
    }

    /// Writes the manifest's copy again, if the manifest is as drivelift wrote it and the copy is not.
    pub fn restore_copy(&self, job: &Job, drive: &Drive, survey: &Survey) -> Result<(), Fault> {
        let Survey { header, md5, copy_md5: Some(copy_md5) } = survey else { return Ok(()) };
        let Some(WriteAccess { tree, .. }) = self.access() else { return Ok(()) };
        self.finish_replacement(*md5).map_err(|error| failed(tree, &error))?;
        if drive.by_copy(*copy_md5).is_some() {
            return Ok(());
        }
        let manifest = drive.open_manifest()?;
        let restored =
            write_copy(tree, manifest, *md5, header).and_then(|_| take_place(tree, MANIFEST_COPY));
        restored.map_err(|error| failed(tree, &error))?;
        job.warn(&format!("{MANIFEST_COPY} was damaged or missing, and has been written again"));
        Ok(())
    }

    /// Moves the partial copy and checksum file into place, if they are those of this manifest.
    fn finish_replacement(&self, md5: Md5) -> io::Result<()> {
        let (Some(access), Some(files)) = (self.access(), self.files()) else { return Ok(()) };
        match Checksums::read(files, &partial(CHECKSUMS)) {
            Ok(Some(pending)) if pending.manifest == md5 => {
                if_found(take_place(&access.tree, MANIFEST_COPY))?;
                take_place(&access.tree, CHECKSUMS)
            }
            Err(error) if error.kind() != io::ErrorKind::InvalidData => Err(error),
            _ => Ok(()),
        }
    }
}

/// What a drive whose manifest is gone still holds must not be forgotten by the next one.
fn surviving_copy(job: &Job, tree: &Arc<Tree>) -> Result<Option<CurrentManifest>, JobError> {
    let copy = Drive::in_tree(tree, MANIFEST_COPY);
    let unreadable = JobError::io("read the copy of the manifest", copy.manifest_path());
    let Some(md5) = if_found(copy.hash_copy()).map_err(unreadable)? else { return Ok(None) };

    let missing = tree.path().join(MANIFEST);
    job.warn(&format!("{} is missing, so its copy is used", missing.display()));
    let sources = match Checksums::of_copy(&copy.files, md5) {
        Some(checksums) => checksums.sources,
        None => {
            let message = format!("the copy may be damaged, since {CHECKSUMS} does not confirm it");
            job.problem(&Problem::new(Code::ManifestChanged, message));
            Vec::new()
        }
    };
    Ok(Some(CurrentManifest {
        drive: copy,
        md5,
        sources,
        is_complete: false,
        is_copy: true,
        has_other_copy: false,
    }))
}
