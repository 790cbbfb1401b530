//! Mends the files on a drive.

use std::cell::RefCell;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::time::SystemTime;

use manifest_core::{Blob, Content, DrivePath, Extent, SideFile};
use manifest_io::LogEntry;

use super::sources::Sources;
use super::{failed_ranges, rebuild};
use crate::backend::{BlobBackend, BlobInfo, ListQuery, Listed};
use crate::disk::Cursor;
use crate::drive::{Drive, Entry, LogIndex, OutputFile, SideFileReader, local_path};
use crate::job::{
    BlobOutcome, BlobReport, Failure, FailureKind, Fault, JobError, JobOptions, Report,
};
use crate::mtime;
use crate::pipeline::{InputFile, Piece, Request};
use crate::ranges;
use crate::run::{
    Job, Origin, Progress, Store, Traffic, first_choice, groups, report, stored_copy,
};
use crate::threads::blocking;

/// The job that rewrites the damaged ranges of a drive, and its missing files and side files.
///
/// Every range is checked against the manifest before it is written.
#[derive(Debug)]
#[must_use]
pub struct RepairDrive {
    drive: Drive,
    store: Option<Arc<dyn BlobBackend>>,
    sources: Vec<PathBuf>,
    path_map: Option<PathBuf>,
    log: Option<PathBuf>,
}

impl RepairDrive {
    /// Takes the good bytes from the blobs in a store.
    pub fn from_store(drive: Drive, store: Arc<dyn BlobBackend>) -> Self {
        Self { drive, store: Some(store), sources: Vec::new(), path_map: None, log: None }
    }

    /// Takes the good bytes from the original files, which are looked for in these folders.
    pub fn from_sources(
        drive: Drive,
        folders: impl IntoIterator<Item = impl Into<PathBuf>>,
    ) -> Self {
        let sources = folders.into_iter().map(Into::into).collect();
        Self { drive, store: None, sources, path_map: None, log: None }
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
        let sources = Sources::open(&self.sources, self.path_map)?;
        let log = self.log.map(|path| LogIndex::load(job, &path, &self.drive)).transpose()?;
        if self.drive.survey_failed(job, log.as_ref())?.is_none() {
            return Ok(());
        }
        let repairer = DriveRepairer {
            job,
            drive: &self.drive,
            store: self.store.map(|backend| Store::new(job, backend)),
            sources,
            side_files: SideFileReader::new(&self.drive.files),
        };
        let mend = async |(entry, logged): (Entry, Option<LogEntry>)| {
            let result = Box::pin(repairer.mend(&entry, logged)).await;
            job.conclude(entry.blob.path.as_str(), entry.blob.length, result);
        };
        let entries = self.drive.failed_entries(job, log.as_ref())?;
        job.each_blob(futures::stream::iter(entries), |(entry, _)| entry.size(), mend).await;
        job.workers.shut_down().await;

        let tree = self.drive.files.tree.clone();
        let synced =
            blocking(move || tree.sync_all().map_err(|error| Fault::writing(tree.path(), &error)))
                .await;
        synced.unwrap_or_else(|fault| job.stop(fault));
        repairer.sources.save_unresolved(job);
        Ok(())
    }
}

struct DriveRepairer<'a> {
    job: &'a Job,
    drive: &'a Drive,
    store: Option<Rc<Store>>,
    sources: Sources,
    side_files: SideFileReader,
}

/// Where good bytes are, and what else is known there of the blob.
struct Supply {
    origin: Origin,
    stored: Option<Rc<BlobInfo>>,
    modified: Option<SystemTime>,
}

impl DriveRepairer<'_> {
    async fn mend(&self, entry: &Entry, logged: Option<LogEntry>) -> Result<BlobReport, Fault> {
        let Entry { index, blob, .. } = entry;
        let progress = self.job.progress(blob.length);
        let found = self.drive.files.open(&mut Cursor::default(), &local_path(&blob.file));
        let found_length = match found {
            Ok((_, stamp)) => Some(stamp.length),
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => None,
            Err(error) => {
                return Err(
                    Failure::io(&self.drive.path().join(local_path(&blob.file)), &error).into()
                );
            }
        };
        let has_its_length = found_length == Some(blob.length);
        if !has_its_length && blob.content == Content::Unlisted && blob.length > 0 {
            return Err(Failure::refused("the manifest has no hashes to repair the file by").into());
        }
        let mut suspects = blob.content.extents().to_vec();
        if let Some(failed) = logged.as_ref().and_then(failed_ranges).filter(|_| has_its_length) {
            suspects
                .retain(|extent| ranges::without(&[extent.range()], &failed) != [extent.range()]);
        }
        let damaged = self.damaged(entry, &suspects, found_length.unwrap_or(0), &progress).await?;

        let named = entry.list.side_files.iter().chain(blob.side_files.iter());
        let lost: Vec<_> = named.filter(|file| self.side_files.bytes(file).is_err()).collect();
        if has_its_length && damaged.is_empty() && lost.is_empty() {
            return Ok(report(blob, &blob.path, BlobOutcome::Verified));
        }
        let supply = self.supply(entry, &damaged).await;
        let lost_all = lost.into_iter().map(|file| self.restore(file, blob, supply.as_ref().ok()));
        let restored = lost_all.collect::<Vec<_>>().into_iter().collect::<Result<(), _>>();
        if !damaged.is_empty() {
            self.rewrite(entry, &damaged, &supply?.origin).await?;
        }
        if !self.job.options.dry_run && (!has_its_length || !damaged.is_empty()) {
            let attributes = self.side_files.attributes(self.job, entry).ok();
            let modified = attributes.and_then(|attributes| mtime::of(&attributes.metadata));
            let (output, length) = (self.output(&blob.file)?, blob.length);
            self.job
                .workers
                .call(*index, move |cursor| output.finish(cursor, length, modified))
                .await?;
        }
        restored.map(|()| report(blob, &blob.path, BlobOutcome::Repaired))
    }

    /// The suspects that the file, of `length` bytes, does not have or cannot give.
    async fn damaged(
        &self,
        entry: &Entry,
        suspects: &[Extent],
        length: u64,
        progress: &Progress<'_>,
    ) -> Result<Vec<Extent>, Fault> {
        let (present, cut_off) =
            suspects.split_at(suspects.partition_point(|extent| extent.range().end <= length));
        let damaged = RefCell::new(cut_off.to_vec());
        let file = Origin::File(InputFile::listed(
            &self.drive.files,
            local_path(&entry.blob.file),
            length,
        ));
        let check = async |group: &[Extent]| {
            let found = match file
                .damaged(self.job, entry.index, group, |bytes| progress.advance(bytes))
                .await
            {
                // Writing over an unreadable sector is how a disk replaces it.
                Err(Fault::Blob(_)) => group.to_vec(),
                found => found?,
            };
            damaged.borrow_mut().extend(found);
            Ok::<_, Fault>(())
        };
        self.job.each_part(groups(present, |extent| extent.length), check).await?;
        let mut damaged = damaged.into_inner();
        damaged.sort_by_key(|extent| extent.offset);
        Ok(damaged)
    }

    async fn supply(&self, entry: &Entry, damaged: &[Extent]) -> Result<Supply, Fault> {
        let Some(store) = &self.store else {
            let found = self.sources.find(self.job, entry.index, &entry.blob, damaged).await?;
            return Ok(Supply {
                origin: found.origin,
                stored: None,
                modified: Some(found.stamp.modified),
            });
        };
        let stored = match find_snapshot(store, &entry.blob).await? {
            Some(snapshot) => snapshot,
            None => stored_copy(store, &first_choice(&entry.blob)?, &entry.blob).await?,
        };
        let stored = Rc::new(stored);
        Ok(Supply {
            origin: Origin::Blob(store.clone(), stored.clone()),
            stored: Some(stored),
            modified: None,
        })
    }

    async fn rewrite(
        &self,
        entry: &Entry,
        damaged: &[Extent],
        origin: &Origin,
    ) -> Result<(), Fault> {
        if self.job.options.dry_run {
            return Ok(());
        }
        let output = self.output(&entry.blob.file)?;
        let unmatched = RefCell::new(Vec::new());
        let rewrite = async |group: &[Extent]| {
            let request = Request::new(entry.index, group.iter().map(Extent::range).collect());
            let (output, expected) = (output.clone(), group.to_vec());
            let write = move |pieces: Vec<Piece>, cursor: &mut Cursor| {
                let pairs = pieces.iter().zip(expected);
                let (good, bad): (Vec<_>, Vec<_>) =
                    pairs.partition(|(piece, extent)| piece.hash == extent.hash);
                if !good.is_empty() {
                    output.write(cursor, good.into_iter().map(|(piece, _)| piece))?;
                }
                Ok(bad.into_iter().map(|(_, extent)| extent).collect::<Vec<_>>())
            };
            let bad = origin.read(self.job, request, write).await?;
            unmatched.borrow_mut().extend(bad);
            if let Origin::File(_) = origin {
                self.job.transferred(group.iter().map(|extent| extent.length).sum());
            }
            Ok::<_, Fault>(())
        };
        self.job.each_part(groups(damaged, |extent| extent.length), rewrite).await?;
        let mut unmatched = unmatched.into_inner();
        unmatched.sort_by_key(|extent| extent.offset);
        Ok(origin.require_intact(&unmatched)?)
    }

    fn restore(&self, file: &SideFile, blob: &Blob, supply: Option<&Supply>) -> Result<(), Fault> {
        let (stored, modified) =
            supply.map_or((None, None), |supply| (supply.stored.as_deref(), supply.modified));
        let Some(bytes) = self
            .sources
            .side_file(file)
            .or_else(|| rebuild::side_file(file, blob, stored, modified))
        else {
            self.sources.note_unresolved(&file.path);
            let message =
                format!("{} is damaged or missing, and nothing found has its MD5", file.path);
            return Err(Failure::new(FailureKind::Damaged, message).into());
        };
        match self.job.options.dry_run {
            true => Ok(()),
            false => self.output(&file.path)?.replace(&mut Cursor::default(), &bytes),
        }
    }

    fn output(&self, path: &DrivePath) -> Result<Arc<OutputFile>, Failure> {
        let files = &self.drive.files;
        let on_disk = files
            .resolve(&local_path(path))
            .map_err(|error| Failure::io(&local_path(path), &error))?;
        Ok(OutputFile::new(&files.tree, on_disk))
    }
}

/// The snapshot that a blob of an export was taken from, if the store still has it.
async fn find_snapshot(store: &Store, blob: &Blob) -> Result<Option<BlobInfo>, Fault> {
    let Some(wanted) = blob.snapshot.as_ref().filter(|_| store.capabilities.snapshots()) else {
        return Ok(None);
    };
    let mut query = ListQuery::new(blob.path.container(), blob.path.name());
    query.snapshots = true;
    loop {
        let page = store.call(0, async || store.backend.list(&query).await).await?;
        for entry in page.entries {
            match entry {
                _ if entry.name() != blob.path.name() => return Ok(None),
                Listed::Blob(found)
                    if found.snapshot.as_ref().is_some_and(|at| at.is_same_time(wanted)) =>
                {
                    return Ok(Some(*found).filter(|found| found.length == blob.length));
                }
                _ => {}
            }
        }
        let Some(marker) = page.next else { return Ok(None) };
        query.marker = Some(marker);
    }
}
