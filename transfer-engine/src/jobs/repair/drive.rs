//! Restores the files on a drive to what its manifest says.

use std::cell::RefCell;
use std::path::PathBuf;
use std::sync::Arc;

use manifest_io::companions::Parity;

use super::blob::DriveRepairer;
use super::copies::OtherCopies;
use super::originals::Originals;
use super::read_back::ReadBack;
use super::seal::{check_seal, restore_catalogue, restore_documents};
use crate::api::{JobError, JobOptions, Phase, Report};
use crate::drive::read::{
    ChosenNodes, Drive, ManifestEntry, bypass_cache, in_reading_order, side_file_reader,
};
use crate::drive::write::{DriveWriter, restore_copy, restore_manifest};
use crate::drive::{LogIndex, failed_entries, survey_failed};
use crate::run::client::Store;
use crate::run::{Job, Progress, Traffic, each_blob};
use crate::seal::read::{IfChanged, OpenDrive};
use crate::seal::write::{Occasion, SealOptions, seal_afterwards};
use crate::shipment::note_shipment;
use crate::store::backend::BlobBackend;

/// The job that rewrites the damaged ranges of a drive, and its missing files and side files.
///
/// The drive is read from its disk and not from the system's cache. Every range is checked against
/// the manifest before it is written, and again afterwards. The bytes that it replaces may be an
/// edit rather than damage, so they are set aside in `DriveManifest.files/replaced`.
///
/// A seal heals what it can, and the store or the sources are asked only for the rest. The seal's
/// own files are restored too.
#[derive(Debug)]
#[must_use]
pub struct RepairDrive {
    drive: Drive,
    store: Option<Arc<dyn BlobBackend>>,
    sources: Vec<PathBuf>,
    path_map: Option<PathBuf>,
    log: Option<PathBuf>,
    needs_seal: bool,
}

impl RepairDrive {
    /// Takes the good bytes from the drive's seal alone. The job is refused if there is none,
    /// unless it is the manifest that needs restoring.
    pub fn from_seal(drive: Drive) -> Self {
        Self { needs_seal: true, ..Self::from_sources(drive, Vec::<PathBuf>::new()) }
    }

    /// Takes the good bytes from the blobs in a store.
    pub fn from_store(drive: Drive, store: Arc<dyn BlobBackend>) -> Self {
        Self { store: Some(store), ..Self::from_sources(drive, Vec::<PathBuf>::new()) }
    }

    /// Takes the good bytes from the original files, which are looked for in these folders. A folder
    /// may also be another copy of the drive, even one that is damaged elsewhere.
    pub fn from_sources(
        drive: Drive,
        folders: impl IntoIterator<Item = impl Into<PathBuf>>,
    ) -> Self {
        let sources = folders.into_iter().map(Into::into).collect();
        Self { drive, store: None, sources, path_map: None, log: None, needs_seal: false }
    }

    /// Says where originals are that the folders do not have. See [`RepairImport::path_map`].
    ///
    /// [`RepairImport::path_map`]: crate::RepairImport::path_map
    pub fn path_map(mut self, path: impl Into<PathBuf>) -> Self {
        self.path_map = Some(path.into());
        self
    }

    /// Looks only at what this log lists as failed, rather than hash the whole drive.
    pub fn log(mut self, path: impl Into<PathBuf>) -> Self {
        self.log = Some(path.into());
        self
    }

    /// Runs the job.
    pub async fn run(self, options: JobOptions) -> Result<Report, JobError> {
        Job::run("repair drive", Traffic::Fetching, options, async move |job| {
            self.repair(job).await
        })
        .await
    }

    async fn repair(self, job: &Job) -> Result<(), JobError> {
        if let Some((drive, parity)) = self.repair_files(job).await? {
            let options = SealOptions::default().parity(parity);
            seal_afterwards(job, vec![drive], &options, Occasion::AfterRepair).await;
        }
        Ok(())
    }

    /// Returns the drive and its parity, if its seal has damage that only sealing again mends.
    async fn repair_files(self, job: &Job) -> Result<Option<(Drive, Parity)>, JobError> {
        let sources = Originals::open(&job.reporter, &self.sources, self.path_map)?;
        let writer = DriveWriter::of(job, &self.drive)?;
        let uncached = bypass_cache(&job.reporter, self.drive.clone()).await;
        let open = OpenDrive::new(job, uncached, IfChanged::Restore)?;
        if self.needs_seal && open.healer().is_none() && open.drive.lost_manifest().is_none() {
            return Err(JobError::NoSeal { drive: open.drive.path().to_owned() });
        }
        let open = restore_documents(job, &writer, self.drive, open).await?;
        let copies = OtherCopies::among(job, &self.sources);
        let catalogue = restore_catalogue(&job.reporter, &writer, &open, &copies)?;
        note_shipment(&job.reporter, catalogue.get());
        let drive = &open.drive;
        let log = self.log.map(|path| LogIndex::load(&job.reporter, &path, drive)).transpose()?;
        let Some(survey) = survey_failed(drive, job, log.as_ref())? else { return Ok(None) };
        job.filter.check()?;
        let repairer = DriveRepairer {
            job,
            open: &open,
            writer: &writer,
            nodes: ChosenNodes::of(drive, catalogue.get(), job)?,
            store: self.store.map(|backend| Store::new(job, backend)),
            sources,
            copies,
            side_files: side_file_reader(drive, &job.workers),
            read_back: ReadBack::new(job, drive),
            listed_files: RefCell::default(),
        };
        let repair = async |entry: &ManifestEntry, progress: &Progress<'_>| {
            let result = Box::pin(repairer.repair(entry, progress)).await;
            writer.report_set_aside(&job.reporter);
            result
        };
        job.reporter.begin(Phase::Repairing);
        let entries = failed_entries(drive, catalogue.get(), job, log.as_ref())?;
        each_blob(job, in_reading_order(drive, &job.workers, entries), repair).await;
        job.workers.shut_down().await;
        writer.report_set_aside(&job.reporter);

        let restore = async {
            if restore_manifest(&writer, &job.reporter, drive)?
                || restore_copy(&writer, &job.reporter, drive, &survey)?
            {
                repairer.read_back.check_manifests().await?;
            }
            Ok(())
        };
        let restored = restore.await;
        if let Err(fault) = writer.sync().await.and(restored) {
            job.reporter.stop(fault);
        }
        repairer.sources.save_unresolved(job);

        let is_whole_drive = log.is_none() && !job.filter.has_left_out_any();
        let Some(seal) = open.seal().filter(|_| is_whole_drive && !job.reporter.is_halted()) else {
            return Ok(None);
        };
        match check_seal(job, &writer, drive, seal).await {
            Ok(parity) => Ok(parity.map(|parity| (drive.clone().without_stand_in(), parity))),
            Err(fault) => {
                job.reporter.stop(fault);
                Ok(None)
            }
        }
    }
}
