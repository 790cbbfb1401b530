//! The catalog's account of staged blocks and unfinished uploads.

use std::collections::HashMap;
use std::time::SystemTime;

use manifest_core::limits::MAX_STAGED_BLOCKS;
use manifest_core::{BlobPath, BlockId};
use transfer_engine::backend::{BackendError, ErrorKind, Result};
use transfer_engine::base::disk::{Dir, if_found, open_regular};

use crate::catalog::Catalog;
use crate::error::InStore;
use crate::time::seconds;

const LIFETIME_SECONDS: i64 = 7 * 24 * 3600;

/// A stretch of a staged file, which other blocks may share.
pub(crate) struct StagedBlock {
    pub id: BlockId,
    pub file: String,
    pub start: u64,
    pub length: u64,
}

/// What was last touched before this time, in seconds, has expired.
pub(crate) fn cutoff() -> i64 {
    seconds(SystemTime::now()) - LIFETIME_SECONDS
}

impl Catalog {
    /// The staged blocks of a blob, whose files are in `folder`, unless their week is over.
    pub fn staged_blocks(&self, path: &BlobPath, folder: &Dir) -> Result<Vec<StagedBlock>> {
        let query = "SELECT id, file, start, length FROM staged JOIN stagings USING (path)
                     WHERE path = ? AND touched >= ? ORDER BY id";
        let rows: Vec<(String, String, u64, u64)> =
            self.rows(query, (path.as_str(), cutoff()), |row| row.try_into())?;
        let mut blocks = Vec::new();
        let mut file_exists = HashMap::new();
        for (id, file, start, length) in rows {
            // An upload's row has no block id.
            let Ok(id) = id.parse() else { continue };
            if !file_exists.contains_key(&file) {
                let opened = if_found(open_regular(folder, file.as_ref())).in_store()?;
                file_exists.insert(file.clone(), opened.is_some());
            }
            // A crash can leave the rows of a draft that has become the blob.
            if file_exists[&file] {
                blocks.push(StagedBlock { id, file, start, length });
            }
        }
        Ok(blocks)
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
            unneeded = self.drop_staging(name)?;
            count = 0;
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
