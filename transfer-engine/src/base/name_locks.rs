//! Lets the writes that want the same name go one after another, in order.

use std::collections::HashMap;
use std::sync::Arc;

use manifest_core::BlobPath;
use tokio::sync::{Mutex, OwnedMutexGuard};

/// Clones share their locks.
#[derive(Clone, Default)]
pub(crate) struct NameLocks {
    by_name: Arc<parking_lot::Mutex<HashMap<BlobPath, Arc<Mutex<()>>>>>,
}

pub(crate) struct NameGuard {
    locks: NameLocks,
    name: BlobPath,
    guard: OwnedMutexGuard<()>,
}

impl NameLocks {
    pub async fn lock(&self, name: &BlobPath) -> NameGuard {
        let lock = self.by_name.lock().entry(name.clone()).or_default().clone();
        let guard = lock.lock_owned().await;
        NameGuard { locks: self.clone(), name: name.clone(), guard }
    }
}

impl Drop for NameGuard {
    fn drop(&mut self) {
        let mut by_name = self.locks.by_name.lock();
        // The map and this guard are the only holders once nobody waits.
        if Arc::strong_count(OwnedMutexGuard::mutex(&self.guard)) == 2 {
            by_name.remove(&self.name);
        }
    }
}
