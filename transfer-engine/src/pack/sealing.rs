//! Ends a job that has changed drives: seals them, and leaves nothing of what was to go.

use std::rc::Rc;

use manifest_core::Md5;

use super::entry::State;
use super::packer::Mode;
use super::removal::Disposal;
use super::volume::Volume;
use crate::drive::{Drive, DriveWriter, is_marked_stale};
use crate::job::{BlobOutcome, DriveReport, Failure, FailureKind, Fault};
use crate::run::Job;
use crate::sealed::stale_warning;
use crate::sealer::{
    Occasion, SealOptions, discard_stale_documents, read_back, release_unlisted, seal_afterwards,
};

/// A drive whose writer and ledger are closed.
struct Closed {
    drive: Drive,
    md5: Md5,
    /// Whether an earlier manifest had a name or a credential that is to be gone from the drive.
    had_secrets: bool,
}

/// Seals the drives that have a manifest, or else warns of any seal that is now stale.
pub(super) async fn seal(
    job: &Job,
    volumes: Vec<Rc<Volume>>,
    options: Option<&SealOptions>,
    mode: Mode,
    reports: &mut [DriveReport],
) {
    let options = options.filter(|_| !job.is_halted() && !job.options.dry_run);
    if options.is_none() && !job.is_halted() {
        for volume in &volumes {
            if let Err(fault) = volume.fail_missing_files(job, mode) {
                job.stop(fault);
            }
        }
    }
    let closed: Vec<_> = volumes.into_iter().filter_map(Rc::into_inner).filter_map(close).collect();
    if let (Some(options), false) = (options, closed.is_empty()) {
        let drives = closed.iter().map(|closed| closed.drive.clone()).collect();
        let occasion =
            if mode == Mode::InPlace { Occasion::AfterListing } else { Occasion::AfterFilling };
        for sealed in seal_afterwards(job, drives, options, occasion).await {
            if let Some(report) = reports.iter_mut().find(|report| report.path == sealed.path) {
                (report.seal, report.free) = (sealed.seal, sealed.free);
            }
        }
    }
    for closed in closed {
        if is_marked_stale(&closed.drive.files.tree) {
            job.warn(&stale_warning(closed.drive.path()));
        }
        if closed.had_secrets
            && let Err(fault) = discard_documents(job, &closed)
        {
            job.stop(fault);
        }
    }
}

/// Reads back what a seal would, on drives that cannot have one yet since they lack listed files.
pub(super) async fn only_read_back(job: &Job, volumes: Vec<Rc<Volume>>) {
    for volume in volumes.iter().take_while(|_| !job.is_halted()) {
        let Some(drive) = volume.manifest.borrow().as_ref().map(|it| it.drive.clone()) else {
            continue;
        };
        if let Err(fault) = read_back(job, drive, |blob| volume.has_file_of(blob)).await {
            job.stop(fault);
        }
    }
}

fn close(volume: Volume) -> Option<Closed> {
    let Volume { ledger, writer, manifest, disposal, drops_credential, .. } = volume;
    let has_deleted = disposal.get() == Some(Disposal::Delete) && writer.is_real();
    let keeps_names = has_deleted && ledger.journal.scrub().is_err();
    drop(ledger);
    if keeps_names {
        // The disk may be too full for a second copy of it. It is only a cache.
        writer.remove_state();
    }
    let manifest = manifest.into_inner()?;
    Some(Closed {
        drive: manifest.drive,
        md5: manifest.md5,
        had_secrets: has_deleted || drops_credential,
    })
}

fn discard_documents(job: &Job, Closed { drive, md5, .. }: &Closed) -> Result<(), Fault> {
    let writer = DriveWriter::of(job, drive)?;
    match writer.seal_writer() {
        Some(seal_writer) => discard_stale_documents(&seal_writer, drive, *md5),
        None => Ok(()),
    }
}

impl Volume {
    /// Takes the files of retired entries out of the parity, while they are still in their places.
    pub async fn release_retired(&self, job: &Job) -> Result<(), Fault> {
        if !self.drops_credential && self.ledger.next_retired_after(0)?.is_none() {
            return Ok(());
        }
        let current = self.manifest.borrow().as_ref().map(|it| (it.drive.clone(), it.md5));
        match (self.writer.seal_writer(), current) {
            (Some(writer), Some((drive, md5))) => release_unlisted(job, &writer, &drive, md5).await,
            _ => Ok(()),
        }
    }

    /// Sealing notices a listed file that has gone. Without it, they are looked for where the job
    /// has a reason to: it lists the whole drive, or the manifest was lost.
    fn fail_missing_files(&self, job: &Job, mode: Mode) -> Result<(), Fault> {
        let was_lost = self.found.as_ref().is_some_and(|it| it.drive.lost_manifest().is_some());
        if !self.has_history() || (mode != Mode::InPlace && !was_lost) {
            return Ok(());
        }
        self.ledger.each(|entry| {
            let file = &entry.blob.file;
            if entry.state == State::Listed
                && entry.id <= self.last_earlier_id
                && !self.has_file_of(&entry.blob)?
            {
                let message = format!(
                    "{file} is gone from the drive, and stays in the manifest until --prune or \
                     `drivelift remove` takes it off"
                );
                let failure = Failure::new(FailureKind::Missing, message);
                job.reject(entry.blob.path.as_str(), BlobOutcome::Failed(failure));
            }
            Ok(())
        })
    }
}
