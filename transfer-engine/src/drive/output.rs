//! A file on a drive that the workers write.

use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::sync::{Arc, PoisonError, RwLock};
use std::time::SystemTime;

use crate::disk::{Cursor, Tree, open_writable, system};
use crate::job::Fault;
use crate::pipeline::Piece;

/// From this length on, a write is sent to the disk at once rather than at the next sync.
const LONG_WRITE: usize = 1 << 20;

/// What is written is durable after the tree's next [`Tree::sync_all`].
pub(crate) struct OutputFile {
    tree: Arc<Tree>,
    path: PathBuf,
    /// A write that was given up may still be on a worker. It must not land in a later file.
    is_removed: RwLock<bool>,
}

impl OutputFile {
    pub fn new(tree: &Arc<Tree>, path: PathBuf) -> Arc<Self> {
        Arc::new(Self { tree: tree.clone(), path, is_removed: RwLock::new(false) })
    }

    /// Writes each piece at its offset, and creates the file even if there are none.
    pub fn write<'a>(
        &self,
        cursor: &mut Cursor,
        mut pieces: impl Iterator<Item = &'a Piece>,
    ) -> Result<(), Fault> {
        self.change(cursor, |file| {
            pieces.try_for_each(|Piece { offset, data, .. }| {
                system::write_at(file, *offset, data)?;
                if data.len() >= LONG_WRITE {
                    system::start_writeback(file, offset + data.len() as u64);
                }
                Ok(())
            })
        })
    }

    /// Makes the file exactly these bytes.
    pub fn replace(&self, cursor: &mut Cursor, bytes: &[u8]) -> Result<(), Fault> {
        self.change(cursor, |file| {
            system::write_at(file, 0, bytes)?;
            file.set_len(bytes.len() as u64)
        })
    }

    /// Sets the length, and then the modification time.
    pub fn finish(
        &self,
        cursor: &mut Cursor,
        length: u64,
        modified: Option<SystemTime>,
    ) -> Result<(), Fault> {
        self.change(cursor, |file| {
            file.set_len(length)?;
            // A file system that keeps no times still holds the data, and the metadata has the time.
            let _ = modified.map(|time| file.set_modified(time));
            Ok(())
        })
    }

    pub fn remove(&self) {
        *self.is_removed.write().unwrap_or_else(PoisonError::into_inner) = true;
        if let Ok((folder, name)) = Cursor::default().parent(&self.tree, &self.path) {
            let _ = folder.remove_file(name);
        }
    }

    fn change(
        &self,
        cursor: &mut Cursor,
        change: impl FnOnce(&File) -> io::Result<()>,
    ) -> Result<(), Fault> {
        let is_removed = self.is_removed.read().unwrap_or_else(PoisonError::into_inner);
        if *is_removed {
            return Ok(());
        }
        let changed = cursor.create_parent(&self.tree, &self.path).and_then(|(folder, name)| {
            let file = open_writable(folder, name)?;
            change(&file)?;
            if !self.tree.syncs_as_a_whole() {
                file.sync_all()?;
                system::sync_folder(folder)?;
            }
            Ok(())
        });
        changed.map_err(|error| Fault::writing(&self.tree.path().join(&self.path), &error))
    }
}
