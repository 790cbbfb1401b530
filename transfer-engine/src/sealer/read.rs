//! The one pass over a drive's files.
//!
//! Many reads are queued at once, and the workers hash them side by side. Their results are taken
//! in order, and go on in batches to the digester, on another thread. After the first damage the
//! digester is dropped, and the pass goes on only to name all that is damaged.

use std::pin::pin;
use std::sync::Arc;

use futures::{FutureExt, StreamExt, stream};
use manifest_core::Extent;

use super::checkpoint::Checkpoint;
use super::digest::{Digester, Part};
use super::files::{FileWork, Files, Kind};
use crate::disk::Cursor;
use crate::drive::{Drive, SealWriter};
use crate::job::{BlobOutcome, BlobReport, Failure, Fault, Stop};
use crate::pipeline::{InputFile, KeepPieces, Piece, Request};
use crate::run::{DeadRanges, Job, Origin, Progress, groups, mismatched};
use crate::sha256::Sha256;
use crate::threads::blocking;

const READS_AT_ONCE: usize = 4096;
/// Without parity no group ends, so sums are recorded after every so many bytes.
const CHECKPOINT_EVERY: u64 = 1 << 30;

pub(super) struct Pass<'a> {
    job: &'a Job,
    drive: &'a Drive,
    files: &'a Files,
    writer: &'a SealWriter,
    checkpoint: &'a mut Checkpoint,
    since_checkpoint: u64,
    current: Option<CurrentFile<'a>>,
    is_damaged: bool,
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
    pub fn new(
        job: &'a Job,
        drive: &'a Drive,
        files: &'a Files,
        writer: &'a SealWriter,
        checkpoint: &'a mut Checkpoint,
    ) -> Self {
        Self {
            job,
            drive,
            files,
            writer,
            checkpoint,
            since_checkpoint: 0,
            current: None,
            is_damaged: false,
        }
    }

    /// Returns the digester, unless the drive is damaged.
    pub async fn run(mut self, digester: Digester) -> Result<Option<Digester>, Fault> {
        let (job, drive) = (self.job, self.drive);
        let interrupted = || Fault::Job(Stop::interrupted());
        job.unless_halted(self.hash_files_with_data_in_holes()).await.ok_or_else(interrupted)??;

        let steps = self.files.work().flat_map(|work| match work {
            Ok(work) => steps_of(drive, work).into_iter().map(Ok).collect(),
            Err(fault) => vec![Err(fault)],
        });
        let read = async |step: Result<Step, Fault>| {
            let step = step?;
            let pieces = match &step.origin {
                Some(origin) => {
                    let request = Request::of_extents(step.file.id as u64, &step.extents);
                    origin.read(job, request, KeepPieces).await
                }
                None => Ok(Vec::new()),
            };
            Ok::<_, Fault>((step, pieces))
        };
        let mut reads = pin!(stream::iter(steps).map(read).buffered(READS_AT_ONCE).fuse());
        let mut digester = Some(digester);
        while let Some(first) = job.unless_halted(reads.next()).await.ok_or_else(interrupted)? {
            // To wait for more would hold on to the very buffers that the next reads need.
            let (mut parts, mut length, mut next) = (Vec::new(), 0, Some(first));
            while let Some(result) = next.take() {
                let (step, pieces) = result?;
                length += step.extents.iter().map(|extent| extent.length).sum::<u64>();
                parts.extend(self.check(step, pieces)?);
                if length < job.options.memory / 8
                    && parts.len() < READS_AT_ONCE
                    && !job.is_halted()
                {
                    next = reads.next().now_or_never().flatten();
                }
            }
            digester = match digester {
                Some(digester) if !self.is_damaged => {
                    Some(self.digest(digester, parts, length).await?)
                }
                _ => None,
            };
        }
        if job.is_halted() { Err(interrupted()) } else { Ok(digester) }
    }

    /// `sha256sum` reads what a file has in its holes, where an import takes zeros.
    async fn hash_files_with_data_in_holes(&self) -> Result<(), Fault> {
        for work in self.files.work() {
            let FileWork { id, listing, hasher, .. } = work?;
            if listing.kind != Kind::Pages || hasher.is_none() {
                continue;
            }
            let file =
                InputFile::listed(&self.drive.files, listing.path.clone().into(), listing.length);
            let origin = Origin::File(file);
            let stray =
                match origin.stray_ranges(self.job, 0, listing.length, &listing.extents()).await {
                    // The pass meets it again, and reports it.
                    Err(Fault::Blob(_)) => continue,
                    stray => stray?,
                };
            let mut on_disk = None;
            if let Some(first) = stray.first() {
                let failure = origin.data_in_hole(first.start);
                self.job.warn(&format!("{failure}, and no import takes that data"));
                // A handle of its own starts at the first byte.
                let file =
                    InputFile::listed(&self.drive.files, listing.path.into(), listing.length);
                let hash = move || {
                    let open = file.open(&mut Cursor::default())?;
                    Sha256::of_stream(&*open).map_err(|error| Failure::io(&file.shown(), &error))
                };
                on_disk = Some(blocking(hash).await?.0);
            }
            self.files.table.write("UPDATE files SET on_disk = ? WHERE id = ?", (on_disk, id))?;
        }
        Ok(())
    }

    /// Returns what the digester is to get of a step, and records the file's outcome at its last.
    fn check(
        &mut self,
        step: Step,
        read: Result<Vec<Piece>, Fault>,
    ) -> Result<Option<Part>, Fault> {
        let Step { file, origin, extents, is_last } = step;
        let (job, listing) = (self.job, &file.listing);
        let current = self.current.get_or_insert_with(|| CurrentFile {
            progress: job.progress(if listing.blob.is_some() { listing.length } else { 0 }),
            damaged: Vec::new(),
            dead: DeadRanges::default(),
            failure: None,
        });
        current.progress.advance(extents.iter().map(|extent| extent.length).sum());
        let mut whole = None;
        match current.dead.note(read) {
            Ok(Some(pieces)) => {
                let mut damaged = Vec::new();
                if listing.kind != Kind::Unhashed {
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
            current.record(job, &file, origin.as_ref());
        }
        Ok(whole.map(|pieces| Part { file, pieces, is_last }))
    }

    async fn digest(
        &mut self,
        mut digester: Digester,
        parts: Vec<Part>,
        length: u64,
    ) -> Result<Digester, Fault> {
        let Some(last_id) = parts.last().map(|part| part.file.id) else { return Ok(digester) };
        let (digester, digested) = blocking(move || {
            let digested = digester.add(&parts);
            (digester, digested)
        })
        .await;
        let digested = digested?;
        for (id, sum) in digested.sums {
            self.files
                .table
                .write("UPDATE files SET sum = ?, hasher = NULL WHERE id = ?", (sum.0, id))?;
        }
        self.since_checkpoint += length;
        if digested.has_ended_a_group
            || (!digester.has_parity() && self.since_checkpoint >= CHECKPOINT_EVERY)
        {
            if let Some(hasher) = digester.unfinished_sum() {
                self.files
                    .table
                    .write("UPDATE files SET hasher = ? WHERE id = ?", (hasher.save(), last_id))?;
            }
            self.checkpoint.save(self.writer, self.files, last_id)?;
            self.since_checkpoint = 0;
            let writer = self.writer.clone();
            self.job.workers.between_reads(move || writer.sync()).await?;
        }
        Ok(digester)
    }
}

impl CurrentFile<'_> {
    fn record(self, job: &Job, file: &FileWork, origin: Option<&Origin>) {
        let listing = &file.listing;
        let outcome = match (self.failure, origin) {
            (Some(failure), _) => Err(failure),
            (None, Some(origin)) => (self.dead.require_none(origin))
                .and_then(|()| origin.require_intact(&self.damaged))
                .map(|()| BlobOutcome::Verified),
            (None, None) => Ok(BlobOutcome::AlreadyDone),
        };
        match (&listing.blob, outcome) {
            (Some(name), Ok(outcome)) => {
                let mut report = BlobReport::new(name, listing.length, outcome);
                report.unverified = listing.kind == Kind::Unhashed;
                job.record(name, listing.length, Ok(report));
            }
            (Some(name), Err(failure)) => job.record(name, listing.length, Err(failure.into())),
            (None, Err(failure)) => job.reject(&listing.path, BlobOutcome::Failed(failure)),
            (None, Ok(_)) => {}
        }
    }
}

fn steps_of(drive: &Drive, work: FileWork) -> Vec<Step> {
    let extents = work.extents_to_read();
    let mut origin = None;
    if !work.is_done() {
        let (path, length) = (work.listing.path.clone().into(), work.listing.length);
        origin = Some(Origin::File(InputFile::listed(&drive.files, path, length)));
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
