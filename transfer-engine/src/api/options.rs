//! The settings that every job takes.

use std::fmt;
use std::num::{NonZeroU64, NonZeroUsize};
use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use super::event::Event;
use super::filter::Filter;
use crate::base::disk::DiskType;

/// Asks running jobs to stop soon, keeping their progress. Clones share one signal.
#[derive(Debug, Clone, Default)]
pub struct Interrupt(CancellationToken);

impl Interrupt {
    /// Gives the signal.
    pub fn trigger(&self) {
        self.0.cancel();
    }

    /// A token that this signal cancels, and that can also be cancelled alone.
    pub(crate) fn child_token(&self) -> CancellationToken {
        self.0.child_token()
    }
}

/// How a job runs, as opposed to what it does.
///
/// ```
/// use transfer_engine::{Event, JobOptions};
///
/// let options = JobOptions::default().memory(64 << 20).on_event(|event| {
///     if let Event::Blob(blob) = event {
///         println!("{}: {:?}", blob.name, blob.outcome);
///     }
/// });
/// ```
#[derive(Clone)]
#[must_use]
pub struct JobOptions {
    pub(crate) memory: u64,
    pub(crate) concurrency: Option<usize>,
    pub(crate) bandwidth: Option<NonZeroU64>,
    pub(crate) retries: usize,
    pub(crate) disk_type: DiskType,
    pub(crate) dry_run: bool,
    pub(crate) filter: Filter,

    pub(crate) interrupt: Interrupt,
    pub(crate) observer: Arc<dyn Fn(Event<'_>) + Send + Sync>,
}

impl Default for JobOptions {
    fn default() -> Self {
        Self {
            memory: 256 << 20,
            concurrency: None,
            bandwidth: None,
            retries: 8,
            disk_type: DiskType::Auto,
            dry_run: false,
            filter: Filter::default(),

            interrupt: Interrupt::default(),
            observer: Arc::new(|_| {}),
        }
    }
}

impl JobOptions {
    /// The bytes of buffers: 256 MiB by default, and never under 8 MiB. A single block or chunk
    /// that is larger is still held whole.
    pub fn memory(mut self, bytes: u64) -> Self {
        self.memory = bytes.clamp(8 << 20, 1 << 40);
        self
    }

    /// Fixes the most calls to the store at a time. By default, a job finds how many its link can
    /// take.
    pub fn concurrency(mut self, calls: NonZeroUsize) -> Self {
        self.concurrency = Some(calls.get().min(1 << 16));
        self
    }

    /// Limits the average rate of blob data to and from the store.
    pub fn bandwidth(mut self, bytes_per_second: NonZeroU64) -> Self {
        self.bandwidth = Some(bytes_per_second);
        self
    }

    /// How often a call to the store is repeated after a passing failure, 8 by default.
    /// Throttling does not count, but the job's patience with it grows with this number.
    pub fn retries(mut self, times: usize) -> Self {
        self.retries = times;
        self
    }

    /// Overrides what the system says of the disks under the job's drives and sources.
    pub fn disk_type(mut self, disk_type: DiskType) -> Self {
        self.disk_type = disk_type;
        self
    }

    /// Reports what would happen, and writes nothing.
    pub fn dry_run(mut self, dry_run: bool) -> Self {
        self.dry_run = dry_run;
        self
    }

    /// Chooses blobs: by the path within the source in `prepare`, and else by `container/name`.
    pub fn filter(mut self, filter: Filter) -> Self {
        self.filter = filter;
        self
    }

    /// Lets `interrupt` stop the job.
    pub fn interrupt(mut self, interrupt: Interrupt) -> Self {
        self.interrupt = interrupt;
        self
    }

    /// Calls `observer` with each event, on the job's own thread. It should return quickly.
    pub fn on_event(mut self, observer: impl Fn(Event<'_>) + Send + Sync + 'static) -> Self {
        self.observer = Arc::new(observer);
        self
    }
}

impl fmt::Debug for JobOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("JobOptions")
            .field("memory", &self.memory)
            .field("concurrency", &self.concurrency)
            .field("dry_run", &self.dry_run)
            .finish_non_exhaustive()
    }
}
