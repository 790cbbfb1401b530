//! Describes the listed blobs ahead of their copies, many at a time and in order.

use futures::channel::mpsc;
use futures::{Stream, StreamExt};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::items::Exporter;
use crate::base::allowance::{Allowance, Share};
use crate::fill::Item;
use crate::run::client::Candidate;
use crate::run::{Job, Traffic};

/// The blobs that may be listed and wait for their descriptions, and as many again for their copies.
pub(super) const BLOBS_AHEAD: usize = 1024;

/// A longer blob's own request is long beside the one that it would save.
const LONGEST_EARLY_READ: u64 = 1 << 20;

/// What the described blobs may take while they wait.
pub(super) struct Ahead {
    places: Semaphore,
    memory: Allowance,
}

/// An item with its place among those that wait.
pub(super) type Waiting<'a> = (Item, Option<SemaphorePermit<'a>>);

impl Ahead {
    pub fn new(job: &Job) -> Self {
        let memory = Allowance::new(Traffic::early_memory(job.options.memory));
        Self { places: Semaphore::new(BLOBS_AHEAD), memory }
    }

    /// A description gets its room before it starts, and is never kept waiting after that. It could
    /// otherwise hold a call to the store that the copies need.
    pub async fn describe<'a>(
        &'a self,
        exporter: &Exporter<'_>,
        candidates: impl Stream<Item = Candidate>,
        items: mpsc::UnboundedSender<Waiting<'a>>,
    ) {
        let admit = async |candidate: Candidate| {
            let place = self.places.acquire().await.ok();
            let share = self.memory_for(exporter, &candidate).await;
            (candidate, share, place)
        };
        let describe = async |(candidate, share, place)| {
            Some((Box::pin(exporter.describe(&candidate, share)).await?, place))
        };
        let hand_on = async |described: Option<Waiting<'a>>| {
            if let Some(waiting) = described {
                let _ = items.unbounded_send(waiting);
            }
        };
        candidates.then(admit).map(describe).buffered(BLOBS_AHEAD).for_each(hand_on).await;
    }

    /// Only a blob that is sure to be copied is read with its description.
    async fn memory_for(&self, exporter: &Exporter<'_>, candidate: &Candidate) -> Option<Share> {
        let Candidate::Path(path, Some(length @ 1..=LONGEST_EARLY_READ)) = candidate else {
            return None;
        };
        match exporter.nodes.drives.would_take(path, exporter.group.source) {
            Ok(true) => Some(self.memory.take(*length).await),
            // The copy meets the same fault, and reports it.
            Ok(false) | Err(_) => None,
        }
    }
}
