//! What the calls of one process share.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use manifest_core::limits::MAX_STAGED_BLOCKS;
use manifest_core::{BlobPath, ContainerName};
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{Mutex as AsyncMutex, OwnedMutexGuard, Semaphore, SemaphorePermit};

use super::names::Folder;

const BUDGET_KIB: u64 = 128 << 10;
/// How long a container that another process has deleted may still be written to from this one.
const REMEMBERED_FOR: Duration = Duration::from_secs(5);
const MAX_COUNTED_FOLDERS: usize = 4096;

/// Bounds the bytes of the chunks that pass through this process.
#[derive(Clone)]
pub(super) struct Budget(Arc<Semaphore>);

impl Default for Budget {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(BUDGET_KIB as usize)))
    }
}

impl Budget {
    /// A chunk that is longer than the budget takes all of it.
    pub async fn reserve(&self, length: u64) -> Option<SemaphorePermit<'_>> {
        self.0.acquire_many(length.div_ceil(1024).min(BUDGET_KIB) as u32).await.ok()
    }
}

/// The inner store may not tell two versions with the same bytes apart. Within one process, these do.
#[derive(Clone, Default)]
pub(super) struct NameLocks(Arc<Mutex<HashMap<BlobPath, Weak<AsyncMutex<()>>>>>);

impl NameLocks {
    pub async fn lock(&self, path: &BlobPath) -> OwnedMutexGuard<()> {
        let lock = {
            let mut locks = self.0.lock();
            locks.retain(|_, lock| lock.strong_count() > 0);
            let lock = locks.get(path).and_then(Weak::upgrade).unwrap_or_default();
            locks.insert(path.clone(), Arc::downgrade(&lock));
            lock
        };
        lock.lock_owned().await
    }
}

/// When each container was last seen to have its marker.
#[derive(Clone, Default)]
pub(super) struct KnownContainers(Arc<Mutex<HashMap<ContainerName, Instant>>>);

impl KnownContainers {
    pub fn lock(&self) -> MutexGuard<'_, HashMap<ContainerName, Instant>> {
        let mut known = self.0.lock();
        known.retain(|_, seen| seen.elapsed() < REMEMBERED_FOR);
        known
    }

    pub fn forget(&self, name: &ContainerName) {
        self.lock().remove(name);
    }
}

/// How many blocks each folder has, as far as this process knows. To ask the store at every block
/// would take a listing of all before it.
#[derive(Clone, Default)]
pub(super) struct StagedCounts(Arc<Mutex<HashMap<Folder, usize>>>);

impl StagedCounts {
    pub fn lock(&self) -> MutexGuard<'_, HashMap<Folder, usize>> {
        self.0.lock()
    }

    /// Counts one more block, if the folder is known to have room.
    pub fn add_one(&self, folder: &Folder) -> bool {
        match self.lock().get_mut(folder) {
            Some(count) if *count < MAX_STAGED_BLOCKS => {
                *count += 1;
                true
            }
            _ => false,
        }
    }

    pub fn set(&self, folder: &Folder, count: usize) {
        let mut counts = self.lock();
        if counts.len() >= MAX_COUNTED_FOLDERS {
            counts.clear();
        }
        counts.insert(folder.clone(), count);
    }
}
