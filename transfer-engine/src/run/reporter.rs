//! What a job tells its caller: each event as it happens, the report at the end, and when to halt.

use std::cell::{Cell, RefCell};
use std::pin::pin;
use std::sync::Arc;

use manifest_core::{Node, NodeKind, NodePath, Problem};
use tokio_util::sync::CancellationToken;

use super::outcomes::Outcomes;
use super::refusals::Refusals;
use super::watch::Watched;
use crate::api::{
    BlobOutcome, BlobReport, Event, FailureKind, Fault, JobError, Notice, Phase, Report, Stop,
    StopReason, Warning,
};
use crate::base::disk::Tree;

type Observer = Arc<dyn Fn(Event<'_>) + Send + Sync>;

pub(crate) struct Reporter {
    /// Which of several drives is being read, counted from 1.
    pub current_drive: Cell<Option<usize>>,
    observer: Observer,
    outcomes: RefCell<Outcomes>,
    refusals: RefCell<Refusals>,
    watched: Watched,
    halt: CancellationToken,
}

/// The share of one blob in the job's progress. What is left of it is added when the blob ends.
pub(crate) struct Progress<'a> {
    reporter: &'a Reporter,
    left: Cell<u64>,
}

impl Progress<'_> {
    pub fn advance(&self, bytes: u64) {
        let bytes = bytes.min(self.left.get());
        if bytes > 0 {
            self.left.set(self.left.get() - bytes);
            self.reporter.emit(Event::Advanced(bytes));
        }
    }
}

impl Drop for Progress<'_> {
    fn drop(&mut self) {
        if !self.reporter.is_halted() {
            self.advance(u64::MAX);
        }
    }
}

impl Reporter {
    pub fn new(observer: Observer, halt: CancellationToken) -> Self {
        Self {
            current_drive: Cell::new(None),
            observer,
            outcomes: RefCell::default(),
            refusals: RefCell::default(),
            watched: Watched::default(),
            halt,
        }
    }

    /// Runs `work`, or drops it when the job halts.
    pub async fn unless_halted<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        self.halt.run_until_cancelled(pin!(work)).await
    }

    pub fn is_halted(&self) -> bool {
        self.halt.is_cancelled()
    }

    /// Whether it has a cause of its own to stop.
    pub fn has_stopped(&self) -> bool {
        self.outcomes.borrow().report.stopped.is_some()
    }

    /// Tells other threads when the job halts.
    pub fn halt_signal(&self) -> CancellationToken {
        self.halt.clone()
    }

    /// Ends the job early. The first cause is the one reported.
    pub fn stop(&self, stop: impl Into<Stop>) {
        let mut stop = stop.into();
        if !matches!(stop.reason, StopReason::Interrupted | StopReason::Disconnected) {
            stop = self.disconnected().map_or(stop, Stop::from);
        }
        self.outcomes.borrow_mut().stop(stop);
        self.halt.cancel();
    }

    /// Has the job stop if this folder's disk goes, rather than fail blob after blob.
    pub fn watch(&self, tree: &Arc<Tree>) {
        self.watched.add(tree);
    }

    /// Has a disk that has gone no longer count as the cause of a stop.
    pub fn forget_disks(&self) {
        self.watched.clear();
    }

    /// Makes a blob's fault the job's, if its cause is that a disk has gone.
    pub fn escalate(&self, fault: Fault) -> Fault {
        if (fault.may_pass() || fault.is(FailureKind::Missing))
            && let Some(error) = self.disconnected()
        {
            return error.into();
        }
        fault
    }

    /// Announces blobs that the job has seen. Each is then owed an outcome.
    pub fn plan(&self, blobs: u64, bytes: u64) {
        self.outcomes.borrow_mut().open(blobs, bytes);
        self.emit(Event::Planned { blobs, bytes });
    }

    /// Begins the phase that deals with the planned blobs which have no outcome yet.
    pub fn begin(&self, phase: Phase) {
        let bytes = Some(self.outcomes.borrow().open_bytes);
        self.emit(Event::Phase { phase, bytes });
    }

    /// The share of a planned blob of this length.
    pub fn progress(&self, length: u64) -> Progress<'_> {
        Progress { reporter: self, left: Cell::new(length) }
    }

    /// Records how a planned blob ended. A fault of the whole job stops it, and the blob remains.
    pub fn record(&self, name: &str, planned_length: u64, result: Result<BlobReport, Fault>) {
        let mut blob = match result.map_err(|fault| self.escalate(fault)) {
            Ok(blob) => blob,
            Err(Fault::Blob(failure)) => {
                BlobReport::new(name, planned_length, BlobOutcome::Failed(failure))
            }
            Err(Fault::Job(error)) => return self.stop(*error),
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

    /// Records a link or a folder that is done, or why it is not.
    pub fn record_node(&self, node: &Node, result: Result<(), Fault>) {
        match result.map_err(|fault| self.escalate(fault)) {
            Ok(()) => self.update(|report| match (&node.kind, &node.path) {
                (NodeKind::Link { .. }, _) => report.links += 1,
                (_, NodePath::Inside(_)) => report.folders += 1,
                (_, NodePath::Container(_)) => {}
            }),
            Err(Fault::Blob(failure)) => {
                self.reject(node.path.as_str(), BlobOutcome::Failed(failure))
            }
            Err(fault) => self.stop(fault),
        }
    }

    /// Changes the outcome of a blob that counts as done.
    pub fn take_back(&self, name: &str, length: u64, outcome: BlobOutcome) {
        self.outcomes.borrow_mut().reopen(length);
        self.record(name, length, Ok(BlobReport::new(name, length, outcome)));
    }

    pub fn problem(&self, problem: &Problem) {
        self.update(
            |report| if problem.is_error() { report.failed += 1 } else { report.warnings += 1 },
        );
        self.emit(Event::Problem(problem));
    }

    pub fn warn(&self, warning: Warning) {
        self.update(|report| report.warnings += 1);
        self.emit(Event::Warning(&warning));
    }

    pub fn notice(&self, notice: Notice) {
        self.emit(Event::Notice(&notice));
    }

    pub fn transferred(&self, bytes: u64) {
        self.update(|report| report.bytes_transferred += bytes);
    }

    /// Counts a file, or a part of one, that was set aside on a drive.
    pub fn count_set_aside(&self, bytes: u64) {
        self.update(|report| {
            report.set_aside += 1;
            report.set_aside_bytes = report.set_aside_bytes.saturating_add(bytes);
        });
    }

    /// Adds to those parts of the report that do not follow from the blobs' outcomes.
    pub fn update(&self, change: impl FnOnce(&mut Report)) {
        change(&mut self.outcomes.borrow_mut().report);
    }

    /// Whether any blob's outcome is that it found no room.
    pub fn has_left_blobs(&self) -> bool {
        self.outcomes.borrow().report.remaining > 0
    }

    /// The account so far.
    pub fn report(&self) -> Report {
        self.outcomes.borrow().so_far()
    }

    /// The error of a disk that has gone, if one has.
    pub fn disconnected(&self) -> Option<JobError> {
        self.watched.disconnected()
    }

    /// Settles the report, and announces it.
    pub(super) fn finish(&self) -> Report {
        if self.is_halted() {
            self.stop(JobError::Interrupted);
        }
        if let Some(error) = self.refusals.borrow().verdict(&self.report()) {
            self.outcomes.borrow_mut().stop(error.into());
        }
        let report = self.outcomes.borrow_mut().settle();
        self.emit(Event::Finished(&report));
        report
    }

    /// Tells the observer, and leaves the account as it is.
    pub fn emit(&self, event: Event<'_>) {
        (self.observer)(event);
    }
}
