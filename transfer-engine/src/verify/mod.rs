//! Checks a drive, or a store's copy of it, against the manifest.

mod listing;

use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;

use manifest_core::Properties;
use manifest_io::Effect;

use self::listing::Listing;
use crate::backend::{BlobBackend, BlobInfo, is_folder};
use crate::drive::{Drive, LogIndex, ManifestEntry, Scope, SideFailure, SideFileReader};
use crate::job::{
    BlobOutcome, BlobReport, Failure, FailureKind, Fault, JobError, JobOptions, Report,
};
use crate::run::{
    Job, NO_FOLDERS, Origin, Progress, Store, Traffic, blob_report, differing_attribute,
};
use crate::threads::blocking;

/// The job that hashes every block that a manifest lists. It writes nothing.
#[derive(Debug)]
#[must_use]
pub struct Verify {
    drive: Drive,
    store: Option<Arc<dyn BlobBackend>>,
    log: Option<PathBuf>,
    allows_cache: bool,
}

impl Verify {
    /// Checks the files and side files on `drive`, as its disk has them.
    pub fn new(drive: Drive) -> Self {
        Self { drive, store: None, log: None, allows_cache: false }
    }

    /// Takes bytes from the system's cache where it has them. That is faster, but says nothing of
    /// the disk under them.
    pub fn allow_cache(mut self, allowed: bool) -> Self {
        self.allows_cache = allowed;
        self
    }

    /// Reads the store's copy back instead: its bytes, type, metadata and properties. Where the
    /// store may be listed, each blob must also be listed under exactly its name.
    pub fn store(mut self, store: Arc<dyn BlobBackend>) -> Self {
        self.store = Some(store);
        self
    }

    /// Looks for blobs under the names that this log of the import gave them. Without it, a blob
    /// that is not under its own name is looked for under those that `rename` gives.
    pub fn log(mut self, path: impl Into<PathBuf>) -> Self {
        self.log = Some(path.into());
        self
    }

    /// Runs the job.
    pub async fn run(self, options: JobOptions) -> Result<Report, JobError> {
        let traffic = if self.store.is_some() { Traffic::Fetching } else { Traffic::Hashing };
        Job::run("verify", traffic, options, async move |job| self.verify(job).await).await
    }

    async fn verify(mut self, job: &Rc<Job>) -> Result<(), JobError> {
        let scope = if self.store.is_some() { Scope::Manifest } else { Scope::WholeDrive };
        if scope == Scope::WholeDrive && !self.allows_cache {
            self.drive = self.drive.bypassing_cache(job).await;
        }
        let manifest = self.drive.manifest_path().file_name().unwrap_or_default().to_owned();
        self.drive = self.drive.or_its_copy(job)?;
        if scope == Scope::WholeDrive
            && let Some(lost) = self.drive.lost_manifest()
        {
            // Every blob can still be checked, but no other tool would take the drive.
            job.reject(&manifest.display().to_string(), BlobOutcome::Failed(lost.failure.clone()));
        }
        let Some(survey) = self.drive.survey(job, scope, |_| true)? else { return Ok(()) };
        if !job.options.filter.text.is_empty() {
            job.require_blobs("no blob of the manifest passes the filters");
        }
        let verifier = Verifier {
            job,
            drive: &self.drive,
            side_files: self.drive.side_file_reader(job),
            listing: Listing::default(),
            log: self.log.map(|log| LogIndex::load(job, &log, &self.drive)).transpose()?,
        };
        let entries = self.drive.entries(job)?;
        if let Some(backend) = self.store {
            let store = Store::new(job, backend);
            job.each_blob(futures::stream::iter(entries), async |entry, progress| {
                verifier.in_store(&store, entry, progress).await
            })
            .await;
            return Ok(());
        }
        let drive = self.drive.clone();
        let look_at_copy = move || drive.copy_warning(survey.copy_md5?);
        let check_copy = async {
            if job.spins(&self.drive.files.tree) {
                job.workers.between_reads(look_at_copy).await
            } else {
                blocking(look_at_copy).await
            }
        };
        let entries = self.drive.in_reading_order(job, entries);
        let check_blobs = job
            .each_blob(entries, async |entry, progress| verifier.on_drive(entry, progress).await);
        if let (Some(warning), ()) = futures::join!(check_copy, check_blobs) {
            job.warn(&warning);
        }
        Ok(())
    }
}

struct Verifier<'a> {
    job: &'a Job,
    drive: &'a Drive,
    side_files: SideFileReader,
    listing: Listing,
    log: Option<LogIndex>,
}

impl Verifier<'_> {
    async fn on_drive(
        &self,
        entry: &ManifestEntry,
        progress: &Progress<'_>,
    ) -> Result<BlobReport, Fault> {
        let ManifestEntry { priority, blob, .. } = entry;
        let origin = Origin::File(self.drive.file_of(blob));
        let advance = |bytes| progress.advance(bytes);
        let damaged = origin.damaged(self.job, *priority, blob.content.extents(), advance).await?;
        origin.require_intact(&damaged)?;
        origin.warn_of_data_in_holes(self.job, *priority, blob).await?;
        self.side_files.attributes(self.job, entry)?;
        Ok(blob_report(blob, &blob.path, BlobOutcome::Verified))
    }

    async fn in_store(
        &self,
        store: &Rc<Store>,
        entry: &ManifestEntry,
        progress: &Progress<'_>,
    ) -> Result<BlobReport, Fault> {
        let blob = &entry.blob;
        if blob.length == 0
            && !store.capabilities.folder_blobs()
            && self
                .side_files
                .attributes(self.job, entry)
                .is_ok_and(|it| is_folder(0, &it.metadata))
        {
            return Ok(blob_report(blob, &blob.path, BlobOutcome::skipped(NO_FOLDERS)));
        }
        let compare = async |stored: BlobInfo| self.compare(store, entry, stored, progress).await;
        let Some(log) = &self.log else { return store.find_copy(blob, compare).await };
        let logged = log.take(blob)?;
        if logged.as_ref().is_some_and(|logged| logged.effect == Some(Effect::Skipped)) {
            return Ok(blob_report(
                blob,
                &blob.path,
                BlobOutcome::skipped("the import skipped it"),
            ));
        }
        compare(store.copy_of(blob, &log.stored_name(blob, logged.as_ref())?).await?).await
    }

    async fn compare(
        &self,
        store: &Rc<Store>,
        entry: &ManifestEntry,
        stored: BlobInfo,
        progress: &Progress<'_>,
    ) -> Result<BlobReport, Fault> {
        let ManifestEntry { priority, blob, .. } = entry;
        if let Some(warning) = &stored.warning {
            self.job.warn(&format!("{}: {warning}", stored.path));
        }
        if stored.kind != blob.content.kind() {
            let message = "the store's copy is the other type of blob";
            return Err(Failure::new(FailureKind::Damaged, message).into());
        }
        Box::pin(self.listing.require(store, &stored.path)).await?;
        let stored = Rc::new(stored);
        let origin = Origin::Blob(store.clone(), stored.clone());
        let advance = |bytes| progress.advance(bytes);
        let damaged = origin.damaged(self.job, *priority, blob.content.extents(), advance).await?;
        origin.require_intact(&damaged)?;
        Box::pin(origin.check_holes(self.job, *priority, blob)).await?;

        match self.side_files.attributes(self.job, entry) {
            Ok(mut listed) => {
                // A folder that a blob under it has made keeps the properties that the store chose.
                if is_folder(blob.length, &listed.metadata) {
                    listed.properties = Properties::default();
                }
                if let Some(name) = differing_attribute(&listed, &stored.attributes) {
                    let message = format!("the store's copy has another {name}");
                    return Err(Failure::new(FailureKind::Damaged, message).into());
                }
            }
            // The manifest alone is enough to check the bytes, once the drive itself is gone.
            Err(SideFailure::Metadata(failure) | SideFailure::Properties(failure)) => {
                self.job
                    .warn(&format!("{}: only the bytes were compared, since {failure}", blob.path));
            }
        }
        Ok(blob_report(blob, &stored.path, BlobOutcome::Verified))
    }
}
