//! The sums that an interrupted seal had finished, or begun, kept in the staging folder.
//!
//! What is on record here has been checked, and the next run does not read it again. So an entry
//! counts only while its file has the same change time, which no program can set back.
//!
//! The file only grows, and whatever follows a damaged record is dropped. A head start leaves a
//! second one.

use std::io::BufReader;
use std::path::Path;

use manifest_io::HashKind;
use serde::{Deserialize, Serialize};

use super::files::Files;
use super::list_hashes::are_by;
use crate::api::Fault;
use crate::base::records;
use crate::drive::SEAL_STAGING;
use crate::drive::read::Drive;
use crate::drive::write::SealWriter;
use crate::run::Database;

const NAME: &str = "sums-2";
const OF_HEAD_START: &str = "first-sums";
const WRITTEN_AT_ONCE: usize = 1 << 20;

#[derive(Serialize, Deserialize)]
struct Entry {
    path: String,
    version: [u8; 16],
    changed: i64,
    sum: Option<[u8; 32]>,
    on_disk: Option<[u8; 32]>,
    hasher: Option<Vec<u8>>,
    hashes: Option<Vec<u8>>,
}

pub(super) struct Checkpoint {
    name: &'static str,
    length: u64,
    /// The files before this id are on record as finished.
    next_id: i64,
    /// The bytes that were digested since the last save.
    pub unsaved: u64,
    /// Whether any of an interrupted seal's work counts.
    pub is_resumed: bool,
    /// The length of the files that a head start has read from the disk.
    pub read_ahead: u64,
}

impl Checkpoint {
    fn new(name: &'static str) -> Self {
        Self { name, length: 0, next_id: 0, unsaved: 0, is_resumed: false, read_ahead: 0 }
    }

    /// Enters what is on record of files that have not changed since.
    pub fn load(drive: &Drive, files: &Files, kinds: &[HashKind]) -> Result<Self, Fault> {
        let mut checkpoint = Self::new(NAME);
        checkpoint.enter(drive, files, kinds)?;
        let query = "SELECT 1 FROM files WHERE sum IS NOT NULL OR hasher IS NOT NULL";
        checkpoint.is_resumed = checkpoint.length > 0 && files.table.any(query, [])?;
        let mut first = Self::new(OF_HEAD_START);
        first.enter(drive, files, kinds)?;
        if first.length > 0 {
            let query = "SELECT coalesce(sum(length), 0) FROM files WHERE sum IS NOT NULL";
            checkpoint.read_ahead = files.table.row(query, [], |row| row.get(0))?.unwrap_or(0);
        }
        Ok(checkpoint)
    }

    fn enter(&mut self, drive: &Drive, files: &Files, kinds: &[HashKind]) -> Result<(), Fault> {
        let Ok(file) = drive.files.file(Path::new(SEAL_STAGING).join(self.name)) else {
            return Ok(());
        };
        let mut input = BufReader::new(file);
        while let Ok((entry, length)) = records::read::<Entry>(&mut input) {
            let hashes = entry.hashes.filter(|hashes| are_by(hashes, kinds));
            files.table.write(
                "UPDATE files SET sum = ?, on_disk = ?, hasher = ?, hashes = ?
                 WHERE path = ? AND version = ? AND changed = ?",
                (
                    entry.sum,
                    entry.on_disk,
                    entry.hasher,
                    hashes,
                    entry.path,
                    entry.version,
                    entry.changed,
                ),
            )?;
            self.length += length;
        }
        Ok(())
    }

    /// Records what a head start has found, from a table like that of [`Files`].
    pub fn save_head_start(writer: &SealWriter, table: &Database) -> Result<(), Fault> {
        let query = "SELECT path, version, changed, sum, NULL, NULL, NULL FROM files
            WHERE id BETWEEN ? AND ? AND sum IS NOT NULL";
        Self::new(OF_HEAD_START).save_rows(writer, table, query, i64::MAX)
    }

    /// Records the files up to the one with this id, which may be unfinished.
    pub fn save(&mut self, writer: &SealWriter, files: &Files, last_id: i64) -> Result<(), Fault> {
        let query = "SELECT path, version, changed, sum, on_disk, hasher, iif(was_known, NULL, hashes) FROM files
            WHERE id BETWEEN ? AND ? AND path IS NOT NULL";
        self.save_rows(writer, &files.table, query, last_id)
    }

    fn save_rows(
        &mut self,
        writer: &SealWriter,
        table: &Database,
        query: &str,
        last_id: i64,
    ) -> Result<(), Fault> {
        let mut bytes = Vec::new();
        table.for_each(query, (self.next_id, last_id), |row| {
            let (path, version, changed, sum, on_disk, hasher, hashes) = row.try_into()?;
            let entry = Entry { path, version, changed, sum, on_disk, hasher, hashes };
            records::write(&mut bytes, &entry).map_err(Fault::temporary)?;
            if bytes.len() >= WRITTEN_AT_ONCE { self.append(writer, &mut bytes) } else { Ok(()) }
        })?;
        self.next_id = last_id;
        self.unsaved = 0;
        self.append(writer, &mut bytes)
    }

    fn append(&mut self, writer: &SealWriter, bytes: &mut Vec<u8>) -> Result<(), Fault> {
        writer.extend(self.name, self.length, bytes)?;
        self.length += bytes.len() as u64;
        bytes.clear();
        Ok(())
    }
}
