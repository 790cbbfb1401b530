//! Drives into a store.

mod log;

use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;

use manifest_core::{Disposition, Md5};

pub use log::LogDetail;

use self::log::ImportLog;
use crate::backend::BlobBackend;
use crate::disk::Tree;
use crate::drive::{Drive, Entry, SideFileReader};
use crate::job::{JobError, JobOptions, Report, Stop};
use crate::journal::Journal;
use crate::run::{Job, Origin, Store, Traffic};
use crate::upload::{BlobSource, Importer, State};

/// The job that copies the blobs of drives into a store, checking each block on the way.
///
/// Every manifest is validated before the first write. A blob becomes visible only whole, and one
/// that fails leaves an older blob of its name as it was.
#[derive(Debug)]
#[must_use]
pub struct Import {
    drives: Vec<Drive>,
    store: Arc<dyn BlobBackend>,
    disposition: Option<Disposition>,
    state_dir: Option<PathBuf>,
    log: Option<(PathBuf, LogDetail)>,
}

impl Import {
    /// Imports the drives in order.
    pub fn new(drives: impl IntoIterator<Item = Drive>, store: Arc<dyn BlobBackend>) -> Self {
        let drives = drives.into_iter().collect();
        Self { drives, store, disposition: None, state_dir: None, log: None }
    }

    /// Overrides the disposition of every blob.
    pub fn disposition(mut self, disposition: Disposition) -> Self {
        self.disposition = Some(disposition);
        self
    }

    /// Keeps the job's progress in this folder until it has wholly succeeded, so that running it
    /// again carries on under the same names. Without it, every run is a new job.
    pub fn state_dir(mut self, folder: impl Into<PathBuf>) -> Self {
        self.state_dir = Some(folder.into());
        self
    }

    /// Writes a DriveLog. A log is of one drive, so the second drive's is `NAME-2.EXT`, and so on.
    pub fn log(mut self, path: impl Into<PathBuf>, detail: LogDetail) -> Self {
        self.log = Some((path.into(), detail));
        self
    }

    /// Runs the job.
    pub async fn run(self, options: JobOptions) -> Result<Report, JobError> {
        Job::run("import", Traffic::Writing, options, async move |job| self.import(job).await).await
    }

    async fn import(self, job: &Rc<Job>) -> Result<(), JobError> {
        let mut drives = Vec::new();
        for drive in &self.drives {
            // The state is filed under the manifest's hash, which takes as long as the survey.
            let (hash, header) = std::thread::scope(|scope| {
                let hash = scope.spawn(|| drive.manifest_md5());
                let header = drive.survey(job, |_| true);
                (hash.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)), header)
            });
            let Some(header) = header? else { return Ok(()) };
            drives.push((drive, header, self.state_path(job, hash?)?));
        }
        if !job.options.filter.text.is_empty() {
            job.require_blobs("no blob of the manifest passes the filters");
        }
        let mut runs = Vec::new();
        for (number, (drive, header, state_path)) in (1..).zip(&drives) {
            if state_path.is_some() && drives[..number - 1].iter().any(|d| d.2 == *state_path) {
                let message = format!("the drive {} is given twice", drive.path().display());
                return Err(JobError::Refused(message));
            }
            let state = State::open(state_path.as_deref(), job.options.dry_run)?;
            let log = self.log.as_ref().filter(|_| !job.options.dry_run);
            let log = log.map(|(path, detail)| ImportLog::create(path, number, *detail, header));
            runs.push((drive, drive.entries(job)?, state, log.transpose()?));
        }

        let store = Store::new(job, self.store.clone());
        for (drive, entries, state, log) in runs {
            let importer = Importer::new(job, &store, state, self.disposition);
            let side_files = SideFileReader::new(&drive.files);
            let import = async |entry: Entry| {
                let origin = Origin::File(drive.file_of(&entry.blob));
                let source = BlobSource { origin, attributes: side_files.attributes(job, &entry) };
                let (result, details) = importer.import(&entry, source, None).await;
                if let Some(Err(stop)) =
                    log.as_ref().map(|log| log.add(&entry.blob, &result, &details))
                {
                    job.stop(stop);
                }
                job.conclude(entry.blob.path.as_str(), entry.blob.length, result);
            };
            job.each_blob(futures::stream::iter(entries), Entry::size, import).await;
            let closed = importer.state.commit().map_err(Stop::from);
            let logged = log.map_or(Ok(()), |log| log.finish(job));
            closed.and(logged).unwrap_or_else(|stop| job.stop(stop));
        }
        if job.finish() && !job.options.dry_run {
            drives.iter().filter_map(|(.., path)| path.as_deref()).for_each(Journal::remove);
        }
        Ok(())
    }

    /// The same manifest, store and choices are the same job, wherever the drive is mounted.
    fn state_path(&self, job: &Job, manifest: Md5) -> Result<Option<PathBuf>, JobError> {
        let Some(folder) = &self.state_dir else { return Ok(None) };
        let disposition = self.disposition.map_or("", Disposition::as_str);
        let (store, filter) = (self.store.address(), &job.options.filter.text);
        let key = Md5::of(format!("{manifest}\0{store}\0{disposition}\0{filter}").as_bytes());
        let folder = match job.options.dry_run {
            true => folder.clone(),
            false => {
                let tree =
                    Tree::create(folder).map_err(JobError::io("keep job state in", folder))?;
                tree.path().to_owned()
            }
        };
        Ok(Some(folder.join(format!("import-{key}.db"))))
    }
}
