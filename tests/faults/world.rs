//! A folder with sources, drives and a store.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use backend_fs::LocalStore;
use transfer_engine::backend::BlobBackend;
use transfer_engine::{Drive, JobError, Source};

/// The hook on the disk would reach another world's jobs too.
static TURN: Mutex<()> = Mutex::new(());

pub struct World {
    folder: tempfile::TempDir,
    _turn: MutexGuard<'static, ()>,
}

impl World {
    pub fn new() -> Self {
        let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
        // No step here needs a real sync, and those would take most of the time.
        if tempfile::tempdir_in("/dev/shm").is_ok() {
            let _ = tempfile::env::override_temp_dir("/dev/shm".as_ref());
        }
        Self { folder: tempfile::tempdir().unwrap(), _turn }
    }

    pub fn path(&self, relative: &str) -> PathBuf {
        self.folder.path().join(relative)
    }

    pub fn source(&self, relative: &str, to: &str) -> Source {
        Source::new(self.path(relative), to.parse().unwrap())
    }

    pub fn drive(&self, relative: &str) -> Result<Drive, JobError> {
        Drive::open(self.path(relative))
    }

    /// Each job opens it anew, as each command would.
    pub fn store(&self) -> Result<Arc<dyn BlobBackend>, JobError> {
        self.store_at("store")
    }

    pub fn store_at(&self, relative: &str) -> Result<Arc<dyn BlobBackend>, JobError> {
        let store = LocalStore::new(self.path(relative));
        Ok(Arc::new(store.map_err(|cause| JobError::Store { cause })?))
    }

    /// Checks a drive's `SHA256SUMS` without the engine.
    pub fn check_sums(&self, drive: &str) {
        use sha2::Digest;
        let sums = self.text(&format!("{drive}/SHA256SUMS"));
        for line in sums.lines().filter(|line| !line.starts_with('#')) {
            let (sum, file) = line.split_once("  ").unwrap();
            let found = sha2::Sha256::digest(self.read(&format!("{drive}/{file}")));
            assert_eq!(hex::encode(found), sum, "{drive}/{file}");
        }
    }
}
