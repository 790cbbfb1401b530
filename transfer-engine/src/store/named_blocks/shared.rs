//! What the calls of one process share.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use manifest_core::ContainerName;
use manifest_core::limits::MAX_STAGED_BLOCKS;
use parking_lot::{Mutex, MutexGuard};

use super::names::Folder;

/// How long a container that another process has deleted may still be written to from this one.
const REMEMBERED_FOR: Duration = Duration::from_secs(5);
const MAX_COUNTED_FOLDERS: usize = 4096;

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
