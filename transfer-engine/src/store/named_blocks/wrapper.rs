//! The wrapper itself. Each of the other files adds one kind of call to it.

use std::sync::Arc;

use manifest_core::BlobPath;

use super::shared::{KnownContainers, StagedCounts};
use super::stamp::Stored;
use crate::base::allowance::Allowance;
use crate::base::name_locks::NameLocks;
use crate::store::backend::{Action, BackendError, BlobBackend, Result, is_bookkeeping, retrying};

/// The small requests that one call makes at a time.
pub(super) const REQUESTS_AT_ONCE: usize = 16;
const RETRIES: usize = 3;

/// A [`BlobBackend`] with Put Block and Put Block List, on one without them.
///
/// Blobs stay plain objects of the inner store. Block lists and staged blocks are kept there too,
/// in each container's [`BOOKKEEPING_FOLDER`](crate::store::backend::BOOKKEEPING_FOLDER), so any number of
/// processes can share them. An object that something else has replaced is a blob without blocks.
///
/// An [`Import`](crate::Import) through it sends only the chunks that the old blob lacks, if that
/// was imported in the same way. A streamed body waits in a temporary file. Unlike other backends,
/// it repeats the requests for single blocks and chunks, three times.
/// Call [`collect`](Self::collect) now and then, to free what was abandoned.
#[derive(Clone)]
pub struct NamedBlocks {
    pub(super) inner: Arc<dyn BlobBackend>,
    /// For the chunks that pass through this process.
    pub(super) budget: Allowance,
    /// The inner store may not tell two versions with the same bytes apart. In one process, these do.
    pub(super) locks: NameLocks,
    pub(super) known_containers: KnownContainers,
    pub(super) staged_counts: StagedCounts,
}

impl NamedBlocks {
    /// Wraps a store, without a request.
    pub fn new(inner: Arc<dyn BlobBackend>) -> Self {
        let (locks, known_containers, staged_counts) = Default::default();
        Self { inner, budget: Allowance::new(128 << 20), locks, known_containers, staged_counts }
    }

    pub(super) async fn stored(&self, path: &BlobPath) -> Result<Option<Stored>> {
        if is_bookkeeping(path.name()) {
            return Ok(None);
        }
        Ok(self.inner.stat(path).await?.map(Stored::new))
    }
}

/// A commit can take thousands of requests, and one passing failure should not undo them all.
pub(super) async fn patiently<T, Call: Future<Output = Result<T>>>(
    call: impl Fn() -> Call,
) -> Result<T> {
    let mut tries = 0;
    let is_worth_it = |error: &BackendError| {
        tries += 1;
        tries <= RETRIES && matches!(error.action(), Action::Retry | Action::SlowDown)
    };
    retrying(call, is_worth_it).await
}

impl std::fmt::Debug for NamedBlocks {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("NamedBlocks").field(&self.inner).finish()
    }
}
