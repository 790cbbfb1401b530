//! The read buffers, which are what `--memory` limits.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use manifest_core::limits::MAX_EXTENT_LENGTH;
use memmap2::MmapMut;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::base::disk::system;

/// A slab holds one whole block, or many small files.
pub(crate) const SLAB_LENGTH: u64 = MAX_EXTENT_LENGTH;
const HUGE_PAGE: usize = 2 << 20;
/// Slabs start at different offsets, or all lanes would fight over the same cache sets.
const SKEW: usize = 2048 + 64;

pub(super) struct Pool {
    slabs: usize,
    budget: Arc<Semaphore>,
    idle: Mutex<Vec<Memory>>,
    made: AtomicUsize,
}

struct Memory {
    map: MmapMut,
    start: usize,
}

/// Memory on loan from the pool.
pub(super) struct Buffer {
    memory: Option<Memory>,
    length: usize,
    pool: Arc<Pool>,
    _share: Option<OwnedSemaphorePermit>,
}

impl Pool {
    pub fn new(slabs: usize) -> Arc<Self> {
        let budget = Arc::new(Semaphore::new(slabs));
        Arc::new(Self { slabs, budget, idle: Mutex::default(), made: AtomicUsize::new(0) })
    }

    /// Waits for room. A need beyond the whole budget waits for all of it, and then overdraws.
    pub async fn reserve(&self, slabs: usize) -> Option<OwnedSemaphorePermit> {
        self.budget.clone().acquire_many_owned(slabs.min(self.slabs) as u32).await.ok()
    }

    /// Takes a buffer of at least `length` bytes out of `reserved`.
    pub fn take(
        self: &Arc<Self>,
        length: u64,
        reserved: &mut Option<OwnedSemaphorePermit>,
    ) -> io::Result<Buffer> {
        let slabs = length.div_ceil(SLAB_LENGTH) as usize;
        let share = reserved.as_mut().and_then(|all| all.split(slabs.min(all.num_permits())));
        let mut idle = self.idle.lock();
        let reused = if slabs == 1 {
            idle.pop()
        } else {
            // A large block gets a mapping of its own, in place of idle slabs.
            let kept = idle.len().saturating_sub(slabs);
            idle.truncate(kept);
            None
        };
        drop(idle);
        let length = slabs * SLAB_LENGTH as usize;
        let memory = reused.map_or_else(|| self.map(length), Ok)?;
        Ok(Buffer { memory: Some(memory), length, pool: self.clone(), _share: share })
    }

    fn map(&self, length: usize) -> io::Result<Memory> {
        // Only whole huge pages are aligned. The extra one is touched no further than the skew.
        let map = MmapMut::map_anon(length + HUGE_PAGE)?;
        system::prefer_huge_pages(&map, length);
        Ok(Memory { map, start: self.made.fetch_add(1, Ordering::Relaxed) % 32 * SKEW })
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self.memory.as_ref().map_or(&[], |memory| &memory.map[memory.start..][..self.length])
    }
}

impl AsMut<[u8]> for Buffer {
    fn as_mut(&mut self) -> &mut [u8] {
        let length = self.length;
        self.memory.as_mut().map_or(&mut [], |memory| &mut memory.map[memory.start..][..length])
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let mut idle = self.pool.idle.lock();
        if self.length as u64 == SLAB_LENGTH && idle.len() < self.pool.slabs {
            idle.extend(self.memory.take());
        }
    }
}
