//! Restores the manifest from a seal, and the seal's own files.

use std::io;

use manifest_core::DrivePath;
use manifest_io::companions::{CATALOGUE, Parity, SIDE_FOLDER};

use super::copies::OtherCopies;
use crate::api::{BlobOutcome, Failure, FailureKind, Fault, JobError, SetAsideCause, Warning};
use crate::drive::read::{Drive, FoundCatalogue, bypass_cache};
use crate::drive::write::{DriveWriter, SealWriter};
use crate::run::{Job, Reporter};
use crate::seal::read::{DriveSeal, IfChanged, OpenDrive, SealDamage};

const STAGED: &str = "restored";

/// Puts back the manifest and the documents that the parity has, and opens the `given` drive again.
pub(super) async fn restore_documents(
    job: &Job,
    writer: &DriveWriter,
    given: Drive,
    open: OpenDrive,
) -> Result<OpenDrive, JobError> {
    let Some(seal) = open.seal() else { return Ok(open) };
    let mut restorable = Vec::new();
    if let (true, Some(record)) = (open.drive.is_restored(), &seal.record) {
        restorable.push((record.manifest.path.clone(), open.drive.open_manifest()?));
    }
    for SealDamage { path, healed, .. } in seal.damaged_documents()? {
        restorable.extend(healed.map(|file| (path, file)));
    }
    let is_changed = writer.is_real() && !restorable.is_empty();
    for (path, file) in restorable {
        restore(&job.reporter, writer, &path, file)?;
    }
    if !is_changed {
        return Ok(open);
    }
    let drive = if open.drive.is_restored() { open.drive.without_stand_in() } else { given };
    let open = OpenDrive::new(job, bypass_cache(&job.reporter, drive).await, IfChanged::Restore)?;
    if open.drive.is_restored() {
        let message = "the disk did not keep the restored manifest, so use another disk";
        job.reporter.reject(
            "the manifest",
            BlobOutcome::Failed(Failure::new(FailureKind::Damaged, message)),
        );
    }
    Ok(open)
}

pub(super) fn restore_catalogue(
    reporter: &Reporter,
    writer: &DriveWriter,
    open: &OpenDrive,
    copies: &OtherCopies,
) -> Result<FoundCatalogue, JobError> {
    let mut found = open.catalogue()?;
    if let (FoundCatalogue::Lost(failure), Some(hash)) = (&found, open.drive.catalogue_hash()?)
        && let Some(catalogue) = copies.catalogue(hash)
    {
        found = FoundCatalogue::Healed(catalogue, failure.clone());
    }
    if let FoundCatalogue::Healed(catalogue, _) = &found {
        restore(reporter, writer, CATALOGUE, catalogue.reader())?;
        if !writer.is_real() {
            return Ok(found);
        }
        found = open.catalogue()?;
    }
    if let FoundCatalogue::Healed(_, failure) = &found {
        let message = format!("{failure} even after it was restored, so use another disk");
        reporter
            .reject(CATALOGUE, BlobOutcome::Failed(Failure::new(FailureKind::Damaged, message)));
    } else {
        found.report(
            reporter,
            "the drive has lost its times, modes, links and folders; prepare it again",
        );
    }
    Ok(found)
}

fn restore(
    reporter: &Reporter,
    writer: &DriveWriter,
    path: &str,
    mut content: impl io::Read,
) -> Result<(), Fault> {
    let Some(seal_writer) = SealWriter::of(writer) else {
        reporter.warn(Warning::Restored { file: path.to_owned(), is_dry_run: true });
        return Ok(());
    };
    seal_writer.stage(STAGED, |output| io::copy(&mut content, output).map(drop))?;
    seal_writer.sync()?;
    make_way(reporter, writer, path)?;
    seal_writer.publish(STAGED, path)?;
    seal_writer.remove_empty_staging();
    seal_writer.sync()?;
    reporter.warn(Warning::Restored { file: path.to_owned(), is_dry_run: false });
    Ok(())
}

/// What lies outside drivelift's own folder may be the user's by now, so it is kept.
fn make_way(reporter: &Reporter, writer: &DriveWriter, path: &str) -> Result<(), Fault> {
    let path = DrivePath::new(path)?;
    if path.segments().next() == Some(SIDE_FOLDER) {
        return Ok(());
    }
    writer.set_aside(reporter, &path, SetAsideCause::NotAsSealed)
}

/// Reads the seal's files from the disk, and returns the parity to seal again with if that is due.
pub(super) async fn check_seal(
    job: &Job,
    writer: &DriveWriter,
    drive: &Drive,
    seal: &DriveSeal,
) -> Result<Option<Parity>, Fault> {
    let mut damage = seal.damaged_documents()?;
    // A dry run has left what it would have restored.
    damage.retain(|it| writer.is_real() || it.healed.is_none());
    damage.extend(seal.damaged_parity(job).await);
    let record = seal
        .record
        .as_ref()
        .filter(|_| job.reporter.report().failed == 0 && damage.iter().all(|it| it.can_be_remade));
    let Some(record) = record else {
        for SealDamage { path, mut failure, .. } in damage {
            failure.message += "; once the blobs are whole, seal the drive again";
            job.reporter.reject(&path, BlobOutcome::Failed(failure));
        }
        return Ok(None);
    };
    for SealDamage { path, failure, .. } in &damage {
        make_way(&job.reporter, writer, path)?;
        let (drive, is_dry_run) = (drive.path().to_owned(), !writer.is_real());
        job.reporter.warn(Warning::SealedAgain { drive, failure: failure.clone(), is_dry_run });
    }
    Ok(if damage.is_empty() || !writer.is_real() { None } else { Some(record.parity) })
}
