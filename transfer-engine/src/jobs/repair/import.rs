//! Finishes the blobs that an import's log lists as failed.

use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;

use manifest_core::{BlobKind, BlobPath, Content, Disposition, Extent, SideFile};
use manifest_io::companions::FileFacts;
use manifest_io::{Effect, LogEntry};

use super::logged::failed_ranges;
use super::originals::Originals;
use super::rebuild::rebuild_side_file;
use crate::api::{BlobOutcome, BlobReport, Fault, JobError, JobOptions, Phase, Report};
use crate::base::ranges;
use crate::drive::read::{
    ChosenNodes, Drive, FoundCatalogue, ManifestEntry, SideBytes, SideFileReader, chosen_entries,
};
use crate::drive::{LogIndex, failed_entries, survey_failed};
use crate::run::client::{Owners, Store, blob_report, first_choice};
use crate::run::pipeline::{KeepPieces, Request};
use crate::run::{Job, Origin, Progress, Traffic, each_blob};
use crate::seal::read::{BlobReader, IfChanged, OpenDrive};
use crate::shipment::{VersionMark, note_shipment};
use crate::store::backend::{Availability, BlobBackend, Conditions, PageBlobs, Payload};
use crate::upload::{
    BlobSource, Claims, DriveInShipment, HardLinks, Importer, LoggedAttempt, import_blob,
};

/// The job that completes a partly failed import from the original files, without the drive.
///
/// Blocks that the store still has staged are not sent again.
#[derive(Debug)]
#[must_use]
pub struct RepairImport {
    store: Arc<dyn BlobBackend>,
    manifest: Drive,
    log: PathBuf,
    sources: Vec<PathBuf>,
    path_map: Option<PathBuf>,
    owners: Owners,
}

impl RepairImport {
    /// Of `manifest` only the manifest, its catalogue and its side files are read, so a copy of those will do.
    /// `log` is drivelift's or Microsoft's. The originals are looked for in `sources`.
    pub fn new(
        store: Arc<dyn BlobBackend>,
        manifest: Drive,
        log: impl Into<PathBuf>,
        sources: impl IntoIterator<Item = impl Into<PathBuf>>,
    ) -> Self {
        let sources = sources.into_iter().map(Into::into).collect();
        Self { store, manifest, log: log.into(), sources, path_map: None, owners: Owners::Dropped }
    }

    /// A file with lines of a drive path, a tab and a real path. The job adds a line without a real
    /// path for each file that it cannot find.
    pub fn path_map(mut self, path: impl Into<PathBuf>) -> Self {
        self.path_map = Some(path.into());
        self
    }

    /// See [`Import::owners`](crate::Import::owners).
    pub fn owners(mut self, wanted: bool) -> Self {
        self.owners = Owners::restored_if(wanted);
        self
    }

    /// Runs the job.
    pub async fn run(self, options: JobOptions) -> Result<Report, JobError> {
        Job::run("repair import", Traffic::Writing, options, async move |job| {
            self.repair(job).await
        })
        .await
    }

    async fn repair(mut self, job: &Job) -> Result<(), JobError> {
        let open = OpenDrive::without_warning(job, self.manifest, IfChanged::Stop)?;
        // A manifest may have been kept alone, and the originals then give their own times and modes.
        let found = open.catalogue()?;
        let catalogue = found.get();
        note_shipment(&job.reporter, catalogue);
        self.manifest = open.drive;
        let sources = Originals::open(&job.reporter, &self.sources, self.path_map)?;
        let log = LogIndex::load(&job.reporter, &self.log, &self.manifest)?;
        if survey_failed(&self.manifest, job, Some(&log))?.is_none() {
            return Ok(());
        }
        job.filter.check()?;
        let store = Store::new(job, self.store);
        let (nodes, hard_links) =
            (ChosenNodes::of(&self.manifest, catalogue, job)?, HardLinks::new()?);
        let drive = DriveInShipment::new(self.manifest.key()?.0, &found);
        let mut importer = Importer::new(
            job,
            &store,
            drive,
            &nodes,
            &hard_links,
            Claims::open(None, false)?,
            None,
        );
        importer.owners = self.owners;
        let repairer = ImportRepairer {
            has_lost_catalogue: matches!(found, FoundCatalogue::Lost(_)),
            job,
            store: &store,
            importer,
            sources,
            side_files: SideFileReader::new(&self.manifest.files),
        };
        let finish = async |entry: &ManifestEntry, progress: &Progress<'_>| {
            let logged = entry.logged.as_ref().ok_or_else(Fault::lost_work)?;
            let mut report = Box::pin(repairer.finish(entry, logged, progress)).await?;
            if matches!(report.outcome, BlobOutcome::Written | BlobOutcome::Overwritten) {
                report.outcome = BlobOutcome::Repaired;
            }
            Ok(report)
        };
        job.reporter.begin(Phase::Repairing);
        repairer.importer.open_folders()?;
        let entries = failed_entries(&self.manifest, catalogue, job, Some(&log))?;
        each_blob(job, futures::stream::iter(entries), finish).await;
        repairer.sources.save_unresolved(job);
        // A repaired file's other names may have arrived with the import.
        for entry in chosen_entries(&self.manifest, catalogue, job)? {
            hard_links.add(&entry.blob, &entry.facts, &entry.blob.path)?;
        }
        Ok(repairer.importer.finish_tree().await?)
    }
}

struct ImportRepairer<'a> {
    job: &'a Job,
    store: &'a Rc<Store>,
    importer: Importer<'a>,
    has_lost_catalogue: bool,
    sources: Originals,
    side_files: SideFileReader,
}

impl ImportRepairer<'_> {
    async fn finish(
        &self,
        entry: &ManifestEntry,
        logged: &LogEntry,
        progress: &Progress<'_>,
    ) -> Result<BlobReport, Fault> {
        let ManifestEntry { priority, blob, .. } = entry;
        let original =
            self.sources.find(&self.job.workers, *priority, blob, blob.content.extents()).await?;
        let name = if logged.path == blob.path.as_str() {
            first_choice(blob)?
        } else {
            logged.path.parse()?
        };
        // Microsoft's service may have left a partial blob under the name that it took.
        let owns_name =
            matches!(logged.effect, Some(Effect::Created | Effect::Renamed | Effect::Overwritten));
        if owns_name && self.patch_pages(entry, logged, &name, &original.origin).await? {
            return Ok(blob_report(blob, &name, BlobOutcome::Repaired));
        }
        let side_file = |file: &SideFile| {
            let bytes = self.side_files.bytes(file).or_else(|failure| {
                let rebuilt = || rebuild_side_file(file, blob, None, Some(original.stamp.modified));
                let found = self.sources.side_file(file).or_else(rebuilt);
                if found.is_none() {
                    self.sources.note_unresolved(&file.path);
                }
                found.ok_or(failure)
            });
            bytes.map(SideBytes::Usual)
        };
        let attributes = self.side_files.attributes_from(&self.job.reporter, entry, side_file);
        let whole = std::iter::once(0..blob.length).collect::<Vec<_>>();
        let logged_attempt = LoggedAttempt {
            name,
            disposition: match logged.disposition {
                _ if owns_name => Some(Disposition::Overwrite),
                Some(Disposition::Overwrite) if entry.history.implies_overwrite => None,
                disposition => disposition,
            },
            staged: failed_ranges(logged)
                .map_or(Vec::new(), |failed| ranges::without(&whole, &failed)),
        };
        let reader = BlobReader::new(self.job, entry, original.origin);
        let of_original = FileFacts::of(original.stamp.attributes);
        let facts = if self.has_lost_catalogue { &of_original } else { &entry.facts };
        let source = BlobSource { reader: &reader, attributes, facts };
        let (result, _) =
            import_blob(&self.importer, entry, source, Some(Box::new(logged_attempt)), progress)
                .await;
        result
    }

    /// Writes just the failed ranges into a page blob that is otherwise there. Returns whether it did.
    async fn patch_pages(
        &self,
        entry: &ManifestEntry,
        logged: &LogEntry,
        name: &BlobPath,
        origin: &Origin,
    ) -> Result<bool, Fault> {
        let has_attributes = [logged.metadata, logged.properties]
            .iter()
            .flatten()
            .all(|s| *s == manifest_io::Status::Completed);
        let can_patch = has_attributes && self.store.capabilities.page_blobs() != PageBlobs::Dense;
        let (Content::Pages(pages), Some(failed), true) =
            (&entry.blob.content, failed_ranges(logged), can_patch)
        else {
            return Ok(false);
        };
        // One with a mark is from another import than the logged one, and may be a later version.
        let stored = self.store.stat(name).await?.filter(|blob| VersionMark::on(blob).is_none());
        let stored = stored.map(|blob| (blob.kind, blob.length, blob.availability));
        if stored != Some((BlobKind::Page, entry.blob.length, Availability::Ready)) {
            return Ok(false);
        }
        let patch = async |range: &Extent| {
            let request = Request::new(entry.priority, vec![range.range()]);
            for piece in origin.read(&self.job.workers, request, KeepPieces).await? {
                if piece.hash != range.hash {
                    origin.require_intact(std::slice::from_ref(range))?;
                }
                let (data, conditions) =
                    (Payload::hashed(piece.data, piece.hash), Conditions::default());
                let write = async || {
                    self.store
                        .backend
                        .write_pages(name, range.range(), Some(data.clone()), &conditions)
                        .await
                };
                self.store.call(range.length, write).await?;
            }
            Ok::<_, Fault>(())
        };
        let is_due = |range: &&Extent| {
            !self.job.options.dry_run && ranges::overlaps(&failed, &range.range())
        };
        self.job.workers.each_part(pages.iter().filter(is_due), patch).await?;
        Ok(true)
    }
}
