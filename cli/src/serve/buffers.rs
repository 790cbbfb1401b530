//! The memory that bodies may take while they are held whole.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::hasher::Hasher;

const BUDGET: usize = 160 << 20;

pub(super) struct Buffers {
    budget: Arc<Semaphore>,
    pub hasher: Hasher,
}

impl Buffers {
    pub fn new() -> Self {
        Self { budget: Arc::new(Semaphore::new(BUDGET)), hasher: Hasher::new() }
    }

    /// Waits for room to hold `length` bytes, which must be far below the budget.
    pub async fn reserve(&self, length: u64) -> Option<OwnedSemaphorePermit> {
        self.budget.clone().acquire_many_owned(length as u32).await.ok()
    }
}

/// Bytes that count against the budget until they are dropped.
pub(super) struct Budgeted<T> {
    pub data: T,
    pub _share: Option<OwnedSemaphorePermit>,
}

impl<T: AsRef<[u8]>> AsRef<[u8]> for Budgeted<T> {
    fn as_ref(&self) -> &[u8] {
        self.data.as_ref()
    }
}
