//! Runs a job on a thread of its own.
//!
//! Each blob is one straight-line future, and thousands are under way at once. They share the
//! thread, so they share state without locks, and their small steps gather into batches.

use std::cell::{Cell, RefCell, RefMut};
use std::pin::pin;
use std::rc::Rc;

use futures::{FutureExt, Stream, StreamExt, TryStreamExt, stream};
use manifest_core::Problem;
use tokio::sync::Semaphore;
use tokio::task::{LocalSet, unconstrained};
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use crate::job::{
    BlobOutcome, BlobReport, Event, Fault, JobError, JobOptions, Report, Stop, StopReason,
};
use crate::pipeline::{SLAB_LENGTH, Workers};
use crate::threads::blocking;

/// What each block or range of a blob under way counts for, on top of its bytes.
const EXTENT_WEIGHT: u64 = 4 << 10;

/// Where a job's bytes go, which decides how its memory is divided.
#[derive(Clone, Copy)]
pub(crate) enum Traffic {
    /// Buffers are free again as soon as they are hashed.
    Hashing,
    /// Buffers wait for a write, so batches are smaller and more of them overlap.
    Writing,
    /// Half of the memory is for what the store sends.
    Fetching,
}

pub(crate) struct Job {
    pub options: JobOptions,
    pub workers: Workers,
    /// The budget for bytes fetched from a store.
    pub fetch_memory: u64,
    blobs_at_once: u64,
    report: RefCell<Report>,
    halt: CancellationToken,
    is_finished: Cell<bool>,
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
        let halt = options.interrupt.0.child_token();
        let _interrupt_on_drop = halt.clone().drop_guard();
        let runtime = tokio::runtime::Handle::current();
        let span = tracing::info_span!("job", name);
        blocking(move || {
            let work = async {
                let job = Rc::new(Self::new(traffic, options, halt));
                body(&job).await?;
                job.finish();
                Ok(job.report.take())
            };
            // Tokio's fairness budget would cut each pass over the blobs into many small batches.
            runtime.block_on(LocalSet::new().run_until(unconstrained(work)).instrument(span))
        })
        .await
    }

    fn new(traffic: Traffic, options: JobOptions, halt: CancellationToken) -> Self {
        let memory = options.memory;
        // Few blobs at once stay in the processor's cache. Many share the wait for a store's sync.
        let (workers, fetch_memory, blobs_at_once) = match traffic {
            Traffic::Hashing => (Workers::new(memory, memory / 2), memory / 8, 1024),
            Traffic::Writing => (Workers::new(memory * 3 / 4, memory / 4), memory / 8, 8192),
            Traffic::Fetching => (Workers::new(memory / 2, memory / 4), memory / 4, 1024),
        };
        let (report, is_finished) = (RefCell::default(), Cell::new(false));
        Self { options, workers, fetch_memory, blobs_at_once, report, halt, is_finished }
    }

    /// Runs `work` on every item, in order of start, until all are done or the job halts.
    /// `size` gives an item's bytes and its number of extents.
    pub async fn each_blob<T>(
        &self,
        items: impl Stream<Item = T>,
        size: impl Fn(&T) -> (u64, usize),
        work: impl AsyncFn(T),
    ) {
        // Enough work is admitted to refill every buffer, and a few long blobs overlap.
        let window = 2 * self.options.memory;
        let least = (window / self.blobs_at_once).max(64 << 10);
        let room = Semaphore::new((window >> 10) as usize);
        let admit = async |item: T| {
            let (length, extents) = size(&item);
            let weight = length.clamp(least, window / 8) + extents as u64 * EXTENT_WEIGHT;
            (room.acquire_many((weight.min(window / 2) >> 10) as u32).await, item)
        };
        let items = items.take_while(|_| std::future::ready(!self.is_halted())).then(admit);
        // A blob's future is kilobytes long. Boxed at birth, it is never copied again.
        let all = items.for_each_concurrent(None, |(share, item)| {
            Box::pin(work(item)).map(move |()| drop(share))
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

    /// Ends the job early. The first cause is the one reported.
    pub fn stop(&self, stop: impl Into<Stop>) {
        self.report().stopped.get_or_insert(stop.into());
        self.halt.cancel();
    }

    /// Stops the job if it found no blob at all.
    pub fn require_blobs(&self, message: &str) {
        let is_empty = {
            let report = self.report();
            report.blobs + report.failed + report.remaining == 0
        };
        if is_empty && !self.is_halted() {
            self.stop(Stop::new(StopReason::NothingSelected, message));
        }
    }

    pub fn plan(&self, blobs: u64, bytes: u64) {
        let mut report = self.report();
        report.remaining += blobs;
        report.remaining_bytes = report.remaining_bytes.saturating_add(bytes);
        drop(report);
        self.emit(Event::Planned { blobs, bytes });
    }

    /// Corrects the plan for a blob whose length has changed.
    pub fn replan(&self, planned: u64, length: u64) {
        let mut report = self.report();
        report.remaining_bytes =
            report.remaining_bytes.saturating_add(length).saturating_sub(planned);
    }

    /// Moves a blob that was reported as done back to those that remain.
    pub fn take_back(&self, name: &str, length: u64) {
        let mut report = self.report();
        (report.blobs, report.bytes) =
            (report.blobs.saturating_sub(1), report.bytes.saturating_sub(length));
        (report.remaining, report.remaining_bytes) =
            (report.remaining + 1, report.remaining_bytes + length);
        drop(report);
        self.emit(Event::Blob(&BlobReport::new(name, length, BlobOutcome::Remaining)));
    }

    pub fn progress(&self, length: u64) -> Progress<'_> {
        Progress { job: self, left: Cell::new(length) }
    }

    pub fn transferred(&self, bytes: u64) {
        self.report().bytes_transferred += bytes;
    }

    /// Records how a planned blob ended. A fault of the whole job stops it instead.
    pub fn conclude(&self, name: &str, length: u64, result: Result<BlobReport, Fault>) {
        let blob = match result {
            Ok(blob) => blob,
            Err(Fault::Blob(failure)) => {
                BlobReport::new(name, length, BlobOutcome::Failed(failure))
            }
            Err(Fault::Job(stop)) => return self.stop(stop),
        };
        tracing::debug!(blob = ?blob.name, outcome = ?blob.outcome);
        self.report().count(&blob);
        self.emit(Event::Blob(&blob));
    }

    /// Records something that was never planned as a blob, because it cannot be one.
    pub fn reject(&self, name: &str, outcome: BlobOutcome) {
        self.plan(1, 0);
        self.conclude(name, 0, Ok(BlobReport::new(name, 0, outcome)));
    }

    pub fn problem(&self, problem: &Problem) {
        match problem.is_error() {
            true => self.report().failed += 1,
            false => self.report().warnings += 1,
        }
        self.emit(Event::Problem(problem));
    }

    pub fn warn(&self, message: &str) {
        self.report().warnings += 1;
        self.emit(Event::Warning(message));
    }

    pub fn report(&self) -> RefMut<'_, Report> {
        self.report.borrow_mut()
    }

    /// Settles the report and announces it, once. Returns whether all was done.
    pub fn finish(&self) -> bool {
        if !self.is_finished.replace(true) {
            if self.is_halted() {
                self.stop(Stop::new(StopReason::Interrupted, "the job was interrupted"));
            }
            self.emit(Event::Finished(&self.report.borrow()));
        }
        self.report.borrow().is_success()
    }

    fn emit(&self, event: Event<'_>) {
        (self.options.observer)(event);
    }
}
