//! Decides how many blobs are under way at once. The longer one is, the fewer are admitted beside it.

use futures::{FutureExt, Stream, StreamExt};
use tokio::sync::Semaphore;
use tracing::Instrument;

use super::job::Job;
use super::open_files::long_blobs_at_once;
use super::reporter::Progress;
use crate::api::{BlobReport, Fault};
use crate::run::pipeline::SLAB_LENGTH;

/// What each block or range of a blob under way counts for, on top of its bytes.
const EXTENT_WEIGHT: u64 = 4 << 10;

/// One blob's worth of work, as [`each_blob`] admits and accounts for it.
pub(crate) trait Work {
    fn name(&self) -> &str;
    fn length(&self) -> u64;
    fn extent_count(&self) -> usize;
}

/// Runs `work` on every item and records its outcome, until all are done or the job halts.
/// The items must have been announced with `Reporter::plan`.
pub async fn each_blob<T: Work>(
    job: &Job,
    items: impl Stream<Item = T>,
    work: impl AsyncFn(&T, &Progress<'_>) -> Result<BlobReport, Fault>,
) {
    // Enough work is admitted to refill every buffer, and a few long blobs overlap.
    let window = 2 * job.options.memory;
    let least = (window / job.traffic.blobs_at_once()).max(64 << 10);
    let least_if_long = least.max(window / long_blobs_at_once());
    let room = Semaphore::new((window >> 10) as usize);
    let admit = async |item: T| {
        let least = if item.length() > SLAB_LENGTH { least_if_long } else { least };
        let weight =
            item.length().min(window / 8).max(least) + item.extent_count() as u64 * EXTENT_WEIGHT;
        (room.acquire_many((weight.min(window / 2) >> 10) as u32).await, item)
    };
    let run = async |item: T| {
        let progress = job.reporter.progress(item.length());
        let span = tracing::debug_span!("blob", path = ?item.name());
        let result = work(&item, &progress).instrument(span).await;
        job.reporter.record(item.name(), item.length(), result);
        // The halt is noticed only when no blob has just ended, which may be long in coming.
        if job.reporter.is_halted() {
            std::future::pending::<()>().await;
        }
    };
    let items = items.take_while(|_| std::future::ready(!job.reporter.is_halted())).then(admit);
    // A blob's future is kilobytes long. Boxed at birth, it is never copied again.
    let all = items
        .for_each_concurrent(None, |(share, item)| Box::pin(run(item)).map(move |()| drop(share)));
    job.reporter.unless_halted(all).await;
}
