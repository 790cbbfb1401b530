//! A store onto drives.

use std::cell::Cell;
use std::fs::File;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use futures::SinkExt;
use futures::channel::mpsc;
use manifest_core::{BlobKind, Disposition};
use manifest_io::companions::SourceId;
use manifest_io::{Selector, Snapshots, mtime, read_export_list};

use crate::api::{
    Event, Failure, FailureKind, Fault, JobError, JobOptions, Phase, Report, Warning,
};
use crate::drive::read::{Drive, facts_of};
use crate::fill::{AbsentDrives, DriveSet, Ending, Filler, Group, Item, Mode, NamedSource, key_of};
use crate::run::client::{Candidate, Selection, Store, is_selected};
use crate::run::{Job, Origin, Shape, Traffic};
use crate::store::backend::{
    Availability, BlobBackend, BlobInfo, COPY_METADATA, Layout, STAMP_METADATA,
};

/// The job that copies blobs from a store onto drives, with their metadata and properties.
///
/// Each blob is read at one version, and gets a file name of its own that NTFS can hold. A file
/// gets the time in its blob's `mtime` metadata. The drives are read back and sealed, unless the
/// [`DriveSet`] says otherwise. Running the job again carries on.
#[derive(Debug)]
#[must_use]
pub struct Export {
    store: Arc<dyn BlobBackend>,
    drives: DriveSet,
    selectors: Vec<Selector>,

    disposition: Option<Disposition>,
    preserve_mtime: bool,
}

impl Export {
    /// Exports every live blob, unless some are selected.
    pub fn new(store: Arc<dyn BlobBackend>, drives: DriveSet) -> Self {
        Self { store, drives, selectors: Vec::new(), disposition: None, preserve_mtime: false }
    }

    /// Adds blobs to the selection. A selector that finds none counts as a failure.
    pub fn select(mut self, selectors: impl IntoIterator<Item = Selector>) -> Self {
        self.selectors.extend(selectors);
        self
    }

    /// Adds the selectors of an export blob list.
    pub fn select_list(self, path: impl AsRef<Path>) -> Result<Self, JobError> {
        let path = path.as_ref();
        let file = File::open(path).map_err(JobError::io("read the blob list", path))?;
        let selectors = read_export_list(file).map_err(JobError::invalid(path))?;
        if selectors.is_empty() {
            return Err(JobError::EmptyBlobList { list: path.to_owned() });
        }
        Ok(self.select(selectors))
    }

    /// Leaves out the blobs that these earlier drives have with the same bytes, as
    /// `Prepare::since` does. A blob in a cloud is downloaded to be compared only if neither its
    /// tag nor a hash that the service has checked tells.
    pub fn since(mut self, earlier: impl IntoIterator<Item = Drive>) -> Self {
        self.drives.earlier.extend(earlier);
        self
    }

    /// Writes this disposition for every blob.
    pub fn disposition(mut self, disposition: Disposition) -> Self {
        self.disposition = Some(disposition);
        self
    }

    /// Gives a blob that has no `mtime` metadata its Last-Modified time as that.
    pub fn preserve_mtime(mut self, wanted: bool) -> Self {
        self.preserve_mtime = wanted;
        self
    }

    /// Runs the job.
    pub async fn run(self, options: JobOptions) -> Result<Report, JobError> {
        Job::run("export", Traffic::Fetching, options, async move |job| self.export(job).await)
            .await
    }

    async fn export(mut self, job: &Job) -> Result<(), JobError> {
        job.options.filter.require_globs()?;
        if self.selectors.is_empty() {
            self.selectors.push(Selector::Prefix(String::new(), Snapshots::None));
        }
        let address = self.store.address();
        let id = SourceId { place: key_of(&[address.as_bytes()]), volume: None };
        let store = Store::new(job, self.store.clone());
        let exporter = &Exporter {
            job,
            export: &self,
            store: &store,
            group: Group::new(id, None, None, self.disposition, false),
            planned: Cell::new(0),
        };
        let sources = vec![NamedSource { id, name: address }];
        let absent = AbsentDrives::load(job, &self.drives)?;
        let filler = Filler::open(job, self.drives.clone(), absent, Mode::Copy, sources)?;
        let absent = filler.drives.absent.as_ref();

        let (mut sender, items) = mpsc::channel(256);
        let describe = async move |candidates: Vec<Candidate>| {
            if let Some(absent) = absent {
                let note = |it: &Candidate| absent.note_seen(it.path(), it.snapshot());
                if let Err(fault) = candidates.iter().try_for_each(note) {
                    job.reporter.stop(fault);
                }
            }
            // A whole run is described before any is handed on. A description that was left waiting
            // would hold a call to the store that the copies need.
            let described = candidates.iter().map(|candidate| exporter.describe(candidate));
            for item in futures::future::join_all(described).await.into_iter().flatten() {
                let _ = sender.send(item).await;
            }
        };
        let list = async {
            let selection = Selection::new(job, &store, &self.selectors);
            // The blobs are copied while they are listed, so their total comes late.
            job.reporter.emit(Event::Phase { phase: Phase::Copying, bytes: None });
            match job.reporter.unless_halted(selection.run(describe)).await {
                Some(Ok(is_whole)) => {
                    let bytes = Some(exporter.planned.get());
                    job.reporter.emit(Event::Phase { phase: Phase::Copying, bytes });
                    is_whole
                }
                Some(Err(fault)) => {
                    job.reporter.stop(fault);
                    false
                }
                None => false,
            }
        };
        let refresh = async |old: &Item| match store.stat(&old.path).await? {
            Some(blob) if old.snapshot.is_none() => exporter.item(blob).await,
            _ => {
                Err(Failure::new(FailureKind::Missing, "the blob was deleted while it was read")
                    .into())
            }
        };
        let (is_listing_whole, ()) = futures::join!(list, filler.fill(items, refresh));
        if let Some(absent) = absent
            && is_listing_whole
            && let Err(fault) = absent.report_gone(&job.reporter, |path, snapshot| {
                job.options.filter.admits(path.as_str())
                    && is_selected(&self.selectors, path, snapshot)
            })
        {
            job.reporter.stop(fault);
        }
        let drives = filler.finish(Ending::Seal).await;
        job.reporter.update(|report| report.drives = drives);
        job.end_selection("the store has no blob to export, or none passes the filters");
        Ok(())
    }
}

struct Exporter<'a> {
    job: &'a Job,
    export: &'a Export,
    store: &'a Rc<Store>,
    group: Rc<Group>,
    /// The length of the blobs that were listed so far.
    planned: Cell<u64>,
}

impl Exporter<'_> {
    /// Plans a listed blob. One that cannot be exported is reported here.
    async fn describe(&self, candidate: &Candidate) -> Option<Item> {
        let mut length = 0;
        let mut tries = 0;
        let result = loop {
            let describe = async {
                let blob = match tries {
                    0 => candidate.describe(self.store).await?,
                    _ => self.store.stat(candidate.path()).await?,
                };
                let gone = || {
                    Failure::new(FailureKind::Missing, "the blob was deleted after it was listed")
                };
                let blob = blob.ok_or_else(gone)?;
                length = blob.length;
                self.item(blob).await
            };
            match describe.await {
                Err(fault)
                    if fault.is(FailureKind::Changed) && tries < 2 && !candidate.is_snapshot() =>
                {
                    tries += 1
                }
                result => break result,
            }
        };
        self.job.reporter.plan(1, length);
        self.planned.update(|sum| sum.saturating_add(length));
        match result {
            Ok(item) => Some(item),
            Err(fault) => {
                self.job.reporter.record(candidate.path().as_str(), length, Err(fault));
                None
            }
        }
    }

    async fn item(&self, blob: BlobInfo) -> Result<Item, Fault> {
        match blob.availability {
            Availability::Archived => {
                let message = "it is archived; rehydrate it, and run the export again";
                return Err(Failure::new(FailureKind::Archived, message).into());
            }
            Availability::Incomplete(_) => {
                let message = "its import did not end; finish that first";
                return Err(Failure::new(FailureKind::Damaged, message).into());
            }
            _ => {}
        }
        if let Some(warning) = &blob.warning {
            self.job.reporter.warn(Warning::StoreRemark {
                blob: blob.path.to_string(),
                remark: warning.clone(),
            });
        }
        let blob = Rc::new(blob);
        let origin = Origin::Blob(self.store.clone(), blob.clone());
        let (length, large_blocks) = (blob.length, self.export.drives.large_blocks);
        let shape = match blob.kind {
            BlobKind::Page => {
                Shape::check_page_length(length)?;
                Shape::pages(length, origin.occupied(length).await?)
            }
            BlobKind::Block if length == 0 => Shape::even_blocks(0, large_blocks)?,
            BlobKind::Block => {
                let kept = match self.store.layout(&blob).await? {
                    Layout::Blocks(blocks) => Shape::kept_blocks(length, blocks, large_blocks),
                    _ => None,
                };
                kept.map_or_else(|| Shape::even_blocks(length, large_blocks), Ok)?
            }
        };
        let mut metadata = blob.attributes.metadata.clone();
        metadata.remove(STAMP_METADATA);
        metadata.remove(COPY_METADATA);
        if self.export.preserve_mtime
            && metadata.get(mtime::NAME).is_none()
            && let Some(text) = mtime::format(blob.version.modified)
        {
            metadata.set(mtime::NAME, &text)?;
        }
        // On S3 a change of metadata alone keeps the tag.
        let attributes =
            serde_json::to_vec(&blob.attributes).unwrap_or_default().to_ascii_lowercase();
        Ok(Item {
            group: self.group.clone(),
            path: blob.path.clone(),
            snapshot: blob.snapshot.clone(),
            length,
            version: key_of(&[blob.version.etag.as_str().as_bytes(), &attributes]),
            origin,
            shape,
            modified: mtime::of(&metadata),
            metadata,
            properties: blob.attributes.properties.clone(),
            facts: Some(Box::new(facts_of(&blob))),
            in_place: None,
            expected: Vec::new(),
        })
    }
}
