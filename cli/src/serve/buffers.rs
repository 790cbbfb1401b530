//! The memory that bodies may take while they are held whole.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use super::hasher::Hasher;

const BUDGET: usize = 160 << 20;
const BUDGET_FOR_ARRIVED: usize = 32 << 20;
/// A document takes several times its length once it is parsed.
const BUDGET_FOR_PARSED: usize = 16 << 20;
/// Every connection may hold this much without a share.
const SHORT_BODY: u64 = 64 << 10;

pub(super) struct Buffers {
    /// Slow clients can hold all of this, so nothing may depend on getting a share.
    for_arriving: Arc<Semaphore>,
    /// This is held only while the store works.
    for_arrived: Arc<Semaphore>,
    /// So is this, by the length of each document.
    for_parsed: Arc<Semaphore>,
    pub hasher: Hasher,
}

/// The right to hold some bytes, until it is dropped.
pub(super) struct Share {
    _permit: Option<OwnedSemaphorePermit>,
}

impl Buffers {
    pub fn new() -> Self {
        let [for_arriving, for_arrived, for_parsed] =
            [BUDGET, BUDGET_FOR_ARRIVED, BUDGET_FOR_PARSED].map(|it| Semaphore::new(it).into());
        Self { for_arriving, for_arrived, for_parsed, hasher: Hasher::new() }
    }

    /// Room for a body that has yet to arrive, if there is some within this time.
    pub async fn for_arriving(&self, length: u64, patience: Duration) -> Option<Share> {
        timeout(patience, share_of(&self.for_arriving, length)).await.ok()
    }

    /// Waits for room to hold a body that has arrived.
    pub async fn for_arrived(&self, length: u64) -> Share {
        share_of(&self.for_arrived, length).await
    }

    /// Waits for room to hold what is parsed from a body.
    pub async fn for_parsed(&self, body: &[u8]) -> Share {
        share_of(&self.for_parsed, body.len() as u64).await
    }
}

/// `length` must be below the budget.
async fn share_of(budget: &Arc<Semaphore>, length: u64) -> Share {
    if length <= SHORT_BODY {
        return Share { _permit: None };
    }
    Share { _permit: budget.clone().acquire_many_owned(length as u32).await.ok() }
}

/// Bytes that count against the budget until they are dropped.
pub(super) struct Budgeted<T> {
    pub data: T,
    pub _share: Share,
}

impl<T: AsRef<[u8]>> AsRef<[u8]> for Budgeted<T> {
    fn as_ref(&self) -> &[u8] {
        self.data.as_ref()
    }
}
