//! Finds the manifest that a new one must build on, and puts one that passed the gate in its place.
//!
//! The manifest is renamed first, then its copy, and the checksum file last. After a crash between
//! them, the partial checksum file still vouches for the manifest, and the next writer finishes.

use std::io;

use manifest_core::Md5;

use super::checksums::{Checksums, Provenance, SourceId};
use super::gate::CheckedManifest;
use super::layout::{CHECKSUMS, MANIFEST, MANIFEST_COPY, partial};
use super::manifest::Drive;
use super::partial::{
    create_partial, failed, remove_partial, take_place, write_checksums, write_copy,
};
use super::survey::Survey;
use super::writer::{DriveWriter, WriteAccess};
use crate::disk::{Tree, if_found, system};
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
    /// Whether the copy may say something that this manifest does not.
    has_other_copy: bool,
}

impl DriveWriter {
    /// Finds the manifest that a new one must build on, and warns if it is not as it was written.
    pub fn current_manifest(&self, job: &Job) -> Result<Option<CurrentManifest>, JobError> {
        let Some(tree) = self.tree() else { return Ok(None) };
        let Some(drive) = Drive::find_in(tree)? else { return Ok(None) };
        let drive = drive.or_its_copy(job)?;
        let md5 = drive.manifest_md5()?;
        if let Some(lost) = drive.lost_manifest() {
            let sources = lost.checksums.as_ref().map_or(Vec::new(), |found| found.sources.clone());
            return Ok(Some(CurrentManifest {
                drive,
                md5,
                sources,
                is_complete: false,
                has_other_copy: false,
            }));
        }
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
            }));
        };
        self.finish_replacement(md5).map_err(JobError::io("write to the drive", tree.path()))?;
        Ok(Some(CurrentManifest {
            is_complete: drive.by_copy(checksums.copy).is_some(),
            drive,
            md5,
            sources: checksums.sources,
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
        let is_same = old.is_some_and(|old| old.md5 == new.md5 && old.sources == new.sources);
        if !is_same && let Some(seal) = self.seal_writer() {
            seal.mark_stale()?;
        }
        if old.is_some_and(|old| old.has_other_copy) {
            // It is the only record of what was written, should the change prove to be damage.
            self.set_aside(job, &MANIFEST_COPY.parse()?, "lists what the manifest did not, and")?;
        }
        if old.is_some_and(|old| old.drive.lost_manifest().is_some()) {
            self.set_aside_lost_manifest(job)?;
        }
        self.put_manifest(tree, new.md5)?;
        Ok(CurrentManifest {
            drive: Drive::in_tree(tree, MANIFEST),
            md5: new.md5,
            sources: new.sources,
            is_complete: true,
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

    /// Writes a lost manifest again from its copy. Returns whether it did.
    pub fn restore_manifest(&self, job: &Job, drive: &Drive) -> Result<bool, Fault> {
        let (Some(lost), Some(WriteAccess { tree, .. })) = (drive.lost_manifest(), self.access())
        else {
            return Ok(false);
        };
        let md5 = drive.manifest_md5()?;
        let mut copy = drive.open_manifest()?;
        let mut write = || {
            remove_partial(tree, CHECKSUMS)?;
            remove_partial(tree, MANIFEST_COPY)?;
            let mut manifest = create_partial(tree, MANIFEST)?;
            io::copy(&mut copy, &mut manifest)?;
            system::sync_file(&manifest)?;
            // A copy that nothing confirmed gets no checksum now, and so keeps its warning.
            let Some(Checksums { sources, .. }) = &lost.checksums else { return Ok(()) };
            write_checksums(tree, &Checksums { manifest: md5, copy: md5, sources: sources.clone() })
        };
        write().map_err(|error| failed(tree, &error))?;
        self.set_aside_lost_manifest(job)?;
        self.put_manifest(tree, md5)?;
        let had_credential = lost.checksums.as_ref().is_some_and(|old| old.manifest != old.copy);
        let lack = if had_credential { ", which lacks its credential" } else { "" };
        job.warn(&format!("{MANIFEST} has been written again from its copy{lack}"));
        Ok(true)
    }

    /// It may hold edits in the part that can be read, and it keeps its dead sector out of use.
    fn set_aside_lost_manifest(&self, job: &Job) -> Result<(), Fault> {
        self.set_aside(job, &MANIFEST.parse()?, "could not be read, and")
    }

    fn put_manifest(&self, tree: &Tree, md5: Md5) -> Result<(), Fault> {
        let put = take_place(tree, MANIFEST).and_then(|()| self.finish_replacement(md5));
        put.map_err(|error| failed(tree, &error))
    }

    /// Writes the manifest's copy again, if the manifest is as drivelift wrote it and the copy is
    /// not. Returns whether it did.
    pub fn restore_copy(&self, job: &Job, drive: &Drive, survey: &Survey) -> Result<bool, Fault> {
        let Survey { header, md5, copy_md5: Some(copy_md5), .. } = survey else { return Ok(false) };
        let Some(WriteAccess { tree, .. }) = self.access() else { return Ok(false) };
        self.finish_replacement(*md5).map_err(|error| failed(tree, &error))?;
        if drive.by_copy(*copy_md5).is_some() {
            return Ok(false);
        }
        let manifest = drive.open_manifest()?;
        let restored =
            write_copy(tree, manifest, *md5, header).and_then(|_| take_place(tree, MANIFEST_COPY));
        restored.map_err(|error| failed(tree, &error))?;
        job.warn(&format!("{MANIFEST_COPY} was damaged or missing, and has been written again"));
        Ok(true)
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
