//! Files that are written before they get their place in the store.

use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use manifest_core::Mode;
use transfer_engine::base::disk::{Access, Dir, open_writable};

use crate::attributes::PLAIN_BITS;
use crate::locks::wait_for;
use crate::names::{LOCK_FILE, random_name};

/// This process's own folder under `.drivelift/tmp/`. Its lock shows others that it is in use.
pub(crate) struct ScratchFolder {
    parent: Dir,
    name: String,
    pub folder: Arc<Dir>,
    lock: Option<File>,
    files_made: AtomicU64,
}

impl ScratchFolder {
    /// Removes the folders of processes that died, and says if there were any. Needs the store's lock.
    pub fn clear_abandoned(parent: &Dir) -> io::Result<bool> {
        let mut has_found = false;
        for entry in parent.entries()? {
            let name = entry?.file_name();
            let is_abandoned = match parent.open(Path::new(&name).join(LOCK_FILE), Access::Read) {
                Ok(lock) => lock.try_lock().is_ok(),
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
    pub fn create(parent: Dir) -> io::Result<Self> {
        let name = random_name();
        // What waits here is not yet behind the folders that may keep others from it.
        parent.create_dir_with(name.as_ref(), Mode::PRIVATE_FOLDER.bits())?;
        let folder = Arc::new(parent.open_dir(&name)?);
        let lock = open_writable(&folder, LOCK_FILE.as_ref())?;
        wait_for(&lock)?;
        Ok(Self { parent, name, folder, lock: Some(lock), files_made: AtomicU64::new(0) })
    }

    /// A new, empty file.
    pub fn create_file(&self) -> io::Result<(ScratchFile, File)> {
        self.create_file_in(&self.folder, PLAIN_BITS)
    }

    /// A new, empty file in `folder`, which lies within this one.
    pub fn create_file_in(&self, folder: &Arc<Dir>, bits: u32) -> io::Result<(ScratchFile, File)> {
        let name = self.files_made.fetch_add(1, Ordering::Relaxed).to_string();
        let file = folder.create_file(name.as_ref(), bits)?;
        Ok((ScratchFile { folder: folder.clone(), name, is_kept: false }, file))
    }
}

impl Drop for ScratchFolder {
    fn drop(&mut self) {
        // Windows may keep the name of an open file, and so its folder, until the file is closed.
        self.lock = None;
        let _ = self.parent.remove_dir_all(&self.name);
    }
}

/// A file that is deleted when this is dropped, unless it is kept.
pub(crate) struct ScratchFile {
    pub folder: Arc<Dir>,
    pub name: String,
    pub is_kept: bool,
}

impl ScratchFile {
    /// A staged file. If its commit fails, it stays for another try.
    pub fn staged(folder: &Arc<Dir>, name: &str) -> Self {
        Self { folder: folder.clone(), name: name.to_owned(), is_kept: true }
    }
}

impl Drop for ScratchFile {
    fn drop(&mut self) {
        if !self.is_kept {
            let _ = self.folder.remove_file(&self.name);
        }
    }
}
