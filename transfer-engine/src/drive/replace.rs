//! Finds the manifest that a new one must build on, and puts one that passed the gate in its place.
//!
//! The manifest is renamed first, then its copy, and the checksum file last. After a crash between
//! them, the partial checksum file still vouches for the manifest, and the next writer finishes.

use std::io;

use manifest_core::Md5;

use super::checksums::{Checksums, Provenance, Sources};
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
    /// As far as they are known.
    pub sources: Sources,
    /// Whether the manifest, its copy and its checksum are all in place, as drivelift wrote them.
    pub is_complete: bool,
}

impl DriveWriter {
    /// The drive, if it has a manifest.
    pub fn find_drive(&self) -> Result<Option<Drive>, JobError> {
        self.tree().map_or(Ok(None), Drive::find_in)
    }

    /// The manifest that a new one must build on, of the drive as a job reads it.
    pub fn current_manifest(&self, drive: Drive) -> Result<CurrentManifest, JobError> {
        // One that is too long to be valid is refused when it is parsed.
        let md5 = drive.md5_unless_overlong()?.unwrap_or(Md5::of(b""));
        if let Some(lost) = drive.lost_manifest() {
            let sources = lost.checksums.as_ref().map(|found| found.sources.clone());
            let sources = sources.unwrap_or_default();
            return Ok(CurrentManifest { drive, md5, sources, is_complete: false });
        }
        let Provenance::Ours(checksums) = drive.provenance(md5) else {
            let sources = sources_after_edit(&drive);
            return Ok(CurrentManifest { drive, md5, sources, is_complete: false });
        };
        self.finish_replacement(md5).map_err(JobError::io("write to the drive", drive.path()))?;
        let is_complete = drive.by_copy(checksums.copy).is_some();
        Ok(CurrentManifest { drive, md5, sources: checksums.sources, is_complete })
    }

    /// Makes an edited manifest the one that was written, by giving it a new copy and checksum.
    pub fn accept_manifest(&self, job: &Job, drive: &Drive, survey: &Survey) -> Result<(), Fault> {
        let (Some(WriteAccess { tree, .. }), Some(seal)) = (self.access(), self.seal_writer())
        else {
            return Ok(());
        };
        seal.mark_stale()?;
        if drive.manifest_path() != drive.path_of(MANIFEST) {
            return Ok(());
        }
        let (manifest, sources) = (drive.open_manifest()?, sources_after_edit(drive));
        // It is the only record of what was written, should the edit prove to be damage after all.
        self.set_aside(job, &MANIFEST_COPY.parse()?, "lists what the manifest did before, and")?;
        let write = || {
            remove_partial(tree, CHECKSUMS)?;
            let copy = write_copy(tree, manifest, survey.md5, &survey.header)?;
            write_checksums(tree, &Checksums { manifest: survey.md5, copy, sources })?;
            self.finish_replacement(survey.md5)
        };
        write().map_err(|error| failed(tree, &error))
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
        if old.is_some_and(|old| old.drive.lost_manifest().is_some()) {
            self.set_aside_lost_manifest(job)?;
        }
        self.put_manifest(tree, new.md5)?;
        Ok(CurrentManifest {
            drive: Drive::in_tree(tree, MANIFEST),
            md5: new.md5,
            sources: new.sources,
            is_complete: true,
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
        self.set_aside(job, &MANIFEST.parse()?, "could not be used, and")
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

/// An edit may have moved the lists, so their sources hold only if all have the same one.
fn sources_after_edit(drive: &Drive) -> Sources {
    let Ok(Some(Checksums { mut sources, .. })) = Checksums::read(&drive.files, CHECKSUMS) else {
        return Sources::default();
    };
    if sources.of_lists.windows(2).any(|pair| pair[0] != pair[1]) {
        sources.of_lists.clear();
    }
    sources
}
