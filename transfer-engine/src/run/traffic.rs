//! How a job divides its memory.

use crate::run::pipeline::Budget;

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
    /// The same, and three pieces of a spare are held too.
    Folding,
}

impl Traffic {
    pub fn budget(self, memory: u64) -> Budget {
        let (memory, batch_memory, least_workers) = match self {
            Self::Hashing => (memory, memory / 2, 2),
            Self::Writing => (memory * 3 / 4, memory / 4, 2),
            Self::Fetching => (memory / 2, memory / 4, 2),
            // It reads past the cache, and more workers than cores hide a solid disk's latency.
            Self::Sealing => (memory * 3 / 8, memory / 8, 6),
            Self::Folding => (memory / 4, memory / 8, 6),
        };
        Budget { memory, batch_memory, least_workers }
    }

    /// The budget for bytes that are fetched from a store.
    pub fn fetch_memory(self, memory: u64) -> u64 {
        if matches!(self, Self::Fetching) { memory * 3 / 8 } else { memory / 8 }
    }

    /// The budget for small blobs that come with their descriptions.
    pub fn early_memory(memory: u64) -> u64 {
        memory / 8
    }

    /// Few blobs at once stay in the processor's cache. Many share the wait for a store's sync.
    pub fn blobs_at_once(self) -> u64 {
        if matches!(self, Self::Writing) { 8192 } else { 1024 }
    }
}
