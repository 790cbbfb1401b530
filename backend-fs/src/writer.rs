//! What a process needs in order to write: the store's lock, the catalog and a scratch folder.

use std::fs::{File, TryLockError};
use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::SystemTime;

use cap_std::fs::{Dir, OpenOptions};
use transfer_engine::backend::Result;
use transfer_engine::disk::{Tree, open_writable, system};

use crate::catalog::{Catalog, nanoseconds};
use crate::drafts::Drafts;
use crate::error::InStore;
use crate::staging::STAGED_FOLDER;
use crate::store::{OWN_FOLDER, unusable};

const LOCK_FILE: &str = "lock";

pub(crate) struct Writer {
    catalog: Mutex<Catalog>,
    lock: File,
    /// Staged blocks and unfinished uploads, which outlive the process.
    pub staged: Arc<Dir>,
    pub drafts: Drafts,
    scratch: ScratchFolder,
    last_generation: AtomicI64,
    /// When staged blocks were last collected, in seconds.
    pub last_collection: AtomicI64,
}

/// This process's own folder under `.drivelift/tmp/`. Its lock shows others that it is in use.
struct ScratchFolder {
    parent: Dir,
    name: String,
    folder: Arc<Dir>,
    _lock: File,
    counter: AtomicU64,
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
        let staged = Arc::new(tree.create_folder(&own.join(STAGED_FOLDER)).map_err(failed)?);
        let catalog = Mutex::new(Catalog::create(tree)?);
        let scratch_parent = tree.create_folder(&own.join("tmp")).map_err(failed)?;
        if ScratchFolder::clear_abandoned(&scratch_parent).map_err(failed)? {
            // That process may have died between a rename and its sync, and we may report the blob.
            tree.sync_all().map_err(failed)?;
        }
        let scratch = ScratchFolder::start(scratch_parent).map_err(failed)?;
        [tree.root(), &own_folder].into_iter().try_for_each(system::sync_folder).map_err(failed)?;
        let _ = lock.unlock();

        let (drafts, last_generation, last_collection) = Default::default();
        let writer =
            Self { catalog, lock, staged, drafts, scratch, last_generation, last_collection };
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
        let floor =
            last.unwrap_or(0).max(self.last_generation.load(Ordering::Relaxed)).saturating_add(1);
        let next = nanoseconds(SystemTime::now()).max(floor);
        self.last_generation.store(next, Ordering::Relaxed);
        next
    }

    /// The folder for this process's files.
    pub fn scratch(&self) -> &Arc<Dir> {
        &self.scratch.folder
    }

    /// A new, empty file in `folder`, under a short name.
    pub fn create(&self, folder: &Arc<Dir>) -> io::Result<(ScratchFile, File)> {
        let name = self.scratch.counter.fetch_add(1, Ordering::Relaxed).to_string();
        let file = folder.open_with(&name, OpenOptions::new().write(true).create_new(true))?;
        Ok((ScratchFile { folder: folder.clone(), name, is_gone: false }, file.into_std()))
    }
}

/// Without locks, exclusive renames and SQLite's own locking still keep writers apart.
fn wait_for(lock: &File) -> io::Result<()> {
    loop {
        match lock.lock() {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) if system::is_unsupported(&error) || system::has_no_locks(&error) => {
                return Ok(());
            }
            result => return result,
        }
    }
}

/// Whether another handle holds the file's lock. If not, this one now does.
pub(crate) fn is_held_elsewhere(file: &File) -> bool {
    matches!(file.try_lock(), Err(TryLockError::WouldBlock))
}

impl ScratchFolder {
    /// Removes the folders of processes that died, and says if there were any. Needs the store's lock.
    fn clear_abandoned(parent: &Dir) -> io::Result<bool> {
        let mut has_found = false;
        for name in parent.entries()?.flatten().map(|entry| entry.file_name()) {
            let is_abandoned = match parent.open(Path::new(&name).join(LOCK_FILE)) {
                Ok(lock) => lock.into_std().try_lock().is_ok(),
                Err(error) => error.kind() == io::ErrorKind::NotFound,
            };
            if is_abandoned {
                let _ = parent.remove_dir_all(&name);
                has_found = true;
            }
        }
        Ok(has_found)
    }

    /// Needs the store's lock.
    fn start(parent: Dir) -> io::Result<Self> {
        let name = random_name();
        parent.create_dir(&name)?;
        let folder = Arc::new(parent.open_dir(&name)?);
        let lock = open_writable(&folder, LOCK_FILE.as_ref())?;
        wait_for(&lock)?;
        Ok(Self { parent, name, folder, _lock: lock, counter: AtomicU64::new(0) })
    }
}

impl Drop for ScratchFolder {
    fn drop(&mut self) {
        let _ = self.parent.remove_dir_all(&self.name);
    }
}

pub(crate) fn random_name() -> String {
    format!("{:016x}{:08x}", fastrand::u64(..), std::process::id())
}

/// A file that is deleted unless it is moved away.
pub(crate) struct ScratchFile {
    pub folder: Arc<Dir>,
    pub name: String,
    pub is_gone: bool,
}

impl ScratchFile {
    /// A staged file. If its commit fails, it stays for another try.
    pub fn staged(writer: &Writer, name: &str) -> Self {
        Self { folder: writer.staged.clone(), name: name.to_owned(), is_gone: true }
    }
}

impl Drop for ScratchFile {
    fn drop(&mut self) {
        if !self.is_gone {
            let _ = self.folder.remove_file(&self.name);
        }
    }
}
