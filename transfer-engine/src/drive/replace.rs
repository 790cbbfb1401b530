//! Finds the manifest that a new one must build on, and puts one that passed the gate in its place.
//!
//! The manifest is renamed first, then its copy, and the checksum file last. After a crash between
//! them, the partial checksum file still vouches for the manifest, and the next writer finishes.

use std::io;
use std::sync::Arc;

use manifest_core::{Header, Md5};

use super::checksums::{Checksums, Provenance, SourceId};
use super::gate::CheckedManifest;
use super::layout::{CHECKSUMS, MANIFEST, MANIFEST_COPY, partial};
use super::manifest::Drive;
use super::partial::{failed, remove_partial, take_place, write_copy};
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
}

impl DriveWriter {
    /// Finds the manifest that a new one must build on, and warns if it is not as it was written.
    pub fn current_manifest(&self, job: &Job) -> Result<Option<CurrentManifest>, JobError> {
        let Some(tree) = self.tree() else { return Ok(None) };
        let Some(drive) = Drive::find_in(tree)? else { return Ok(surviving_copy(job, tree)) };
        let md5 = drive.manifest_md5()?;
        let provenance = drive.provenance(|| Ok(md5))?;
        if let Some(warning) = drive.change_warning(&provenance) {
            job.problem(&warning);
        }
        let mut old =
            CurrentManifest { drive, md5, sources: Vec::new(), is_complete: false, is_copy: false };
        if let Provenance::Ours(checksums) = provenance {
            self.finish_replacement(md5)
                .map_err(JobError::io("write to the drive", tree.path()))?;
            old.is_complete = old.drive.by_copy(&checksums).is_some();
            old.sources = checksums.sources;
        }
        Ok(Some(old))
    }

    /// Puts a manifest in place, and returns it. All that it names must be durable.
    pub fn replace_manifest(
        &self,
        job: &Job,
        new: CheckedManifest,
        old: Option<&Drive>,
    ) -> Result<CurrentManifest, Fault> {
        let tree = &new.tree;
        let is_copy_unique = match old {
            Some(old) => matches!(old.provenance(|| old.manifest_md5())?, Provenance::Changed(_)),
            None => true,
        };
        if is_copy_unique {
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
    pub fn restore_copy(
        &self,
        job: &Job,
        drive: &Drive,
        header: &Header,
        md5: Md5,
    ) -> Result<(), Fault> {
        let Provenance::Ours(checksums) = drive.provenance(|| Ok(md5))? else {
            return Ok(());
        };
        let Some(WriteAccess { tree, .. }) = self.access() else { return Ok(()) };
        self.finish_replacement(md5).map_err(|error| failed(tree, &error))?;
        if drive.by_copy(&checksums).is_some() {
            return Ok(());
        }
        let manifest = drive.open_manifest()?;
        let restored =
            write_copy(tree, manifest, md5, header).and_then(|_| take_place(tree, MANIFEST_COPY));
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
fn surviving_copy(job: &Job, tree: &Arc<Tree>) -> Option<CurrentManifest> {
    let drive = Drive::in_tree(tree, MANIFEST);
    let checksums = Checksums::read(&drive.files, CHECKSUMS).ok()??;
    let copy = drive.by_copy(&checksums)?;
    job.warn(&format!("{} is missing, so its copy is used", drive.manifest_path().display()));
    Some(CurrentManifest {
        drive: copy,
        md5: checksums.copy,
        sources: checksums.sources,
        is_complete: false,
        is_copy: true,
    })
}
