//! The one pass over a drive's files.
//!
//! Many reads are queued at once, and the workers hash them side by side. Their results are taken
//! in order, and go on in batches to the stager. After the first damage the stager is dropped, and
//! the pass goes on only to name all that is damaged.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::Arc;

use futures::{FutureExt, Stream, StreamExt, stream};
use manifest_core::Extent;

use super::digest::FilePieces;
use super::files::{FileKind, FileWork, Files, ListedFile};
use super::holes::{StrayData, check_holes};
use super::stage::Stager;
use super::tap::Tap;
use crate::api::{BlobOutcome, BlobReport, Failure, Fault};
use crate::drive::read::Drive;
use crate::run::pipeline::{KeepPieces, Piece, Request};
use crate::run::{DeadRanges, Job, Origin, Progress, groups, mismatched};

pub(super) const READS_AT_ONCE: usize = 4096;

/// Which blobs get an outcome from the pass.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Reporting {
    EveryBlob,
    /// An earlier stage of the job has given them theirs.
    OnlyDamage,
}

pub(super) struct Pass<'a> {
    job: &'a Job,
    reporting: Reporting,
    drive: &'a Drive,
    files: &'a Files,
    /// By the id of each file.
    failed_holes: HashMap<i64, Failure>,
    current: Option<CurrentFile<'a>>,
    is_damaged: bool,
    /// Set if another pass follows, which gives the whole files their outcomes.
    is_preliminary: bool,
    tap: Option<&'a dyn Tap>,
}

/// Some neighbouring extents of a file. A file that is done has one step, with no origin.
struct Step {
    file: Arc<FileWork>,
    origin: Option<Origin>,
    extents: Vec<Extent>,
    is_last: bool,
}

/// What has been found of the file whose steps are coming in.
struct CurrentFile<'a> {
    progress: Progress<'a>,
    damaged: Vec<Extent>,
    dead: DeadRanges,
    failure: Option<Failure>,
}

impl<'a> Pass<'a> {
    pub fn new(job: &'a Job, drive: &'a Drive, files: &'a Files, reporting: Reporting) -> Self {
        let (failed_holes, current) = (HashMap::new(), None);
        Self {
            job,
            reporting,
            drive,
            files,
            failed_holes,
            current,
            is_damaged: false,
            is_preliminary: false,
            tap: None,
        }
    }

    pub fn with_tap(self, tap: Option<&'a dyn Tap>) -> Self {
        Self { tap, ..self }
    }

    /// Returns whether the files that are to be read are whole, and reports only those that are not.
    pub async fn look_for_damage(self) -> Result<bool, Fault> {
        Self { is_preliminary: true, ..self }.only_check(StrayData::Allowed).await
    }

    /// Returns whether the drive is whole.
    pub async fn only_check(mut self, stray: StrayData) -> Result<bool, Fault> {
        self.run(stray, None).await?;
        Ok(!self.is_damaged)
    }

    /// Returns the stager, unless the drive is damaged.
    pub async fn feed(mut self, stager: Stager<'a>) -> Result<Option<Stager<'a>>, Fault> {
        self.run(StrayData::Allowed, Some(stager)).await
    }

    async fn run(
        &mut self,
        stray: StrayData,
        mut stager: Option<Stager<'a>>,
    ) -> Result<Option<Stager<'a>>, Fault> {
        let (job, drive) = (self.job, self.drive);

        let holes = job.reporter.unless_halted(check_holes(job, drive, self.files, stray)).await;
        self.failed_holes = holes.ok_or_else(Fault::interrupted)??;
        self.is_damaged = !self.failed_holes.is_empty();

        self.tap.inspect(|tap| tap.begin());
        let steps = self.files.work().flat_map(|work| match work {
            Ok(work) => steps_of(drive, work).into_iter().map(Ok).collect(),
            Err(fault) => vec![Err(fault)],
        });
        let read = async |step: Result<Step, Fault>| {
            let step = step?;
            let pieces = match &step.origin {
                Some(origin) => {
                    let request = Request::of_extents(step.file.id as u64, &step.extents);
                    origin.read(&job.workers, request, KeepPieces).await
                }
                None => Ok(Vec::new()),
            };
            Ok::<_, Fault>((step, pieces))
        };
        let mut reads = pin!(stream::iter(steps).map(read).buffered(READS_AT_ONCE).fuse());
        let length_of = |read: &Result<(Step, _), Fault>| match read {
            Ok((step, _)) => step.extents.iter().map(|extent| extent.length).sum(),
            Err(_) => 0,
        };
        while let Some(batch) = next_batch(job, &mut reads, length_of).await {
            let mut parts = Vec::new();
            for result in batch.into_iter().take_while(|_| !job.reporter.is_halted()) {
                let (step, pieces) = result?;
                parts.extend(self.check(step, pieces)?);
            }
            if let Some(tap) = self.tap.filter(|_| !self.is_damaged) {
                for FilePieces { file, pieces, .. } in &parts {
                    tap.take(&file.listing.path, pieces).await;
                }
            }
            stager = match stager {
                Some(stager) if !self.is_damaged => Some(stager.add(parts).await?),
                _ => None,
            };
        }
        if job.reporter.is_halted() { Err(Fault::interrupted()) } else { Ok(stager) }
    }

    /// Returns what the stager is to get of a step, and records the file's outcome at its last.
    fn check(
        &mut self,
        step: Step,
        read: Result<Vec<Piece>, Fault>,
    ) -> Result<Option<FilePieces>, Fault> {
        let Step { file, origin, extents, is_last } = step;
        let (job, listing) = (self.job, &file.listing);
        let current = self.current.get_or_insert_with(|| CurrentFile {
            progress: job.reporter.progress(if self.is_preliminary { 0 } else { file.unread() }),
            damaged: Vec::new(),
            dead: DeadRanges::default(),
            failure: self.failed_holes.remove(&file.id),
        });
        current.progress.advance(extents.iter().map(|extent| extent.length).sum());
        let mut whole = None;
        match current.dead.note(read) {
            Ok(Some(pieces)) => {
                let mut damaged = Vec::new();
                if listing.kind != FileKind::Unhashed {
                    damaged =
                        mismatched(&extents, &Vec::from_iter(pieces.iter().map(Piece::extent)));
                }
                if damaged.is_empty() {
                    whole = Some(pieces);
                }
                current.damaged.extend(damaged);
            }
            Ok(None) => {}
            Err(Fault::Blob(failure)) => _ = current.failure.get_or_insert(failure),
            Err(fault) => return Err(fault),
        }
        self.is_damaged |= whole.is_none();
        if let Some(current) = self.current.take_if(|_| is_last) {
            let outcome = current.outcome(origin.as_ref());
            if outcome.is_err() || !self.is_preliminary {
                self.record(listing, outcome);
            }
        }
        Ok(whole.map(|pieces| FilePieces { file, pieces, is_last }))
    }

    fn record(&self, listing: &ListedFile, outcome: Result<BlobOutcome, Failure>) {
        let ListedFile { path, blob, length, kind, .. } = listing;
        match (blob, self.reporting, outcome) {
            (Some(name), Reporting::EveryBlob, outcome) => {
                let report = outcome.map_err(Fault::from).map(|outcome| BlobReport {
                    unverified: *kind == FileKind::Unhashed,
                    ..BlobReport::new(name, *length, outcome)
                });
                self.job.reporter.record(name, *length, report);
            }
            (_, _, Err(failure)) => {
                self.job
                    .reporter
                    .reject(blob.as_ref().unwrap_or(path), BlobOutcome::Failed(failure));
            }
            (_, _, Ok(_)) => {}
        }
    }
}

impl CurrentFile<'_> {
    fn outcome(self, origin: Option<&Origin>) -> Result<BlobOutcome, Failure> {
        match (self.failure, origin) {
            (Some(failure), _) => Err(failure),
            (None, Some(origin)) => (self.dead.require_none(origin.file()))
                .and_then(|()| origin.require_intact(&self.damaged))
                .map(|()| BlobOutcome::Verified),
            (None, None) => Ok(BlobOutcome::AlreadyDone),
        }
    }
}

/// Waits for one read, and takes those after it that have finished too. To wait for more would hold
/// on to the very buffers that the next reads need. `None` after the last, or if the job halts.
pub(super) async fn next_batch<T>(
    job: &Job,
    reads: &mut (impl Stream<Item = T> + Unpin),
    length_of: impl Fn(&T) -> u64,
) -> Option<Vec<T>> {
    let first = job.reporter.unless_halted(reads.next()).await??;
    let mut length = length_of(&first);
    let mut batch = vec![first];
    while length < job.options.memory / 8
        && batch.len() < READS_AT_ONCE
        && let Some(Some(read)) = reads.next().now_or_never()
    {
        length += length_of(&read);
        batch.push(read);
    }
    Some(batch)
}

fn steps_of(drive: &Drive, work: FileWork) -> Vec<Step> {
    let extents = work.extents_to_read();
    let mut origin = None;
    if !work.is_done() {
        origin = Some(Origin::File(work.listing.file_on(drive)));
    }
    let file = Arc::new(work);
    let step = |extents: &[Extent]| Step {
        file: file.clone(),
        origin: origin.clone(),
        extents: extents.to_vec(),
        is_last: false,
    };
    let mut steps: Vec<_> = groups(&extents, |extent| extent.length).map(step).collect();
    if let Some(last) = steps.last_mut() {
        last.is_last = true;
    }
    steps
}
