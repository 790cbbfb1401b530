//! Checks the files on a drive: its blobs, its manifest, and its seal.

use std::cell::Cell;

use manifest_core::Content;
use manifest_io::companions::{CATALOGUE, MANIFEST_COPY};

use crate::api::{BlobOutcome, BlobReport, Failure, Fault, JobError, Warning};
use crate::base::threads::blocking;
use crate::drive::read::{
    FoundCatalogue, ManifestEntry, SideFileReader, Survey, chosen_entries, in_reading_order,
    is_copy_damaged,
};
use crate::run::client::blob_report;
use crate::run::{Job, Progress, Reporter, each_blob};
use crate::seal::html::Receipt;
use crate::seal::read::{BlobReader, DriveSeal, OpenDrive, SealDamage};

pub(super) struct DriveVerifier<'a> {
    pub job: &'a Job,
    pub open: &'a OpenDrive,
    pub side_files: SideFileReader,
    pub receipt: Option<&'a Receipt>,
}

impl DriveVerifier<'_> {
    /// `manifest` is the name of the manifest's own file.
    pub async fn run(
        &self,
        survey: &Survey,
        catalogue: &FoundCatalogue,
        manifest: &str,
    ) -> Result<(), JobError> {
        let (job, drive) = (self.job, &self.open.drive);
        let lost_before = beyond_healing(&job.reporter);
        if let Some(lost) = drive.lost_manifest() {
            // Every blob can still be checked, but no other tool would take the drive.
            self.reject(manifest, lost.failure.clone());
        }
        if let FoundCatalogue::Healed(_, failure) | FoundCatalogue::Lost(failure) = catalogue {
            let mut failure = failure.clone();
            failure.healable = catalogue.get().is_some();
            self.reject(CATALOGUE, failure);
        }
        let (files, copy_md5) = (drive.files.clone(), survey.copy_md5);
        let look_at_copy = move || copy_md5.is_some_and(|md5| is_copy_damaged(&files, md5));
        let check_copy = async {
            if job.workers.spins(&drive.files.tree) {
                job.workers.between_reads(look_at_copy).await
            } else {
                blocking(look_at_copy).await
            }
        };
        let check_blob = async |entry: &ManifestEntry, progress: &Progress<'_>| {
            let reader = self.open.reader(job, entry);
            let result = self.check_blob(entry, &reader, progress).await;
            if let Some(receipt) = self.receipt {
                receipt.add_blob(entry, &result, None, reader.damaged_ranges());
            }
            result
        };
        let check_blobs = each_blob(
            job,
            in_reading_order(drive, &job.workers, chosen_entries(drive, None, job)?),
            check_blob,
        );
        if let (true, ()) = futures::join!(check_copy, check_blobs) {
            job.reporter.warn(Warning::CopyDamaged {
                drive: drive.name(),
                copy: drive.path_of(MANIFEST_COPY),
            });
        }
        if let Some(seal) = self.open.seal()
            && !job.filter.has_left_out_any()
            && !job.reporter.is_halted()
            && let Err(fault) =
                self.check_seal(seal, beyond_healing(&job.reporter) == lost_before).await
        {
            job.reporter.stop(fault);
        }
        Ok(())
    }

    async fn check_blob(
        &self,
        entry: &ManifestEntry,
        reader: &BlobReader<'_>,
        progress: &Progress<'_>,
    ) -> Result<BlobReport, Fault> {
        let blob = &entry.blob;
        let is_checked = reader.require_whole(|bytes| progress.advance(bytes)).await?;
        let mut healable = reader.healed();
        if healable.is_none() {
            healable = self.check_holes(entry, reader).await?;
        }
        let healed_side_file = Cell::new(None);
        self.open.attributes(&self.job.reporter, &self.side_files, entry, &healed_side_file)?;
        if let Some(mut failure) = healable.or(healed_side_file.take()) {
            failure.healable = true;
            return Err(failure.into());
        }
        let mut report = blob_report(blob, &blob.path, BlobOutcome::Verified);
        report.unverified = !is_checked;
        Ok(report)
    }

    /// Data in a hole is damage only where the seal says that there was none.
    async fn check_holes(
        &self,
        entry: &ManifestEntry,
        reader: &BlobReader<'_>,
    ) -> Result<Option<Failure>, Fault> {
        let (ManifestEntry { priority, blob, .. }, origin) = (entry, &reader.origin);
        match &blob.content {
            Content::Pages(pages) if self.open.had_clean_holes() => {
                let stray =
                    Box::pin(origin.stray_ranges(&self.job.workers, *priority, blob.length, pages))
                        .await?;
                Ok(stray.first().map(|first| origin.data_in_hole(first.start)))
            }
            _ => origin.warn_of_data_in_holes(self.job, *priority, blob).await.map(|()| None),
        }
    }

    async fn check_seal(&self, seal: &DriveSeal, can_heal_blobs: bool) -> Result<(), Fault> {
        let mut damage = seal.damaged_documents()?;
        damage.extend(seal.damaged_parity(self.job).await);
        let can_seal_again =
            can_heal_blobs && damage.iter().all(|it| it.healed.is_some() || it.can_be_remade);
        for SealDamage { path, mut failure, healed, .. } in damage {
            failure.healable = healed.is_some() || can_seal_again;
            self.reject(&path, failure);
        }
        Ok(())
    }

    fn reject(&self, name: &str, failure: Failure) {
        if let Some(receipt) = self.receipt {
            receipt.add_file(name, &failure);
        }
        self.job.reporter.reject(name, BlobOutcome::Failed(failure));
    }
}

/// The job's failures so far, on any drive, that no seal can heal.
fn beyond_healing(reporter: &Reporter) -> u64 {
    let report = reporter.report();
    report.failed - report.healable
}
