//! A store onto drives.

mod ahead;
mod items;
mod nodes;

use std::cell::Cell;
use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use futures::channel::mpsc;
use futures::{SinkExt, StreamExt};
use manifest_core::{Disposition, NodePath};
use manifest_io::companions::{ShippedLine, SourceId};
use manifest_io::{Selector, Snapshots, read_export_list};

use self::ahead::{Ahead, BLOBS_AHEAD};
use self::items::Exporter;
use self::nodes::NodeExporter;
use crate::api::{Event, Failure, FailureKind, JobError, JobOptions, Phase, Report};
use crate::drive::read::Drive;
use crate::fill::{
    DriveSet, Earlier, Ending, Filler, Group, Item, Mode, NamedSource, key_of, with_any_leader,
};
use crate::run::client::{Candidate, Selection, Store, is_selected};
use crate::run::{Job, Traffic};
use crate::store::backend::BlobBackend;

/// The job that copies blobs from a store onto drives, with their metadata and properties.
///
/// Each blob is read at one version, and gets a file name of its own that NTFS can hold. Times,
/// modes, links and folders go into the catalogue, whether the store has them as such or as
/// metadata. The drives are read back and sealed, unless the [`DriveSet`] says otherwise. Running
/// the job again carries on.
#[derive(Debug, Clone)]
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

    /// Gives a blob that has no `mtime` metadata its file's time or its Last-Modified time as that,
    /// for Microsoft's service, which reads no catalogue.
    pub fn preserve_mtime(mut self, wanted: bool) -> Self {
        self.preserve_mtime = wanted;
        self
    }

    /// Runs the job.
    pub async fn run(self, options: JobOptions) -> Result<Report, JobError> {
        let run = |drives, options| {
            let this = Self { drives, ..self.clone() };
            Job::run("export", Traffic::Fetching, options, async move |job| this.export(job).await)
        };
        with_any_leader(self.drives.clone(), options, true, run).await
    }

    async fn export(mut self, job: &Job) -> Result<(), JobError> {
        job.options.filter.require_globs()?;
        let mut part = job.options.filter.includes().join("\0");
        part.extend(self.selectors.iter().map(|selector| format!("\0{selector:?}")));
        if self.selectors.is_empty() {
            self.selectors.push(Selector::Prefix(String::new(), Snapshots::None));
        }
        let address = self.store.address();
        let id = SourceId { place: key_of(&[address.as_bytes()]), volume: None };
        let store = Store::new(job, self.store.clone());
        let group = Group::new(id, None, None, self.disposition, false);
        let sources = vec![NamedSource { id, name: address }];
        let earlier = Earlier::load(job, &self.drives, self.store.folder().as_slice())?;
        let filler =
            Filler::open(job, self.drives.clone(), earlier, Mode::Copy, sources, Some(&part))?;
        let drives = &filler.drives;
        let nodes = &NodeExporter {
            job,
            store: &store,
            drives,
            group: &group,
            selectors: &self.selectors,
            last_path: Default::default(),
            container_modes: Default::default(),
        };
        let exporter = &Exporter {
            job,
            store: &store,
            group: group.clone(),
            nodes,
            large_blocks: self.drives.large_blocks,
            preserve_mtime: self.preserve_mtime,
            planned: Cell::new(0),
        };

        let ahead = Ahead::new(job);
        let (mut to_describe, listed) = mpsc::channel(BLOBS_AHEAD);
        let (to_copy, described) = mpsc::unbounded();
        let take = async move |candidates: Vec<Candidate>| {
            let paths = candidates.iter().map(|candidate| candidate.path().as_str());
            if let Err(fault) = nodes.add_folders_of(paths).await {
                job.reporter.stop(fault);
            }
            let note = |it: &Candidate| drives.note_present(it.path(), it.snapshot());
            if let Err(fault) = candidates.iter().try_for_each(note) {
                job.reporter.stop(fault);
            }
            for candidate in candidates {
                let _ = to_describe.feed(candidate).await;
            }
        };
        let list = async {
            let add_node = |node| nodes.add(node);
            let selection = Selection::new(job, &store, &self.selectors).with_nodes(&add_node);
            // The blobs are copied while they are listed, so their total comes late.
            job.reporter.emit(Event::Phase { phase: Phase::Copying, bytes: None });
            let describe = ahead.describe(exporter, listed, to_copy);
            let both = async { futures::join!(selection.run(take), describe).0 };
            match job.reporter.unless_halted(both).await {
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
        let items = described.map(|(item, _place)| item);
        let (is_listing_whole, ()) = futures::join!(list, filler.fill(items, refresh));
        let is_absent = |line: &ShippedLine| {
            let NodePath::Inside(path) = &line.path else { return false };
            (line.source == id || line.source == SourceId::UNKNOWN)
                && job.options.filter.admits(path.as_str())
                && is_selected(&self.selectors, path, line.snapshot.as_ref())
        };
        if is_listing_whole
            && let Err(fault) = drives.note_deletions(&job.reporter, is_absent, false)
        {
            job.reporter.stop(fault);
        }
        let drives = filler.finish(Ending::Seal).await;
        job.reporter.update(|report| report.drives = drives);
        job.end_selection("the store has no blob to export, or none passes the filters");
        Ok(())
    }
}
