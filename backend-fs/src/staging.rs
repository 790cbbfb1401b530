//! The catalog's account of staged blocks and unfinished uploads, and their collection.

use std::sync::atomic::Ordering;
use std::time::{Duration, SystemTime};

use cap_std::fs::Dir;
use manifest_core::limits::MAX_STAGED_BLOCKS;
use manifest_core::{BlobPath, BlockId};
use transfer_engine::backend::{BackendError, ErrorKind, Result};

use crate::catalog::{Catalog, nanoseconds};
use crate::writer::{Writer, is_held_elsewhere};

pub(crate) const STAGED_FOLDER: &str = "staged";
const LIFETIME: Duration = Duration::from_secs(7 * 24 * 3600);
const COLLECT_EVERY: i64 = 3600;

/// A stretch of a staged file, which other blocks may share.
pub(crate) struct StagedBlock {
    pub id: BlockId,
    pub file: String,
    pub start: u64,
    pub length: u64,
}

fn seconds(time: SystemTime) -> i64 {
    nanoseconds(time) / 1_000_000_000
}

fn cutoff() -> i64 {
    seconds(SystemTime::now()) - LIFETIME.as_secs() as i64
}

impl Catalog {
    /// The staged blocks of a blob, whose files are in `folder`, unless their week is over.
    pub fn staged_blocks(&self, path: &BlobPath, folder: &Dir) -> Result<Vec<StagedBlock>> {
        let query = "SELECT id, file, start, length FROM staged JOIN stagings USING (path)
                     WHERE path = ? AND touched >= ? ORDER BY id";
        let rows = self.rows(query, (path.as_str(), cutoff()), |row| row.try_into())?;
        // An upload's row has no block id.
        let block = |(id, file, start, length): (String, _, _, _)| {
            Some(StagedBlock { id: id.parse().ok()?, file, start, length })
        };
        // A crash can leave the rows of a draft that has become the blob.
        let is_there = |block: &StagedBlock| folder.try_exists(&block.file).unwrap_or(true);
        Ok(rows.into_iter().filter_map(block).filter(is_there).collect())
    }

    /// Enters a block, and returns the files of the blocks that it did away with.
    pub fn add_block(
        &self,
        path: &BlobPath,
        block: &StagedBlock,
        folder: &Dir,
    ) -> Result<Vec<String>> {
        let (name, id) = (path.as_str(), block.id.as_str());
        let query = "SELECT blocks, id_length, touched FROM stagings WHERE path = ?";
        let (mut count, id_length, touched) =
            self.row(query, [name], |row| row.try_into())?.unwrap_or((0, 0, i64::MAX));
        let mut unneeded = Vec::new();
        if touched < cutoff() {
            (unneeded, count) = (self.drop_staging(name)?, 0);
        }
        if count > 0
            && id_length != block.id.byte_length()
            && !self.staged_blocks(path, folder)?.is_empty()
        {
            let message = format!(
                "the blob's staged blocks have ids of {id_length} bytes, and all must be alike"
            );
            return Err(BackendError::new(ErrorKind::BlockIdLength, message));
        }
        match self.row("SELECT file FROM staged WHERE path = ? AND id = ?", (name, id), |row| {
            row.get(0)
        })? {
            Some(replaced) => unneeded.push(replaced),
            None if count < MAX_STAGED_BLOCKS => count += 1,
            None => {
                let message = format!("a blob may have at most {MAX_STAGED_BLOCKS} staged blocks");
                return Err(BackendError::new(ErrorKind::TooManyBlocks, message));
            }
        }
        self.write(
            "INSERT OR REPLACE INTO staged VALUES (?, ?, ?, ?, ?)",
            (name, id, &block.file, block.start, block.length),
        )?;
        let row = (name, count, block.id.byte_length(), seconds(SystemTime::now()));
        self.write("INSERT OR REPLACE INTO stagings VALUES (?, ?, ?, ?)", row)?;
        Ok(unneeded)
    }

    /// Enters the file of an upload, so that it goes when the blob's staged blocks do.
    pub fn add_upload(&self, path: &BlobPath, file: &str) -> Result<()> {
        self.write(
            "INSERT OR REPLACE INTO staged VALUES (?1, '#' || ?2, ?2, 0, 0)",
            (path.as_str(), file),
        )?;
        let touch =
            "INSERT INTO stagings VALUES (?1, 0, 0, ?2) ON CONFLICT DO UPDATE SET touched = ?2";
        self.write(touch, (path.as_str(), seconds(SystemTime::now()))).map(drop)
    }

    /// Whether anything is staged for this blob or, with `None`, for any.
    pub fn has_staging(&self, path: Option<&BlobPath>) -> Result<bool> {
        let found = match path {
            Some(path) => {
                self.row("SELECT 1 FROM stagings WHERE path = ?", [path.as_str()], |_| Ok(()))
            }
            None => self.row("SELECT 1 FROM stagings", [], |_| Ok(())),
        };
        Ok(found?.is_some())
    }

    /// Forgets all that is staged for a blob, and returns its files.
    pub fn drop_staging(&self, path: &str) -> Result<Vec<String>> {
        self.write("DELETE FROM stagings WHERE path = ?", [path])?;
        self.rows("DELETE FROM staged WHERE path = ? RETURNING file", [path], |row| row.get(0))
    }
}

impl Writer {
    /// Deletes staged files, but not that of an upload under way, whose writer may yet commit it.
    pub fn remove_staged(&self, files: impl IntoIterator<Item = String>) {
        for name in files {
            if self.staged.open(&name).is_ok_and(|file| !is_held_elsewhere(&file.into_std())) {
                let _ = self.staged.remove_file(name);
            }
        }
    }

    /// Deletes those of the files that no row names. Needs the lock.
    pub fn remove_unnamed(&self, catalog: &Catalog, files: impl IntoIterator<Item = String>) {
        let row =
            |name: &String| catalog.row("SELECT 1 FROM staged WHERE file = ?", [name], |_| Ok(()));
        self.remove_staged(files.into_iter().filter(|name| matches!(row(name), Ok(None))));
    }

    /// Frees what has been idle for a week, at most once an hour. Needs the lock.
    pub fn collect_expired(&self, catalog: &Catalog) -> Result<()> {
        let now = seconds(SystemTime::now());
        if now - self.last_collection.load(Ordering::Relaxed) < COLLECT_EVERY {
            return Ok(());
        }
        self.last_collection.store(now, Ordering::Relaxed);
        let idle: Vec<String> =
            catalog.rows("SELECT path FROM stagings WHERE touched < ?", [cutoff()], |row| {
                row.get(0)
            })?;
        for path in idle {
            self.remove_staged(catalog.transaction(|| catalog.drop_staging(&path))?);
        }
        // A crash can leave a file that no row names.
        for entry in self.staged.entries().into_iter().flatten().flatten() {
            let modified = entry.metadata().and_then(|found| found.modified());
            if modified.is_ok_and(|time| seconds(time.into_std()) < cutoff()) {
                self.remove_unnamed(catalog, [entry.file_name().to_string_lossy().into_owned()]);
            }
        }
        Ok(())
    }
}
