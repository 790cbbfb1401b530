//! Runs a job on a thread of its own.
//!
//! Each blob is one straight-line future, and thousands are under way at once. They share the
//! thread, so they share state without locks, and their small steps gather into batches.

use std::cell::{Cell, OnceCell, RefCell};
use std::panic::Location;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;

use futures::{FutureExt, Stream, StreamExt, TryStreamExt, stream};
use manifest_core::Problem;
use tokio::sync::Semaphore;
use tokio::task::{LocalSet, unconstrained};
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use super::outcomes::Outcomes;
use super::refusals::Refusals;
use super::warnings::Warnings;
use super::watch::Watched;
use crate::disk::{Tree, system};
use crate::job::{
    BlobOutcome, BlobReport, DriveReport, Event, FailureKind, Fault, FilterTally, Findings,
    JobError, JobOptions, Phase, Report, Signer, Stop, StopReason,
};
use crate::pipeline::{Budget, SLAB_LENGTH, Workers};
use crate::threads::blocking;

/// What each block or range of a blob under way counts for, on top of its bytes.
const EXTENT_WEIGHT: u64 = 4 << 10;
/// A blob of several blocks keeps its file open, and a local store keeps more open for it.
const OPEN_FILES_PER_LONG_BLOB: u64 = 4;
/// For the workers' batches, the calls to a store, unsynced files, and the job's state.
const OTHER_OPEN_FILES: u64 = 160;

/// Where a job's bytes go, which decides how its memory is divided.
#[derive(Clone, Copy)]
pub(crate) enum Traffic {
    /// Buffers are free again as soon as they are hashed.
    Hashing,
    /// Buffers wait for a write, so batches are smaller and more of them overlap.
    Writing,
    /// Half of the memory is for what the store sends.
    Fetching,
    /// Five eighths of the memory are for parity.
    Sealing,
}

impl Traffic {
    pub fn budget(self, memory: u64) -> Budget {
        let (memory, batch_memory, least_workers) = match self {
            Self::Hashing => (memory, memory / 2, 2),
            Self::Writing => (memory * 3 / 4, memory / 4, 2),
            Self::Fetching => (memory / 2, memory / 4, 2),
            // It reads past the cache, and more workers than cores hide a solid disk's latency.
            Self::Sealing => (memory * 3 / 8, memory / 8, 6),
        };
        Budget { memory, batch_memory, least_workers }
    }
}

pub(crate) struct Job {
    pub options: JobOptions,
    /// The options' filter, for the pass in which the job first sees each path.
    pub filter: FilterTally,
    has_warned_of_filter: Cell<bool>,
    /// Which of several drives is being read, counted from 1.
    pub current_drive: Cell<Option<usize>>,
    pub workers: Workers,
    /// The budget for bytes fetched from a store.
    pub fetch_memory: u64,
    blobs_at_once: u64,
    outcomes: RefCell<Outcomes>,
    refusals: RefCell<Refusals>,
    warnings: RefCell<Warnings>,
    watched: Watched,
    halt: CancellationToken,
    final_report: OnceCell<Report>,
}

/// One blob's worth of work, as [`Job::each_blob`] admits and accounts for it.
pub(crate) trait Work {
    fn name(&self) -> &str;
    fn length(&self) -> u64;
    fn extent_count(&self) -> usize;
}

/// The share of one blob in the job's progress. What is left of it is added when the blob ends.
pub(crate) struct Progress<'a> {
    job: &'a Job,
    left: Cell<u64>,
}

impl Progress<'_> {
    pub fn advance(&self, bytes: u64) {
        let bytes = bytes.min(self.left.get());
        if bytes > 0 {
            self.left.set(self.left.get() - bytes);
            self.job.emit(Event::Advanced(bytes));
        }
    }
}

impl Drop for Progress<'_> {
    fn drop(&mut self) {
        if !self.job.is_halted() {
            self.advance(u64::MAX);
        }
    }
}

impl Job {
    /// Runs `body`. Dropping the returned future interrupts it.
    pub async fn run(
        name: &'static str,
        traffic: Traffic,
        options: JobOptions,
        body: impl AsyncFnOnce(&Rc<Job>) -> Result<(), JobError> + Send + 'static,
    ) -> Result<Report, JobError> {
        let halt = options.interrupt.child_token();
        let _interrupt_on_drop = halt.clone().drop_guard();
        let runtime = tokio::runtime::Handle::current();
        let span = tracing::info_span!("job", name);
        blocking(move || {
            let work = async {
                let job = Rc::new(Self::new(traffic, options, halt));
                match body(&job).await {
                    Ok(()) => {}
                    Err(JobError::Stopped(stop)) => job.stop(stop),
                    Err(error) => job.stop(job.watched.disconnected().ok_or(error)?),
                }
                Ok(job.finish().clone())
            };
            // Tokio's fairness budget would cut each pass over the blobs into many small batches.
            runtime.block_on(LocalSet::new().run_until(unconstrained(work)).instrument(span))
        })
        .await
    }

    fn new(traffic: Traffic, options: JobOptions, halt: CancellationToken) -> Self {
        let memory = options.memory;
        // Few blobs at once stay in the processor's cache. Many share the wait for a store's sync.
        let (fetch_memory, blobs_at_once) = match traffic {
            Traffic::Hashing | Traffic::Sealing => (memory / 8, 1024),
            Traffic::Writing => (memory / 8, 8192),
            Traffic::Fetching => (memory / 4, 1024),
        };
        let workers = Workers::new(traffic.budget(memory), options.disk_type);
        Self {
            filter: FilterTally::new(options.filter.clone()),
            has_warned_of_filter: Cell::new(false),
            current_drive: Cell::new(None),
            warnings: RefCell::default(),
            options,
            workers,
            fetch_memory,
            blobs_at_once,
            outcomes: RefCell::default(),
            refusals: RefCell::default(),
            watched: Watched::default(),
            halt,
            final_report: OnceCell::new(),
        }
    }

    /// Runs `work` on every item and records its outcome, until all are done or the job halts.
    /// The items must have been announced with [`Job::plan`].
    pub async fn each_blob<T: Work>(
        &self,
        items: impl Stream<Item = T>,
        work: impl AsyncFn(&T, &Progress<'_>) -> Result<BlobReport, Fault>,
    ) {
        // Enough work is admitted to refill every buffer, and a few long blobs overlap.
        let window = 2 * self.options.memory;
        let least = (window / self.blobs_at_once).max(64 << 10);
        let least_if_long = least.max(window / long_blobs_at_once());
        let room = Semaphore::new((window >> 10) as usize);
        let admit = async |item: T| {
            let least = if item.length() > SLAB_LENGTH { least_if_long } else { least };
            let weight = item.length().min(window / 8).max(least)
                + item.extent_count() as u64 * EXTENT_WEIGHT;
            (room.acquire_many((weight.min(window / 2) >> 10) as u32).await, item)
        };
        let run = async |item: T| {
            let progress = self.progress(item.length());
            let span = tracing::debug_span!("blob", path = ?item.name());
            let result = work(&item, &progress).instrument(span).await;
            self.record(item.name(), item.length(), result);
            // The halt is noticed only when no blob has just ended, which may be long in coming.
            if self.is_halted() {
                std::future::pending::<()>().await;
            }
        };
        let items = items.take_while(|_| std::future::ready(!self.is_halted())).then(admit);
        // A blob's future is kilobytes long. Boxed at birth, it is never copied again.
        let all = items.for_each_concurrent(None, |(share, item)| {
            Box::pin(run(item)).map(move |()| drop(share))
        });
        self.unless_halted(all).await;
    }

    /// Runs `work` on the parts of one blob, enough at once to fill the buffers.
    pub async fn each_part<T, E>(
        &self,
        parts: impl Iterator<Item = T>,
        work: impl AsyncFn(T) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut parts = parts.peekable();
        let Some(first) = parts.next() else { return Ok(()) };
        if parts.peek().is_none() {
            return work(first).await;
        }
        let parts = stream::iter(std::iter::once(first).chain(parts)).map(Ok);
        Box::pin(parts.try_for_each_concurrent(self.parts_at_once(), |part| work(part))).await
    }

    fn parts_at_once(&self) -> usize {
        (2 * self.options.memory / SLAB_LENGTH) as usize
    }

    /// Runs `work`, or drops it when the job halts.
    pub async fn unless_halted<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        self.halt.run_until_cancelled(pin!(work)).await
    }

    pub fn is_halted(&self) -> bool {
        self.halt.is_cancelled()
    }

    /// Tells other threads when the job halts.
    pub fn halt_signal(&self) -> CancellationToken {
        self.halt.clone()
    }

    /// Ends the job early. The first cause is the one reported.
    pub fn stop(&self, stop: impl Into<Stop>) {
        let mut stop = stop.into();
        if !matches!(stop.reason, StopReason::Interrupted | StopReason::Disconnected) {
            stop = self.watched.disconnected().unwrap_or(stop);
        }
        self.outcomes.borrow_mut().stop(stop);
        self.halt.cancel();
    }

    /// Has the job stop if this folder's disk goes, rather than fail blob after blob.
    pub fn watch(&self, tree: &Arc<Tree>) {
        self.watched.add(tree);
    }

    /// Makes a blob's fault the job's, if its cause is that a disk has gone.
    pub fn escalate(&self, fault: Fault) -> Fault {
        if (fault.may_pass() || fault.is(FailureKind::Missing))
            && let Some(stop) = self.watched.disconnected()
        {
            return Fault::Job(stop);
        }
        fault
    }

    /// Stops the job if it found no blob at all.
    pub fn require_blobs(&self, message: &str) {
        let report = self.report();
        let found = report.blobs + report.unchanged + report.failed + report.remaining;
        if found == 0 && !self.is_halted() {
            self.stop(Stop::new(StopReason::NothingSelected, message));
        }
    }

    /// Passes on what the filter has noticed, once in the job. All paths must have been seen.
    pub fn warn_of_filter(&self, warnings: Vec<String>) {
        if !self.is_halted() && !self.has_warned_of_filter.replace(true) {
            for warning in warnings {
                self.warn(&warning);
            }
        }
    }

    /// Ends the search for blobs: warns of the filter, and stops the job if there was no blob.
    pub fn end_selection(&self, message: &str) {
        self.warn_of_filter(self.filter.warnings());
        self.require_blobs(message);
    }

    /// Announces blobs that the job has seen. Each is then owed an outcome.
    pub fn plan(&self, blobs: u64, bytes: u64) {
        self.outcomes.borrow_mut().open(blobs, bytes);
        self.emit(Event::Planned { blobs, bytes });
    }

    /// Begins the phase that deals with the planned blobs which have no outcome yet.
    pub fn begin(&self, phase: Phase) {
        let bytes = Some(self.outcomes.borrow().open_bytes());
        self.emit(Event::Phase { phase, bytes });
    }

    /// The share of a planned blob of this length.
    pub fn progress(&self, length: u64) -> Progress<'_> {
        Progress { job: self, left: Cell::new(length) }
    }

    /// Records how a planned blob ended. A fault of the whole job stops it, and the blob remains.
    pub fn record(&self, name: &str, planned_length: u64, result: Result<BlobReport, Fault>) {
        let mut blob = match result.map_err(|fault| self.escalate(fault)) {
            Ok(blob) => blob,
            Err(Fault::Blob(failure)) => {
                BlobReport::new(name, planned_length, BlobOutcome::Failed(failure))
            }
            Err(Fault::Job(stop)) => return self.stop(stop),
        };
        blob.drive = blob.drive.or(self.current_drive.get());
        tracing::debug!(blob = ?blob.name, outcome = ?blob.outcome);
        self.outcomes.borrow_mut().close(&blob, planned_length);
        self.emit(Event::Blob(&blob));
        let stop = self.refusals.borrow_mut().note(&blob.outcome);
        if let Some(stop) = stop {
            self.stop(stop);
        }
    }

    /// Records something that was never planned as a blob, because it cannot be one.
    pub fn reject(&self, name: &str, outcome: BlobOutcome) {
        self.plan(1, 0);
        let result = match outcome {
            BlobOutcome::Failed(failure) => Err(failure.into()),
            outcome => Ok(BlobReport::new(name, 0, outcome)),
        };
        self.record(name, 0, result);
    }

    /// Changes the outcome of a blob that counts as done.
    pub fn take_back(&self, name: &str, length: u64, outcome: BlobOutcome) {
        self.outcomes.borrow_mut().reopen(length);
        self.record(name, length, Ok(BlobReport::new(name, length, outcome)));
    }

    pub fn add_finding(&self, add: impl FnOnce(&mut Findings)) {
        add(self.outcomes.borrow_mut().findings());
    }

    pub fn transferred(&self, bytes: u64) {
        self.outcomes.borrow_mut().add_transferred(bytes);
    }

    pub fn problem(&self, problem: &Problem) {
        self.outcomes.borrow_mut().add_problem(problem);
        self.emit(Event::Problem(problem));
    }

    #[track_caller]
    pub fn warn(&self, message: &str) {
        self.outcomes.borrow_mut().add_warning();
        let limit = self.options.similar_warnings;
        if self.warnings.borrow_mut().add(Location::caller(), message, limit) {
            self.emit(Event::Warning(message));
        }
    }

    pub fn notice(&self, message: &str) {
        self.emit(Event::Notice(message));
    }

    /// Counts bytes that were set aside on a drive. `message` says which, and where they are.
    #[track_caller]
    pub fn set_aside(&self, bytes: u64, message: &str) {
        self.count_set_aside(bytes);
        self.warn(message);
    }

    /// Counts bytes that the user asked to have set aside, and so needs no warning of.
    pub fn count_set_aside(&self, bytes: u64) {
        self.outcomes.borrow_mut().add_set_aside(bytes);
    }

    pub fn add_drive(&self, drive: DriveReport) {
        self.outcomes.borrow_mut().add_drive(drive);
    }

    pub fn add_drives(&self, drives: Vec<DriveReport>) {
        for drive in drives {
            self.add_drive(drive);
        }
    }

    pub fn add_signer(&self, signer: Signer) {
        self.outcomes.borrow_mut().add_signer(signer);
    }

    /// Whether any blob's outcome is that it found no room.
    pub fn has_left_blobs(&self) -> bool {
        self.outcomes.borrow().has_left_blobs()
    }

    /// The account so far.
    pub fn report(&self) -> Report {
        let mut report = self.outcomes.borrow().report();
        report.findings.filtered |= self.filter.has_left_out_any();
        report
    }

    /// Settles the report and announces it, once.
    pub fn finish(&self) -> &Report {
        self.final_report.get_or_init(|| {
            self.warn_of_filter(self.filter.warnings());
            for warning in self.warnings.borrow().held_back(self.options.similar_warnings) {
                self.emit(Event::Warning(&warning));
            }
            if self.is_halted() {
                self.stop(Stop::interrupted());
            }
            if let Some(stop) = self.refusals.borrow().verdict(&self.report()) {
                self.outcomes.borrow_mut().stop(stop);
            }
            let mut report = self.outcomes.borrow_mut().settle();
            report.findings.filtered |= self.filter.has_left_out_any();
            self.emit(Event::Finished(&report));
            report
        })
    }

    /// Tells the observer, and leaves the account as it is.
    pub fn emit(&self, event: Event<'_>) {
        (self.options.observer)(event);
    }
}

fn long_blobs_at_once() -> u64 {
    let limit = system::open_file_limit().unwrap_or(u64::MAX);
    (limit.saturating_sub(OTHER_OPEN_FILES) / OPEN_FILES_PER_LONG_BLOB).max(2)
}
