//! Checks a drive, or a store's copy of it, against the manifest.

use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;

use manifest_core::{Attributes, Blob};
use manifest_io::Effect;
use tracing::Instrument;

use crate::backend::BlobBackend;
use crate::drive::{Drive, Entry, LogIndex, SideFileReader};
use crate::job::{
    BlobOutcome, BlobReport, Failure, FailureKind, Fault, JobError, JobOptions, Report, Stop,
};
use crate::run::{Job, Origin, Store, Traffic, first_choice, report, stored_copy};

/// The job that hashes every block that a manifest lists. It writes nothing.
#[derive(Debug)]
#[must_use]
pub struct Verify {
    drive: Drive,
    store: Option<Arc<dyn BlobBackend>>,
    log: Option<PathBuf>,
}

impl Verify {
    /// Checks the files and side files on `drive`.
    pub fn new(drive: Drive) -> Self {
        Self { drive, store: None, log: None }
    }

    /// Reads the store's copy back instead: its bytes, type, metadata and properties.
    pub fn store(mut self, store: Arc<dyn BlobBackend>) -> Self {
        self.store = Some(store);
        self
    }

    /// Looks for blobs under the names that this log of the import gave them.
    pub fn log(mut self, path: impl Into<PathBuf>) -> Self {
        self.log = Some(path.into());
        self
    }

    /// Runs the job.
    pub async fn run(self, options: JobOptions) -> Result<Report, JobError> {
        let traffic = if self.store.is_some() { Traffic::Fetching } else { Traffic::Hashing };
        Job::run("verify", traffic, options, async move |job| self.verify(job).await).await
    }

    async fn verify(self, job: &Rc<Job>) -> Result<(), JobError> {
        if self.drive.survey(job, |_| true)?.is_none() {
            return Ok(());
        }
        if !job.options.filter.text.is_empty() {
            job.require_blobs("no blob of the manifest passes the filters");
        }
        let verifier = Verifier {
            job,
            drive: &self.drive,
            side_files: SideFileReader::new(&self.drive.files),
            log: self.log.map(|log| LogIndex::load(job, &log, &self.drive)).transpose()?,
        };
        let store = self.store.map(|backend| Store::new(job, backend));
        let verify = async |entry: Entry| {
            let Blob { path, length, .. } = &entry.blob;
            let span = tracing::debug_span!("blob", ?path);
            let result = match &store {
                Some(store) => Box::pin(verifier.in_store(store, &entry)).instrument(span).await,
                None => verifier.on_drive(&entry).instrument(span).await,
            };
            job.conclude(path.as_str(), *length, result);
        };
        job.each_blob(futures::stream::iter(self.drive.entries(job)?), Entry::size, verify).await;
        Ok(())
    }
}

struct Verifier<'a> {
    job: &'a Job,
    drive: &'a Drive,
    side_files: SideFileReader,
    log: Option<LogIndex>,
}

impl Verifier<'_> {
    async fn on_drive(&self, entry: &Entry) -> Result<BlobReport, Fault> {
        let Entry { index, blob, .. } = entry;
        let progress = self.job.progress(blob.length);
        let origin = Origin::File(self.drive.file_of(blob));
        let advance = |bytes| progress.advance(bytes);
        let damaged = origin.damaged(self.job, *index, blob.content.extents(), advance).await?;
        origin.require_intact(&damaged)?;
        self.side_files.attributes(self.job, entry)?;
        Ok(report(blob, &blob.path, BlobOutcome::Verified))
    }

    async fn in_store(&self, store: &Rc<Store>, entry: &Entry) -> Result<BlobReport, Fault> {
        let Entry { index, blob, .. } = entry;
        let progress = self.job.progress(blob.length);
        let path = match &self.log {
            None => first_choice(blob)?,
            Some(log) => match log.take(blob)? {
                Some(logged) if logged.effect == Some(Effect::Skipped) => {
                    let outcome = BlobOutcome::skipped("the import skipped it");
                    return Ok(report(blob, &blob.path, outcome));
                }
                logged => log.stored_name(blob, logged.as_ref())?,
            },
        };
        let stored = Rc::new(stored_copy(store, &path, blob).await?);
        if stored.kind != blob.content.kind() {
            let message = "the store's copy is the other type of blob";
            return Err(Failure::new(FailureKind::Damaged, message).into());
        }
        let origin = Origin::Blob(store.clone(), stored.clone());
        let advance = |bytes| progress.advance(bytes);
        origin.check_all(self.job, *index, blob.length, &blob.content, advance).await?;

        match self.side_files.attributes(self.job, entry).map_err(Fault::from) {
            Ok(listed) => compare_attributes(&listed, &stored.attributes)?,
            // The manifest alone is enough to check the bytes, once the drive itself is gone.
            Err(fault) => self.job.warn(&format!(
                "{}: only the bytes were compared, since {}",
                blob.path,
                Stop::from(fault).message
            )),
        }
        Ok(report(blob, &path, BlobOutcome::Verified))
    }
}

/// A store may add attributes of its own, and HTTP drops the spaces around a value.
fn compare_attributes(listed: &Attributes, stored: &Attributes) -> Result<(), Failure> {
    let metadata = listed.metadata.iter().map(|(name, value)| {
        (name, Some(value.trim()) == stored.metadata.get(name).map(str::trim).or(Some("")))
    });
    let properties = listed.properties.iter().map(|(property, value)| {
        (property.as_str(), Some(value) == stored.properties.get(property))
    });
    match metadata.chain(properties).find(|(_, is_same)| !is_same) {
        Some((name, _)) => {
            Err(Failure::new(FailureKind::Damaged, format!("the store's copy has another {name}")))
        }
        None => Ok(()),
    }
}
