//! Checks the files on a drive: its blobs, its manifest, and its seal.

use std::cell::Cell;

use manifest_core::Content;

use crate::drive::{ManifestEntry, SideFileReader, Survey};
use crate::job::{BlobOutcome, BlobReport, Failure, Fault, JobError};
use crate::page::Receipt;
use crate::run::{Job, Progress, blob_report};
use crate::sealed::{BlobReader, DriveSeal, OpenDrive, SealDamage};
use crate::threads::blocking;

pub(super) struct DriveVerifier<'a> {
    pub job: &'a Job,
    pub open: &'a OpenDrive,
    pub side_files: SideFileReader,
    pub receipt: Option<&'a Receipt>,
}

impl DriveVerifier<'_> {
    /// `manifest` is the name of the manifest's own file.
    pub async fn run(&self, survey: &Survey, manifest: &str) -> Result<(), JobError> {
        let (job, drive) = (self.job, &self.open.drive);
        let lost_before = beyond_healing(job);
        if let Some(lost) = drive.lost_manifest() {
            // Every blob can still be checked, but no other tool would take the drive.
            self.reject(manifest, lost.failure.clone());
        }
        let (copied, copy_md5) = (drive.clone(), survey.copy_md5);
        let look_at_copy = move || copied.copy_warning(copy_md5?);
        let check_copy = async {
            if job.spins(&drive.files.tree) {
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
        let check_blobs =
            job.each_blob(drive.in_reading_order(job, drive.entries(job)?), check_blob);
        if let (Some(warning), ()) = futures::join!(check_copy, check_blobs) {
            job.warn(&warning);
        }
        if let Some(seal) = self.open.seal()
            && !job.filter.has_left_out_any()
            && !job.is_halted()
            && let Err(fault) = self.check_seal(seal, beyond_healing(job) == lost_before).await
        {
            job.stop(fault);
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
        self.open.attributes(self.job, &self.side_files, entry, &healed_side_file)?;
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
                    Box::pin(origin.stray_ranges(self.job, *priority, blob.length, pages)).await?;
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
        self.job.reject(name, BlobOutcome::Failed(failure));
    }
}

/// The job's failures so far, on any drive, that no seal can heal.
fn beyond_healing(job: &Job) -> u64 {
    let report = job.report();
    report.failed - report.healable
}
