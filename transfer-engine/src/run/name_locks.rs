//! Lets the blobs of one job that want the same name go one after another, in order.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;

use manifest_core::BlobPath;
use tokio::sync::{Mutex, OwnedMutexGuard};

#[derive(Default)]
pub(crate) struct NameLocks {
    by_name: RefCell<HashMap<BlobPath, Arc<Mutex<()>>>>,
}

pub(crate) struct NameGuard<'a> {
    locks: &'a NameLocks,
    name: &'a BlobPath,
    guard: OwnedMutexGuard<()>,
}

impl NameLocks {
    pub async fn lock<'a>(&'a self, name: &'a BlobPath) -> NameGuard<'a> {
        let lock = self.by_name.borrow_mut().entry(name.clone()).or_default().clone();
        NameGuard { locks: self, name, guard: lock.lock_owned().await }
    }
}

impl Drop for NameGuard<'_> {
    fn drop(&mut self) {
        // The map and this guard are the only holders once nobody waits.
        if Arc::strong_count(OwnedMutexGuard::mutex(&self.guard)) == 2 {
            self.locks.by_name.borrow_mut().remove(self.name);
        }
    }
}
