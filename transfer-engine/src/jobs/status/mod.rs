//! Says where a shipment stands.

mod held;
mod in_store;
mod source;
mod walk;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use self::held::Held;
use crate::api::{BlobOutcome, BlobReport, Fault, JobError, JobOptions, Report};
use crate::base::disk::real_path;
use crate::drive::read::Drive;
use crate::run::client::Store;
use crate::run::{Job, Traffic};
use crate::seal::html::Receipt;
use crate::seal::read::{IfChanged, OpenDrive};
use crate::shipment::{Account, Depth, Shipment, ShipmentFile, gather, refuse_others};
use crate::spare::Spare;
use crate::store::backend::BlobBackend;

/// The job that says where a shipment stands. It changes nothing.
///
/// By itself it gives the shipment's drives, in [`Report::shipments`]. With a filter, it also
/// reports each version that passes, with the number of its drive.
#[derive(Debug, Default)]
#[must_use]
pub struct Status {
    drives: Vec<Drive>,
    files: Vec<PathBuf>,
    store: Option<Arc<dyn BlobBackend>>,
    sources: Vec<PathBuf>,
    report: Option<PathBuf>,
    spare: Option<Spare>,
    min_copies: u32,
}

impl Status {
    /// Goes by these drives of one shipment, in any order. The newest knows of all the others.
    pub fn new(drives: impl IntoIterator<Item = Drive>) -> Self {
        Self { drives: drives.into_iter().collect(), ..Self::default() }
    }

    /// Also goes by this [shipment file](crate::DriveSet::shipment).
    pub fn shipment(mut self, file: impl Into<PathBuf>) -> Self {
        self.files.push(file.into());
        self
    }

    /// Fails each file whose newest version this store lacks. A blob is read, unless the service
    /// itself has checked its hashes.
    pub fn store(mut self, store: Arc<dyn BlobBackend>) -> Self {
        self.store = Some(store);
        self
    }

    /// Reads this file or folder, and fails all that erasing it would lose: whatever is not, as it
    /// is now, on a drive that was read back or, if the job has a store, in that.
    pub fn source(mut self, path: impl Into<PathBuf>) -> Self {
        self.sources.push(path.into());
        self
    }

    /// Fails what a source has on fewer disks than this. The store counts as one.
    pub fn min_copies(mut self, copies: u32) -> Self {
        self.min_copies = copies;
        self
    }

    /// Goes by this spare for whether the shipment can lose a drive, and not by what the drives and
    /// files remember of one. With nothing else, the job says only what the spare holds.
    pub fn spare(mut self, spare: Spare) -> Self {
        self.spare = Some(spare);
        self
    }

    /// Writes a receipt for the whole shipment, as one HTML page.
    pub fn report(mut self, path: impl Into<PathBuf>) -> Self {
        self.report = Some(path.into());
        self
    }

    /// Runs the job.
    pub async fn run(self, options: JobOptions) -> Result<Report, JobError> {
        let traffic = if self.store.is_some() { Traffic::Fetching } else { Traffic::Hashing };
        Job::run("status", traffic, options, async move |job| self.status(job).await).await
    }

    async fn status(self, job: &Job) -> Result<(), JobError> {
        let is_filtered = !job.options.filter.is_empty();
        if is_filtered && !self.sources.is_empty() {
            return Err(JobError::Conflict {
                why: "erasing a source loses what a filter leaves out too, so its check takes none",
            });
        }
        self.sources.iter().try_for_each(|source| self.refuse_overlap(source))?;
        let is_check = self.store.is_some() || !self.sources.is_empty();
        job.reporter.update(|report| report.spare = self.spare.as_ref().map(Spare::report));
        if self.spare.is_some() && self.drives.is_empty() && self.files.is_empty() {
            if is_check || is_filtered || self.report.is_some() {
                return Err(JobError::Conflict {
                    why: "a spare alone does not say where its shipment stands; add the shipment's file or its newest drive",
                });
            }
            return Ok(());
        }
        let accounts = self.accounts(job)?;
        let depth = if is_check || is_filtered { Depth::Files } else { Depth::Drives };
        let shipment = gather(&job.reporter, &accounts, depth)?;
        if let Some(spare) = &self.spare {
            shipment.header.borrow_mut().note_spare(&spare.record);
        }
        let mut summary =
            shipment.report(&Vec::from_iter(accounts.iter().filter_map(Account::key)));
        let address = self.store.as_ref().map(|store| store.address());
        let receipt = Receipt::create(
            &job.options,
            self.report.as_deref(),
            &self.drives,
            "Shipment",
            address,
        )?;

        let check = async {
            if let Some(backend) = &self.store {
                in_store::check(job, &Store::new(job, backend.clone()), &shipment, &mut summary)
                    .await;
            } else if is_filtered {
                list_versions(job, &shipment)?;
            }
            if !self.sources.is_empty() {
                let held = match self.store {
                    Some(_) => Held::in_store(&job.reporter, &shipment, self.min_copies)?,
                    None => Held::on_drives(&job.reporter, &shipment, &accounts, self.min_copies)?,
                };
                for path in &self.sources {
                    source::check(job, &held, path, receipt.as_ref()).await?;
                }
            }
            Ok::<_, Fault>(())
        };
        if let Err(fault) = check.await {
            job.reporter.stop(fault);
        }
        job.reporter.update(|report| report.shipments = vec![summary]);
        if is_filtered {
            job.filter.check()?;
            let report = job.reporter.report();
            if report.gone + report.superseded == 0 {
                job.end_selection("no file of the shipment passes the filters");
            }
        }
        if let Some(receipt) = receipt {
            receipt.finish(job);
        }
        Ok(())
    }

    fn accounts(&self, job: &Job) -> Result<Vec<Account>, JobError> {
        let mut accounts = Vec::new();
        for path in &self.files {
            let missing = || {
                JobError::io("read the shipment file", path)(std::io::ErrorKind::NotFound.into())
            };
            accounts.push(ShipmentFile::at(path)?.read()?.ok_or_else(missing)?);
        }
        for drive in &self.drives {
            let open = OpenDrive::without_warning(job, drive.clone(), IfChanged::Stop)?;
            let catalogue = open.catalogue()?;
            if open.drive.has_files() {
                catalogue.report(&job.reporter, "the drive cannot tell of its shipment");
            }
            accounts.push(Account::of_drive(&open, catalogue.get())?);
        }
        if accounts.is_empty() {
            return Err(JobError::NoDrive);
        }
        if let Some(newest) = accounts.iter().max_by_key(|it| it.shipment().map(|it| it.revision)) {
            refuse_others(newest, &accounts)?;
        }
        Ok(accounts)
    }

    /// A copy that would be erased with the source is none.
    fn refuse_overlap(&self, source: &Path) -> Result<(), JobError> {
        let folder = real_path(source).map_err(JobError::io("read the source", source))?;
        let store = self.store.as_ref().and_then(|store| store.folder());
        let overlaps = |copy: &&Path| copy.starts_with(&folder) || folder.starts_with(copy);
        let drives = self.drives.iter().filter(|drive| drive.has_files()).map(Drive::path);
        // A shipment file does not say where its drives are mounted.
        let is_drive = |above: &&Path| Drive::open(above).is_ok_and(|it| it.shipment().is_some());
        let copy = match store {
            Some(store) => Some(store).filter(overlaps),
            None if self.store.is_some() => None,
            None => drives.chain(folder.ancestors().filter(is_drive)).find(overlaps),
        };
        match copy {
            Some(copy) => {
                Err(JobError::SourceOverlapsCopy { copy: copy.to_owned(), folder: folder.clone() })
            }
            None => Ok(()),
        }
    }
}

fn list_versions(job: &Job, shipment: &Shipment) -> Result<(), Fault> {
    shipment.versions.each(|line, is_newest| {
        let outcome = match (line.is_gone, is_newest) {
            (true, true) => BlobOutcome::Gone,
            (false, true) => BlobOutcome::Listed,
            (false, false) => BlobOutcome::Superseded,
            (true, false) => return Ok(()),
        };
        let name = line.path.as_str();
        if !line.is_folder() && job.filter.admits(name) {
            let mut report = BlobReport::new(name, line.length(), outcome);
            report.drive = Some(line.drive as usize);
            job.reporter.plan(1, 0);
            job.reporter.record(name, 0, Ok(report));
        }
        if job.reporter.is_halted() { Err(Fault::interrupted()) } else { Ok(()) }
    })
}
