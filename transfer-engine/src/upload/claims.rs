//! What an import remembers of each blob, so that another run makes no duplicate.

use std::collections::BTreeSet;
use std::path::Path;

use manifest_core::BlobPath;
use manifest_io::Effect;

use crate::api::{Fault, JobError};
use crate::run::{Database, Schema};
use crate::store::backend::ETag;

/// `blobs.id` is the blob's index in the manifest. `etag` is set once the blob is committed.
const TABLES: &str = "
    CREATE TABLE blobs (id INTEGER PRIMARY KEY, name TEXT NOT NULL, replaces, token TEXT, etag TEXT);
    CREATE INDEX by_name ON blobs (name);
    CREATE TABLE chunks (blob, chunk, PRIMARY KEY (blob, chunk)) WITHOUT ROWID";
const SCHEMA: Schema = Schema { version: 1, tables: TABLES, upgrade: None };
/// This is not kept: a number that was tried and never claimed must be free in the next run.
const RENAMES: &str = "CREATE TEMP TABLE renames (name TEXT PRIMARY KEY, next) WITHOUT ROWID";
const IDENTICAL: &str = "CREATE TEMP TABLE identical (name TEXT PRIMARY KEY, number) WITHOUT ROWID";

pub(crate) struct Claims {
    db: Database,
    has_history: bool,
    /// Whether a later run will find what this one records.
    pub(super) is_kept: bool,
}

/// The name that a blob was given, and how far it got.
#[derive(Clone)]
pub(super) struct Claim {
    pub name: BlobPath,
    /// Whether another blob had the name when it was claimed.
    pub replaces: bool,
    pub token: Option<String>,
    pub committed: Option<ETag>,
}

impl Claim {
    pub fn new(name: BlobPath, replaces: bool) -> Self {
        Self { name, replaces, token: None, committed: None }
    }

    pub fn effect(&self, listed: &BlobPath) -> Effect {
        match self {
            _ if self.name != *listed => Effect::Renamed,
            _ if self.replaces => Effect::Overwritten,
            _ => Effect::Created,
        }
    }
}

impl Claims {
    /// With no path, or in a dry run, nothing outlives the process.
    pub fn open(path: Option<&Path>, dry_run: bool) -> Result<Self, JobError> {
        let db = match path {
            None => Database::temporary(TABLES)?,
            Some(path) if dry_run => Database::copy_of(path, &SCHEMA)?,
            Some(path) => Database::open(path, &SCHEMA)?,
        };
        db.limit_log(32 << 20)?;
        db.add_temporary_table(RENAMES)?;
        db.add_temporary_table(IDENTICAL)?;
        let has_history = db.any("SELECT 1 FROM blobs", [])?;
        Ok(Self { db, has_history, is_kept: path.is_some() })
    }

    /// What an earlier run recorded of a blob.
    pub(super) fn earlier(&self, blob: u64, wanted: &BlobPath) -> Result<Option<Claim>, Fault> {
        if self.has_history { self.claim_of(blob, wanted) } else { Ok(None) }
    }

    /// A claim on any name but `wanted` or a rename of it has rotted, and is forgotten.
    pub(super) fn claim_of(&self, blob: u64, wanted: &BlobPath) -> Result<Option<Claim>, Fault> {
        let read = |row: &rusqlite::Row<'_>| {
            let (name, replaces, token, etag): (String, _, _, Option<String>) =
                row.try_into().ok()?;
            let committed = etag.as_deref().map(ETag::new);
            Some(Claim { name: name.parse().ok()?, replaces, token, committed })
        };
        let query = "SELECT name, replaces, token, etag FROM blobs WHERE id = ?";
        match self.db.row(query, [blob], |row| Ok(read(row)))? {
            Some(Some(claim)) if claim.name == *wanted || is_rename_of(&claim.name, wanted) => {
                Ok(Some(claim))
            }
            _ => Ok(None),
        }
    }

    pub(super) fn is_claimed_by_other(&self, blob: u64, name: &BlobPath) -> Result<bool, Fault> {
        self.db.any("SELECT 1 FROM blobs WHERE name = ? AND id != ?", (name.as_str(), blob))
    }

    pub(super) fn claim(&self, blob: u64, claim: &Claim) -> Result<(), Fault> {
        let row = (blob, claim.name.as_str(), claim.replaces, &claim.token);
        self.db.write("INSERT OR REPLACE INTO blobs VALUES (?, ?, ?, ?, NULL)", row)
    }

    pub(super) fn set_committed(&self, blob: u64, etag: &ETag) -> Result<(), Fault> {
        self.db.write("UPDATE blobs SET etag = ? WHERE id = ?", (etag.as_str(), blob))
    }

    /// The first number that renaming `name` has not yet tried.
    pub(super) fn take_number(&self, name: &BlobPath) -> Result<u64, Fault> {
        let name = name.as_str();
        let next = self.db.row("SELECT next FROM renames WHERE name = ?", [name], |r| r.get(0))?;
        let number = next.unwrap_or(2);
        self.db.write("INSERT OR REPLACE INTO renames VALUES (?, ?)", (name, number + 1))?;
        Ok(number)
    }

    /// The number under which this run last found a blob of this name in the store, or else 0.
    pub(super) fn last_identical(&self, name: &BlobPath) -> Result<u64, Fault> {
        let query = "SELECT number FROM identical WHERE name = ?";
        Ok(self.db.row(query, [name.as_str()], |row| row.get(0))?.unwrap_or(0))
    }

    pub(super) fn set_last_identical(&self, name: &BlobPath, number: u64) -> Result<(), Fault> {
        self.db.write("INSERT OR REPLACE INTO identical VALUES (?, ?)", (name.as_str(), number))
    }

    pub(super) fn written_chunks(&self, blob: u64) -> Result<BTreeSet<usize>, Fault> {
        let query = "SELECT chunk FROM chunks WHERE blob = ?";
        Ok(self.db.rows(query, [blob], |row| Ok(row.get(0).ok()))?.into_iter().flatten().collect())
    }

    pub(super) fn add_written_chunk(&self, blob: u64, chunk: usize) -> Result<(), Fault> {
        self.db.write("INSERT OR IGNORE INTO chunks VALUES (?, ?)", (blob, chunk))
    }

    pub(super) fn forget_chunk(&self, blob: u64, chunk: usize) -> Result<(), Fault> {
        self.db.write("DELETE FROM chunks WHERE blob = ? AND chunk = ?", (blob, chunk))
    }

    /// Waits until all that was recorded would survive a kill.
    pub(super) async fn committed(&self) -> Result<(), Fault> {
        self.db.committed().await
    }

    pub fn commit(&self) -> Result<(), Fault> {
        self.db.commit()
    }
}

fn is_rename_of(name: &BlobPath, wanted: &BlobPath) -> bool {
    let mut numbers = name.as_str().split(['(', ')']).filter_map(|text| text.parse().ok());
    numbers.any(|number| wanted.renamed(number).as_ref() == Ok(name))
}
