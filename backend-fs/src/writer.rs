//! What a process needs in order to write: the store's lock, the catalog and a scratch folder.
//!
//! Data is written without the lock, to a scratch file or a staged file. The lock is held only
//! while names and records change, so several processes can fill one store at once.

use std::fs::File;
use std::path::Path;
use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::SystemTime;

use transfer_engine::backend::Result;
use transfer_engine::base::disk::{Access, Dir, Tree, open_writable, system};

use crate::catalog::Catalog;
use crate::drafts::Drafts;
use crate::error::{InStore, unusable};
use crate::locks::wait_for;
use crate::names::{LOCK_FILE, OWN_FOLDER, SCRATCH_FOLDER, STAGED_FOLDER};
use crate::scratch::ScratchFolder;
use crate::staging::cutoff;
use crate::time::{nanoseconds, seconds};

const SECONDS_BETWEEN_COLLECTIONS: i64 = 3600;

pub(crate) struct Writer {
    catalog: Mutex<Catalog>,
    lock: File,
    /// Staged blocks and unfinished uploads, which outlive the process.
    pub staged: Arc<Dir>,
    pub drafts: Drafts,
    pub scratch: ScratchFolder,
    last_generation: AtomicI64,
    /// When staged blocks were last collected, in seconds.
    last_collection: AtomicI64,
}

/// The sole right, among threads and processes, to change names and records.
pub(crate) struct Locked<'a> {
    pub catalog: MutexGuard<'a, Catalog>,
    lock: &'a File,
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        let _ = self.lock.unlock();
    }
}

impl Writer {
    pub fn open(tree: &Tree) -> Result<Self> {
        let failed = |error| unusable(tree.path(), &error);
        let own = Path::new(OWN_FOLDER);
        let own_folder = tree.create_folder(own).map_err(failed)?;
        let lock = open_writable(&own_folder, LOCK_FILE.as_ref()).map_err(failed)?;
        wait_for(&lock).map_err(failed)?;
        let staged = tree.create_folder(&own.join(STAGED_FOLDER)).map_err(failed)?;
        hide_from_readers(&staged);
        let catalog = Catalog::create(tree)?;
        let scratch_parent = tree.create_folder(&own.join(SCRATCH_FOLDER)).map_err(failed)?;
        if ScratchFolder::clear_abandoned(&scratch_parent).map_err(failed)? {
            // That process may have died between a rename and its sync, and we may report the blob.
            tree.sync().map_err(failed)?;
        }
        let scratch = ScratchFolder::create(scratch_parent).map_err(failed)?;
        system::sync_folder(tree.root()).map_err(failed)?;
        system::sync_folder(&own_folder).map_err(failed)?;
        let _ = lock.unlock();

        let writer = Self {
            catalog: Mutex::new(catalog),
            lock,
            staged: Arc::new(staged),
            drafts: Drafts::default(),
            scratch,
            last_generation: AtomicI64::new(0),
            last_collection: AtomicI64::new(0),
        };
        writer.collect_expired(&writer.lock()?.catalog)?;
        Ok(writer)
    }

    pub fn lock(&self) -> Result<Locked<'_>> {
        let catalog = self.catalog.lock().unwrap_or_else(PoisonError::into_inner);
        wait_for(&self.lock).in_store()?;
        Ok(Locked { catalog, lock: &self.lock })
    }

    /// A generation later than `last` and than all that this process has given out. Needs the lock.
    pub fn next_generation(&self, last: Option<i64>) -> i64 {
        let latest = last.unwrap_or(0).max(self.last_generation.load(Ordering::Relaxed));
        let next = nanoseconds(SystemTime::now()).max(latest.saturating_add(1));
        self.last_generation.store(next, Ordering::Relaxed);
        next
    }

    /// Deletes a staged file, but not that of an upload under way, whose writer may yet commit it.
    pub fn remove_staged(&self, name: &str) {
        if let Ok(file) = self.staged.open(name, Access::Read)
            && !system::is_locked_elsewhere(&file)
        {
            let _ = self.staged.remove_file(name);
        }
    }

    /// Deletes a staged file if no row names it. Needs the lock.
    pub fn remove_if_unnamed(&self, catalog: &Catalog, name: &str) {
        if let Ok(None) = catalog.row("SELECT 1 FROM staged WHERE file = ?", [name], |_| Ok(())) {
            self.remove_staged(name);
        }
    }

    /// Frees what has been idle for a week, at most once an hour. Needs the lock.
    pub fn collect_expired(&self, catalog: &Catalog) -> Result<()> {
        let now = seconds(SystemTime::now());
        if now - self.last_collection.load(Ordering::Relaxed) < SECONDS_BETWEEN_COLLECTIONS {
            return Ok(());
        }
        self.last_collection.store(now, Ordering::Relaxed);
        let query = "SELECT path FROM stagings WHERE touched < ?";
        let idle: Vec<String> = catalog.rows(query, [cutoff()], |row| row.get(0))?;
        for path in idle {
            for file in catalog.transaction(|| catalog.drop_staging(&path))? {
                self.remove_staged(&file);
            }
        }
        // A crash can leave a file that no row names. One that is missed now waits for next time.
        let Ok(entries) = self.staged.entries() else { return Ok(()) };
        for entry in entries.flatten() {
            let name = entry.file_name();
            let found = self.staged.symlink_metadata(&name);
            if found.is_ok_and(|found| seconds(found.modified) < cutoff()) {
                self.remove_if_unnamed(catalog, &name.to_string_lossy());
            }
        }
        Ok(())
    }
}

/// Leaves a folder to those who may write to the store. Another user's folder stays as it is.
fn hide_from_readers(folder: &Dir) {
    let Ok(Some(found)) = folder.metadata().map(|found| found.mode) else { return };
    let of_readers = [0o070, 0o007].into_iter().filter(|class| found & class & 0o022 == 0);
    let wanted = found & !of_readers.sum::<u32>();
    if wanted != found {
        let _ = folder.set_mode(wanted & 0o7777);
    }
}
