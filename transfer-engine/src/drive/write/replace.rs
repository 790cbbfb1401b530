//! Finds the manifest that a new one must build on, and puts one that passed the gate in its place.
//!
//! The manifest is renamed first, then its catalogue and its copy, and the checksum file last.
//! After a crash between them, the partial checksum file still vouches for the manifest, and the
//! next writer finishes.

use std::io;

use manifest_core::Md5;
use manifest_io::companions::{CATALOGUE, CHECKSUMS, Checksums, MANIFEST, MANIFEST_COPY, Sources};

use super::catalogue::finish_catalogue;
use super::gate::CheckedManifest;
use super::output::WriteAccess;
use super::partial::{
    create_partial, failed, remove_partial, take_place, write_checksums, write_copy,
};
use super::seal_writer::SealWriter;
use super::writer::DriveWriter;
use crate::api::{Fault, JobError, SetAsideCause, Warning};
use crate::base::disk::{Tree, if_found, system};
use crate::drive::layout::partial;
use crate::drive::read::{Drive, Provenance, Survey, has_copy, read_checksums};
use crate::run::Reporter;

/// The manifest that is on a drive, and that the next one must build on.
pub(crate) struct CurrentManifest {
    pub drive: Drive,
    pub md5: Md5,
    /// As far as the checksum file gives them.
    pub sources: Sources,
    /// Whether the manifest, its copy and its checksum are all in place, as drivelift wrote them.
    pub is_complete: bool,
}

/// The manifest that a new one must build on, of the drive as a job reads it.
pub(crate) fn current_manifest(
    writer: &DriveWriter,
    drive: Drive,
) -> Result<CurrentManifest, JobError> {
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
    finish_replacement(writer, md5).map_err(JobError::io("write to the drive", drive.path()))?;
    let is_complete = has_copy(&drive.files, checksums.copy);
    Ok(CurrentManifest { drive, md5, sources: checksums.sources, is_complete })
}

/// Makes an edited manifest the one that was written, by giving it a new copy and checksum.
pub(crate) fn accept_manifest(
    writer: &DriveWriter,
    reporter: &Reporter,
    drive: &Drive,
    survey: &Survey,
) -> Result<(), Fault> {
    let (Some(WriteAccess { tree, .. }), Some(seal)) = (writer.access(), SealWriter::of(writer))
    else {
        return Ok(());
    };
    seal.mark_stale()?;
    if drive.manifest_path() != drive.path_of(MANIFEST) {
        return Ok(());
    }
    let (manifest, sources) = (drive.open_manifest()?, sources_after_edit(drive));
    // It is the only record of what was written, should the edit prove to be damage after all.
    writer.set_aside(reporter, &MANIFEST_COPY.parse()?, SetAsideCause::OldManifest)?;
    let write = || {
        remove_partial(tree, CHECKSUMS)?;
        let copy = write_copy(tree, manifest, survey.md5, &survey.header)?;
        write_checksums(tree, &Checksums { manifest: survey.md5, copy, sources })?;
        finish_replacement(writer, survey.md5)
    };
    write().map_err(|error| failed(tree, &error))
}

/// Puts a manifest in place, and returns it. All that it names must be durable.
pub(crate) fn replace_manifest(
    writer: &DriveWriter,
    reporter: &Reporter,
    new: CheckedManifest,
    old: Option<&CurrentManifest>,
) -> Result<CurrentManifest, Fault> {
    let tree = &new.tree;
    let is_same = old.is_some_and(|old| old.md5 == new.md5);
    if !is_same && let Some(seal) = SealWriter::of(writer) {
        seal.mark_stale()?;
    }
    if old.is_some_and(|old| old.drive.lost_manifest().is_some()) {
        set_aside_lost_manifest(writer, reporter)?;
    }
    put_manifest(writer, tree, new.md5)?;
    Ok(CurrentManifest {
        drive: Drive::in_tree(tree, MANIFEST),
        md5: new.md5,
        sources: Sources::default(),
        is_complete: true,
    })
}

/// Frees the space of a manifest that did not pass the gate.
pub(crate) fn abandon_manifest(writer: &DriveWriter) {
    let Some(WriteAccess { tree, .. }) = writer.access() else { return };
    for path in [CHECKSUMS, MANIFEST_COPY, MANIFEST, CATALOGUE] {
        let _ = remove_partial(tree, path);
    }
}

/// Writes a lost manifest again from its copy. Returns whether it did.
pub(crate) fn restore_manifest(
    writer: &DriveWriter,
    reporter: &Reporter,
    drive: &Drive,
) -> Result<bool, Fault> {
    let (Some(lost), Some(WriteAccess { tree, .. })) = (drive.lost_manifest(), writer.access())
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
    set_aside_lost_manifest(writer, reporter)?;
    put_manifest(writer, tree, md5)?;
    let lacks_credential = lost.checksums.as_ref().is_some_and(|old| old.manifest != old.copy);
    reporter.warn(Warning::ManifestRestored { lacks_credential });
    Ok(true)
}

/// It may hold edits in the part that can be read, and it keeps its dead sector out of use.
fn set_aside_lost_manifest(writer: &DriveWriter, reporter: &Reporter) -> Result<(), Fault> {
    writer.set_aside(reporter, &MANIFEST.parse()?, SetAsideCause::Unusable)
}

fn put_manifest(writer: &DriveWriter, tree: &Tree, md5: Md5) -> Result<(), Fault> {
    let put = take_place(tree, MANIFEST).and_then(|()| finish_replacement(writer, md5));
    put.map_err(|error| failed(tree, &error))
}

/// Writes the manifest's copy again, if the manifest is as drivelift wrote it and the copy is
/// not. Returns whether it did.
pub(crate) fn restore_copy(
    writer: &DriveWriter,
    reporter: &Reporter,
    drive: &Drive,
    survey: &Survey,
) -> Result<bool, Fault> {
    let Survey { header, md5, copy_md5: Some(copy_md5), .. } = survey else { return Ok(false) };
    let Some(WriteAccess { tree, .. }) = writer.access() else { return Ok(false) };
    finish_replacement(writer, *md5).map_err(|error| failed(tree, &error))?;
    if has_copy(&drive.files, *copy_md5) {
        return Ok(false);
    }
    let manifest = drive.open_manifest()?;
    let restored =
        write_copy(tree, manifest, *md5, header).and_then(|_| take_place(tree, MANIFEST_COPY));
    restored.map_err(|error| failed(tree, &error))?;
    reporter.warn(Warning::CopyRestored);
    Ok(true)
}

/// Moves the partial catalogue, copy and checksum file into place, if they are this manifest's.
pub(crate) fn finish_replacement(writer: &DriveWriter, md5: Md5) -> io::Result<()> {
    let (Some(access), Some(files)) = (writer.access(), writer.files()) else { return Ok(()) };
    finish_catalogue(access)?;
    match read_checksums(files, &partial(CHECKSUMS)) {
        Ok(Some(pending)) if pending.manifest == md5 => {
            if_found(take_place(&access.tree, MANIFEST_COPY))?;
            take_place(&access.tree, CHECKSUMS)
        }
        Err(error) if error.kind() != io::ErrorKind::InvalidData => Err(error),
        _ => Ok(()),
    }
}

/// An edit may have moved the lists, so their sources hold only if all have the same one.
fn sources_after_edit(drive: &Drive) -> Sources {
    let Ok(Some(Checksums { mut sources, .. })) = read_checksums(&drive.files, CHECKSUMS) else {
        return Sources::default();
    };
    if sources.of_lists.windows(2).any(|pair| pair[0] != pair[1]) {
        sources.of_lists.clear();
    }
    sources
}
