//! Restores the files on a drive to what its manifest says.

use std::cell::RefCell;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;

use super::blob::DriveRepairer;
use super::read_back::ReadBack;
use super::seal::{check_seal, restore_documents};
use super::sources::Sources;
use crate::backend::BlobBackend;
use crate::drive::{Drive, DriveWriter, LogIndex, LoggedEntry};
use crate::job::{JobError, JobOptions, Parity, Phase, Report};
use crate::run::{Job, Progress, Store, Traffic};
use crate::sealed::{IfChanged, OpenDrive};
use crate::sealer::{Occasion, SealOptions, seal_afterwards};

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

    /// Takes the good bytes from the original files, which are looked for in these folders.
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

    async fn repair(self, job: &Rc<Job>) -> Result<(), JobError> {
        if let Some((drive, parity)) = self.repair_files(job).await? {
            let options = SealOptions::default().parity(parity);
            seal_afterwards(job, vec![drive], &options, Occasion::AfterRepair).await;
        }
        Ok(())
    }

    /// Returns the drive and its parity, if its seal has damage that only sealing again mends.
    async fn repair_files(self, job: &Rc<Job>) -> Result<Option<(Drive, Parity)>, JobError> {
        let sources = Sources::open(job, &self.sources, self.path_map)?;
        let writer = DriveWriter::of(job, &self.drive)?;
        let uncached = self.drive.clone().bypassing_cache(job).await;
        let open = OpenDrive::new(job, uncached, IfChanged::Restore)?;
        if self.needs_seal && open.healer().is_none() && open.drive.lost_manifest().is_none() {
            return Err(JobError::Refused(format!(
                "{} has no seal to heal from; give --source or --store",
                open.drive.path().display()
            )));
        }
        let open = restore_documents(job, &writer, self.drive, open).await?;
        let drive = &open.drive;
        let log = self.log.map(|path| LogIndex::load(job, &path, drive)).transpose()?;
        let Some(survey) = drive.survey_failed(job, log.as_ref())? else { return Ok(None) };
        job.filter.check()?;
        let repairer = DriveRepairer {
            job,
            open: &open,
            writer: &writer,
            store: self.store.map(|backend| Store::new(job, backend)),
            sources,
            side_files: drive.side_file_reader(job),
            read_back: ReadBack::new(job, drive),
            listed_files: RefCell::default(),
        };
        let repair = async |logged: &LoggedEntry, progress: &Progress<'_>| {
            let result = Box::pin(repairer.repair(logged, progress)).await;
            writer.report_set_aside(job);
            result
        };
        job.begin(Phase::Repairing);
        let entries = drive.failed_entries(job, log.as_ref())?;
        job.each_blob(drive.in_reading_order(job, entries), repair).await;
        job.workers.shut_down().await;
        writer.report_set_aside(job);

        let restore = async {
            if writer.restore_manifest(job, drive)? || writer.restore_copy(job, drive, &survey)? {
                repairer.read_back.check_manifests().await?;
            }
            Ok(())
        };
        let restored = restore.await;
        if let Err(fault) = writer.sync().await.and(restored) {
            job.stop(fault);
        }
        repairer.sources.save_unresolved(job);

        let is_whole_drive = log.is_none() && !job.filter.has_left_out_any();
        let Some(seal) = open.seal().filter(|_| is_whole_drive && !job.is_halted()) else {
            return Ok(None);
        };
        match check_seal(job, &writer, drive, seal).await {
            Ok(parity) => Ok(parity.map(|parity| (drive.clone().without_stand_in(), parity))),
            Err(fault) => {
                job.stop(fault);
                Ok(None)
            }
        }
    }
}
