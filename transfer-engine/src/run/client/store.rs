//! A backend as the jobs use it: with retries, limits on calls and bandwidth, and batching.

use std::cell::Cell;
use std::num::NonZeroU64;
use std::ops::Range;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use manifest_core::BlobPath;
use tokio::sync::OnceCell;
use tokio::time::Instant;

use super::throttle::{Concurrency, Throttle};
use super::tuner::FIRST_LIMIT;
use crate::api::{Fault, Warning};
use crate::base::allowance::Allowance;
use crate::base::disk::Tree;
use crate::base::ranges;
use crate::run::batcher::Batcher;
use crate::run::job::Job;
use crate::run::open_files;
use crate::run::pipeline::SLAB_LENGTH;
use crate::run::reporter::Reporter;
use crate::store::backend::{
    Action, BackendError, BlobBackend, BlobInfo, Capabilities, ErrorKind, Layout, Payload, Result,
    Target, Version, retrying,
};

/// A store that has never answered is more likely mistyped than down, so waiting helps little.
const RETRIES_BEFORE_FIRST_CONTACT: usize = 2;
const BATCHES_AT_ONCE: usize = 4;

/// As many as `drivelift serve` takes by default.
const MOST_CONNECTIONS: u64 = 256;
/// For the buffers of HTTP and TLS.
const MEMORY_PER_CONNECTION: u64 = 512 << 10;

const LONGEST_RANGE: u64 = 16 << 20;
/// Fewer ranges at a time than this would leave a distant link idle between them.
const RANGES_AT_ONCE: u64 = 6;

pub(crate) struct Store {
    pub backend: Arc<dyn BlobBackend>,
    pub capabilities: Capabilities,
    reporter: Rc<Reporter>,
    retries: usize,
    bandwidth: Option<NonZeroU64>,

    throttle: Throttle,
    fetched: Allowance,
    /// How much of a long blob to read with one call.
    pub range_length: u64,
    /// When the bandwidth limit has paid for all bytes admitted so far.
    paid_until: Cell<Instant>,
    has_answered: Cell<bool>,
    conditions_checked: OnceCell<Result<(), Fault>>,
    keeps_modes: std::cell::OnceCell<bool>,
    batches: Option<Batches>,
}

struct Batches {
    stats: Batcher<BlobPath, Result<Option<BlobInfo>>>,
    puts: Batcher<(Target, Payload), Result<Version>>,
}

/// A failed call.
pub(crate) struct CallError {
    pub error: BackendError,
    /// Whether one of the tries may have taken effect though its reply was lost.
    pub may_have_landed: bool,
}

impl CallError {
    /// Whether it may be only the tags that the credential or the account does not allow.
    pub fn refuses_tags(&self) -> bool {
        let (kind, action) = (self.error.kind(), self.error.action());
        kind == ErrorKind::Unsupported || (kind, action) == (ErrorKind::Denied, Action::FailBlob)
    }
}

impl From<CallError> for Fault {
    fn from(failed_call: CallError) -> Self {
        failed_call.error.into()
    }
}

impl Store {
    pub fn new(job: &Job, backend: Arc<dyn BlobBackend>) -> Rc<Self> {
        // The store's own folder may be made only by its first write.
        let mut folders = backend.folder().into_iter().flat_map(Path::ancestors);
        if let Some(tree) = folders.find_map(|folder| Tree::open(folder).ok()) {
            job.reporter.watch(&Arc::new(tree));
        }

        let capabilities = backend.capabilities();
        let length = capabilities.batch_length();
        let is_local = backend.folder().is_some();
        let throttle = Throttle::new(concurrency(job, is_local), job.options.retries);
        let fetch_memory = job.traffic.fetch_memory(job.options.memory);
        // A limit on the bandwidth is kept the more evenly, the shorter the calls are.
        let range_length = if is_local || job.options.bandwidth.is_some() {
            SLAB_LENGTH
        } else {
            (fetch_memory / RANGES_AT_ONCE).clamp(SLAB_LENGTH, LONGEST_RANGE)
        };
        let parallel = BATCHES_AT_ONCE.min(throttle.highest_limit);
        let (for_stats, for_puts) = (backend.clone(), backend.clone());
        let stat_many = move |paths| {
            let backend = for_stats.clone();
            async move { backend.stat_many(paths).await }
        };
        let put_many = move |puts| {
            let backend = for_puts.clone();
            async move { backend.put_many(puts).await }
        };
        let batches = if length > 1 {
            Some(Batches {
                stats: Batcher::new(length, parallel, stat_many),
                puts: Batcher::new(length, parallel, put_many),
            })
        } else {
            None
        };
        Rc::new(Self {
            backend,
            capabilities,
            reporter: job.reporter.clone(),
            retries: job.options.retries,
            bandwidth: job.options.bandwidth,
            throttle,
            fetched: Allowance::new(fetch_memory),
            range_length,
            paid_until: Cell::new(Instant::now()),
            has_answered: Cell::new(false),
            conditions_checked: OnceCell::new(),
            keeps_modes: Default::default(),
            batches,
        })
    }

    /// The most calls that may ever be under way.
    pub fn most_calls(&self) -> usize {
        self.throttle.highest_limit
    }

    /// Makes a call that moves `bytes` of blob data, repeating it after passing failures.
    pub async fn call<T>(
        &self,
        bytes: u64,
        call: impl AsyncFn() -> Result<T>,
    ) -> Result<T, CallError> {
        let limited = async || {
            let _permit = self.throttle.admit().await;
            self.pace(bytes).await;
            self.throttle.send(bytes, &call).await
        };
        let value = self.retry(limited).await?;
        self.reporter.transferred(bytes);
        Ok(value)
    }

    pub async fn stat(&self, path: &BlobPath) -> Result<Option<BlobInfo>, CallError> {
        match &self.batches {
            Some(batches) => {
                let stat = async || answer(batches.stats.ask(path.clone()).await);
                self.retry(async || self.throttle.send(0, &stat).await).await
            }
            None => Box::pin(self.call(0, async || self.backend.stat(path).await)).await,
        }
    }

    pub async fn put(&self, target: &Target, payload: Payload) -> Result<Version, CallError> {
        let length = payload.length();
        let Some(batches) = &self.batches else {
            let put = async || self.backend.put(target, payload.clone().into()).await;
            return Box::pin(self.call(length, put)).await;
        };
        let put = async || {
            self.pace(length).await;
            answer(batches.puts.ask((target.clone(), payload.clone())).await)
        };
        let version = self.retry(async || self.throttle.send(length, &put).await).await?;
        self.reporter.transferred(length);
        Ok(version)
    }

    /// Whether the store is a tree whose files keep their modes. A job that writes asks only after it
    /// has begun to, since a store may not know before.
    pub fn keeps_modes(&self) -> bool {
        *self.keeps_modes.get_or_init(|| self.backend.tree().is_some_and(|tree| tree.keeps_modes()))
    }

    /// Warns, once in the job, if the store may let two writers both take one name.
    pub async fn check_conditions(&self, blob: &BlobPath) -> Result<(), Fault> {
        let check = async {
            let container = blob.container();
            if !self.call(0, async || self.backend.has_atomic_conditions(&container).await).await? {
                self.reporter.warn(Warning::NoConditionalWrites);
            }
            Ok(())
        };
        self.conditions_checked.get_or_init(|| Box::pin(check)).await.clone()
    }

    pub async fn layout(&self, blob: &BlobInfo) -> Result<Layout, Fault> {
        let layout = self.call(0, async || self.backend.layout(blob).await).await;
        layout.map_err(while_pinned)
    }

    /// Adds to a blob's attributes the tags that they lack, unless the credential may not read them.
    pub async fn read_tags(&self, blob: &mut BlobInfo) -> Result<(), Fault> {
        if !blob.has_unread_tags {
            return Ok(());
        }
        match self.call(0, async || self.backend.tags(blob).await).await {
            Ok(tags) => (blob.attributes.extensions.tags, blob.has_unread_tags) = (tags, false),
            Err(failed_call) if failed_call.refuses_tags() => {}
            Err(failed_call) => return Err(while_pinned(failed_call)),
        }
        Ok(())
    }

    /// Reads ranges of one version. Their memory counts against the budget until all are dropped.
    pub async fn fetch(&self, blob: &BlobInfo, runs: Vec<Range<u64>>) -> Result<Vec<Bytes>, Fault> {
        let share = self.fetched.take(ranges::total(&runs)).await;
        let fetch_run = async |run: Range<u64>| {
            let length = run.end - run.start;
            let read = async || match self.backend.read(blob, run.clone()).await? {
                data if data.len() as u64 == length => Ok(data),
                _ => Err(BackendError::new(ErrorKind::Transient, "the store sent a short range")),
            };
            Ok(share.hold(self.call(length, read).await.map_err(while_pinned)?))
        };
        futures::future::try_join_all(runs.into_iter().map(fetch_run)).await
    }

    async fn retry<T>(&self, call: impl AsyncFn() -> Result<T>) -> Result<T, CallError> {
        let (mut may_have_landed, mut retries) = (false, 0);
        let is_worth_it = |error: &BackendError| {
            self.has_answered.update(|before| before || error.kind() != ErrorKind::Unreachable);
            may_have_landed |= error.kind() == ErrorKind::Transient;
            match error.action() {
                Action::SlowDown => self.throttle.has_patience(),
                Action::Retry => {
                    retries += 1;
                    retries <= self.retries
                        && (self.has_answered.get() || retries <= RETRIES_BEFORE_FIRST_CONTACT)
                }
                _ => false,
            }
        };
        let result = retrying(|| call(), is_worth_it).await;
        self.has_answered.update(|before| before || result.is_ok());
        result.map_err(|error| CallError { error, may_have_landed })
    }

    /// Waits until the bandwidth limit has paid for `bytes`.
    async fn pace(&self, bytes: u64) {
        let Some(rate) = self.bandwidth else { return };
        if bytes == 0 {
            return;
        }
        let cost = Duration::from_secs_f64(bytes as f64 / rate.get() as f64);
        self.paid_until.update(|paid| paid.max(Instant::now()) + cost);
        Box::pin(tokio::time::sleep_until(self.paid_until.get())).await;
    }
}

fn concurrency(job: &Job, is_local: bool) -> Concurrency {
    match job.options.concurrency {
        Some(calls) => Concurrency::Fixed(calls),
        // A disk has no round trips to hide.
        None if is_local => Concurrency::Fixed(FIRST_LIMIT),
        None => {
            let by_memory = job.options.memory / MEMORY_PER_CONNECTION;
            let most = MOST_CONNECTIONS.min(by_memory).min(open_files::connections());
            Concurrency::Tuned(FIRST_LIMIT.max(most as usize))
        }
    }
}

fn answer<T>(reply: Result<Result<T>, Fault>) -> Result<T> {
    reply.unwrap_or_else(|_| Err(BackendError::new(ErrorKind::Other, "the store gave no answer")))
}

/// To a read of one version, a blob that is gone is one that has changed.
fn while_pinned(CallError { error, .. }: CallError) -> Fault {
    match error.kind() {
        ErrorKind::NotFound | ErrorKind::ConditionFailed => {
            BackendError::new(ErrorKind::ConditionFailed, "the blob changed while it was read")
        }
        _ => error,
    }
    .into()
}
