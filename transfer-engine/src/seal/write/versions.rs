//! The version of each file that the last seal read back, kept with the drive's job state.
//!
//! It lets a later sitting keep the sums of the files that it has not touched. It is only a cache:
//! if it is lost or rotten, files are read again. The file holds the hash of the `SHA256SUMS` that
//! it goes with, and then a hash of each path with that file's version.

use std::io::{self, BufReader, Read, Write};

use manifest_io::companions::Sha256;

use super::files::Files;
use crate::api::Fault;
use crate::drive::SEAL_VERSIONS;
use crate::drive::read::Drive;
use crate::drive::write::SealWriter;
use crate::run::Database;

const STAGED: &str = "versions";
const TABLE: &str = "CREATE TABLE versions (key BLOB PRIMARY KEY, version BLOB) WITHOUT ROWID";
/// What each file takes.
pub(super) const ENTRY_LENGTH: u64 = 32;

pub(super) struct SealedVersions {
    /// `None` if the drive has no such record.
    pub sums: Option<Sha256>,
    table: Database,
}

pub(super) fn key_of(path: &str) -> [u8; 16] {
    Sha256::of(path.as_bytes()).half()
}

impl SealedVersions {
    pub fn load(drive: &Drive) -> Result<Self, Fault> {
        let mut versions = Self { sums: None, table: Database::temporary(TABLE)? };
        let Ok(file) = drive.files.file(SEAL_VERSIONS) else {
            return Ok(versions);
        };
        let mut input = BufReader::new(file);
        let mut entry = [0; ENTRY_LENGTH as usize];
        if input.read_exact(&mut entry).is_ok() {
            versions.sums = Some(Sha256(entry));
        }
        // No entry is all zeros, and a hole could be of any length.
        while input.read_exact(&mut entry).is_ok() && entry != [0; _] {
            versions
                .table
                .write("INSERT OR IGNORE INTO versions VALUES (?, ?)", entry.split_at(16))?;
        }
        Ok(versions)
    }

    pub fn of(&self, path: &str) -> Result<Option<[u8; 16]>, Fault> {
        let query = "SELECT version FROM versions WHERE key = ?";
        self.table.row(query, [key_of(path)], |row| row.get(0))
    }

    /// Writes the record again, with only the files whose keys stay.
    pub fn retain(
        &self,
        writer: &SealWriter,
        stays: impl Fn([u8; 16]) -> Result<bool, Fault>,
    ) -> Result<(), Fault> {
        let Some(sums) = self.sums else { return Ok(()) };
        save(writer, sums, |add| {
            self.table.for_each("SELECT key, version FROM versions", [], |row| {
                let (key, version) = row.try_into()?;
                if stays(key)? { add(key, version) } else { Ok(()) }
            })
        })
    }

    /// Records the files of a seal that has just been made.
    pub fn record(writer: &SealWriter, sums: Sha256, files: &Files) -> Result<(), Fault> {
        save(writer, sums, |add| {
            let query = "SELECT path, version FROM files WHERE path IS NOT NULL";
            files.table.for_each(query, [], |row| {
                let (path, version): (String, _) = row.try_into()?;
                add(key_of(&path), version)
            })
        })
    }
}

type AddEntry<'a> = &'a mut dyn FnMut([u8; 16], [u8; 16]) -> Result<(), Fault>;

/// A drive that has no room for the record goes without.
fn save(
    writer: &SealWriter,
    sums: Sha256,
    entries: impl FnOnce(AddEntry<'_>) -> Result<(), Fault>,
) -> Result<(), Fault> {
    let mut bytes = tempfile::spooled_tempfile(1 << 20);
    let mut output = io::BufWriter::new(&mut bytes);
    entries(&mut |key, version| {
        output.write_all([key, version].as_flattened()).map_err(Fault::temporary)
    })?;
    output.flush().map_err(Fault::temporary)?;
    drop(output);

    writer.remove(SEAL_VERSIONS)?;
    let staged = writer.stage(STAGED, |output| {
        output.write_all(&sums.0)?;
        io::Seek::rewind(&mut bytes)?;
        io::copy(&mut bytes, output).map(drop)
    });
    match staged {
        Err(fault) if fault.is_full() => Ok(()),
        staged => staged.and_then(|()| writer.publish(STAGED, SEAL_VERSIONS)),
    }
}
