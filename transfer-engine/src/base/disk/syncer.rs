//! Makes a tree's writes durable at a checkpoint, rather than one by one.
//!
//! Where one call syncs the whole file system, that is all it takes. Elsewhere each written file
//! stays open until it is synced, since an error in writing it may reach only a handle that was
//! open at the time. Each file is then synced once, however often it was written, and so is each
//! folder above it.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

use super::helpers::if_found;
use super::system;
use super::system::Dir;

const MAX_OPEN_FILES: usize = 32;
const MAX_FOLDERS: usize = 4096;

/// Opens a folder of the tree.
type OpenFolder<'a> = &'a dyn Fn(&Path) -> io::Result<Dir>;

#[derive(Debug)]
pub(super) struct Syncer {
    method: Method,
    has_failed: AtomicBool,
}

#[derive(Debug)]
enum Method {
    /// The handle is opened early, to hear of every later error.
    Whole(File),
    /// It stays locked during a sync, so that no other sync returns before that one has.
    EachFile(Mutex<Unsynced>),
}

#[derive(Debug, Default)]
struct Unsynced {
    files: BTreeMap<PathBuf, File>,
    folders: BTreeSet<PathBuf>,
}

impl Syncer {
    /// `whole` is a handle on a file system that syncs as a whole.
    pub fn new(whole: Option<File>) -> Self {
        let method = match whole {
            Some(handle) => Method::Whole(handle),
            None => Method::EachFile(Mutex::default()),
        };
        Self { method, has_failed: AtomicBool::new(false) }
    }

    pub fn syncs_as_a_whole(&self) -> bool {
        matches!(self.method, Method::Whole(_))
    }

    pub fn add(&self, path: &Path, file: File, open_folder: OpenFolder<'_>) -> io::Result<()> {
        let Method::EachFile(unsynced) = &self.method else { return Ok(()) };
        let mut unsynced = unsynced.lock();
        unsynced.folders.extend(path.ancestors().skip(1).map(Path::to_owned));
        match unsynced.files.get(path) {
            // The older handle hears of every error that this one would.
            Some(older) if system::are_one_file(older, &file) => {}
            _ => {
                // A file that has lost its name may still have another.
                if let Some(replaced) = unsynced.files.insert(path.to_owned(), file) {
                    self.note(system::sync_file(&replaced))?;
                }
            }
        }
        if unsynced.files.len() >= MAX_OPEN_FILES {
            self.note(unsynced.sync_files())?;
        }
        if unsynced.folders.len() >= MAX_FOLDERS {
            self.note(unsynced.sync_folders(open_folder))?;
        }
        Ok(())
    }

    /// Lets go of a file that is about to be deleted, so that its space comes free.
    pub fn forget(&self, path: &Path) {
        if let Method::EachFile(unsynced) = &self.method {
            unsynced.lock().files.remove(path);
        }
    }

    pub fn sync(&self, open_folder: OpenFolder<'_>) -> io::Result<()> {
        match &self.method {
            Method::Whole(handle) => self.note(system::sync_file_system(handle)),
            Method::EachFile(unsynced) => {
                let mut unsynced = unsynced.lock();
                self.note(unsynced.sync_files().and_then(|()| unsynced.sync_folders(open_folder)))
            }
        }
    }

    /// The system reports a lost write once, though it may concern every caller.
    fn note(&self, result: io::Result<()>) -> io::Result<()> {
        if self.has_failed.fetch_or(result.is_err(), Ordering::SeqCst) {
            return Err(io::Error::other("an earlier write to this disk was lost"));
        }
        result
    }
}

impl Unsynced {
    fn sync_files(&mut self) -> io::Result<()> {
        for file in std::mem::take(&mut self.files).values() {
            system::sync_file(file)?;
        }
        Ok(())
    }

    fn sync_folders(&mut self, open_folder: OpenFolder<'_>) -> io::Result<()> {
        for path in std::mem::take(&mut self.folders) {
            if let Some(folder) = if_found(open_folder(&path))? {
                system::sync_folder(&folder)?;
            }
        }
        Ok(())
    }
}
