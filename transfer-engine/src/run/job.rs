//! Runs a job on a thread of its own.
//!
//! Each blob is one straight-line future, and thousands are under way at once. They share the
//! thread, so they share state without locks, and their small steps gather into batches.

use std::cell::{Cell, OnceCell};
use std::rc::Rc;

use tokio::task::{LocalSet, unconstrained};
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use super::reporter::Reporter;
use super::traffic::Traffic;
use crate::api::{
    BlobOutcome, Event, FilterTally, JobError, JobOptions, Report, Stop, StopReason, Warning,
};
use crate::base::threads::blocking;
use crate::run::pipeline::Workers;

/// The parts of a running job. A function that needs only one of them takes that.
pub(crate) struct Job {
    pub options: JobOptions,
    pub traffic: Traffic,
    pub reporter: Rc<Reporter>,
    pub workers: Workers,
    /// The options' filter, for the pass in which the job first sees each path.
    pub filter: FilterTally,
    has_warned_of_filter: Cell<bool>,
    final_report: OnceCell<Report>,
}

impl Job {
    /// Runs `body`. Dropping the returned future interrupts it.
    pub async fn run(
        name: &'static str,
        traffic: Traffic,
        options: JobOptions,
        body: impl AsyncFnOnce(&Job) -> Result<(), JobError> + Send + 'static,
    ) -> Result<Report, JobError> {
        let halt = options.interrupt.child_token();
        let _interrupt_on_drop = halt.clone().drop_guard();
        let runtime = tokio::runtime::Handle::current();
        let span = tracing::info_span!("job", name);
        blocking(move || {
            let work = async {
                let job = Self::new(traffic, options, halt);
                match body(&job).await {
                    Ok(()) => {}
                    Err(error) if StopReason::of(&error).is_always_reported() => {
                        job.reporter.stop(error)
                    }
                    Err(error) => job.reporter.stop(job.reporter.disconnected().ok_or(error)?),
                }
                Ok(job.finish().clone())
            };
            // Tokio's fairness budget would cut each pass over the blobs into many small batches.
            runtime.block_on(LocalSet::new().run_until(unconstrained(work)).instrument(span))
        })
        .await
    }

    fn new(traffic: Traffic, options: JobOptions, halt: CancellationToken) -> Self {
        Self {
            traffic,
            reporter: Rc::new(Reporter::new(options.observer.clone(), halt.clone())),
            workers: Workers::new(traffic.budget(options.memory), &options, halt),
            filter: FilterTally::new(options.filter.clone()),
            has_warned_of_filter: Cell::new(false),
            final_report: OnceCell::new(),
            options,
        }
    }

    /// A part of the job that can stop by itself, with workers of its own. Its warnings and failures
    /// reach the observer, and if it `shows_progress` so does all else.
    pub fn branch(&self, traffic: Traffic, memory: u64, shows_progress: bool) -> Self {
        let observer = self.options.observer.clone();
        let options = self.options.clone().memory(memory).on_event(move |event| {
            let is_news = match event {
                Event::Blob(blob) => matches!(blob.outcome, BlobOutcome::Failed(_)),
                Event::Problem(_) | Event::Warning(_) | Event::Notice(_) => true,
                _ => false,
            };
            if is_news || shows_progress {
                observer(event);
            }
        });
        Self::new(traffic, options, self.reporter.halt_signal().child_token())
    }

    /// Adds to the report what a branch has noticed. Returns why that stopped, if it did.
    pub async fn join(&self, branch: &Self) -> Option<Stop> {
        branch.workers.shut_down().await;
        let own = branch.reporter.report();
        self.reporter.update(|report| {
            report.failed += own.failed;
            report.warnings += own.warnings;
            report.set_aside += own.set_aside;
            report.set_aside_bytes += own.set_aside_bytes;
            report.bytes_transferred += own.bytes_transferred;
            report.findings.read_from_cache |= own.findings.read_from_cache;
            report.findings.drives_with_credential += own.findings.drives_with_credential;
            report.spare = own.spare.or(report.spare.take());
        });
        own.stopped
    }

    /// Passes on what the filter has noticed, once in the job. All paths must have been seen.
    pub fn warn_of_filter(&self, warnings: Vec<Warning>) {
        if !self.reporter.is_halted() && !self.has_warned_of_filter.replace(true) {
            for warning in warnings {
                self.reporter.warn(warning);
            }
        }
    }

    /// Ends the search for blobs: warns of the filter, and stops the job if there was no blob.
    pub fn end_selection(&self, why_none: &'static str) {
        self.warn_of_filter(self.filter.warnings());
        let report = self.reporter.report();
        // Empty folders alone are what is left where a disk is not mounted.
        let found =
            report.blobs + report.links + report.unchanged + report.failed + report.remaining;
        if found == 0 && !self.reporter.is_halted() {
            self.reporter.stop(JobError::NothingSelected { why: why_none });
        }
    }

    /// Settles the report and announces it, once.
    pub fn finish(&self) -> &Report {
        self.final_report.get_or_init(|| {
            self.warn_of_filter(self.filter.warnings());
            self.reporter
                .update(|report| report.findings.filtered |= self.filter.has_left_out_any());
            self.reporter.finish()
        })
    }
}
