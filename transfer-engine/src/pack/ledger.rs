//! The job state on a drive: every entry of its manifest, and those that are on their way.
//!
//! Files are written without a sync each, so a record may outlive its data in a power cut. Each
//! record therefore names an epoch, and an epoch is marked durable only after a sync that followed
//! it. Data of any other epoch is hashed again before it is believed.

use std::cell::Cell;
use std::ops::Range;

use manifest_core::{Blob, BlobList, DrivePath, Extent, Md5};
use manifest_io::{read_blob_element, write_blob_element};
use rusqlite::Row;
use rusqlite::types::{FromSql, ToSql};

use super::identity;
use crate::database::{from_json, to_json};
use crate::job::Fault;
use crate::journal::Journal;

/// `entries.record` is the blob's XML, or null until the file is whole. `wanted` is the path that the file should have
/// had, if that was in use. `fate` is set on an entry that a newer one replaces.
pub(super) const SCHEMA: &str = "
    CREATE TABLE facts (name TEXT PRIMARY KEY, value) WITHOUT ROWID;
    CREATE TABLE epochs (id INTEGER PRIMARY KEY, durable);
    CREATE TABLE lists (id INTEGER PRIMARY KEY, list TEXT);
    CREATE TABLE entries (id INTEGER PRIMARY KEY, blob TEXT, file TEXT, folded TEXT, wanted TEXT,
        source, stamp, cost, length, list, epoch, record TEXT, fate);
    CREATE INDEX by_blob ON entries (blob);
    CREATE INDEX by_file ON entries (folded);
    CREATE TABLE parts (entry, start, end, epoch, extents TEXT, PRIMARY KEY (entry, start))";

const SELECT_ENTRIES: &str = "
    SELECT entries.id, file, wanted, source, stamp, cost, length, record, durable, fate
    FROM entries LEFT JOIN epochs ON epochs.id = epoch";

pub(super) struct Ledger {
    pub journal: Journal,
    first_epoch: i64,
    epoch: Cell<i64>,
    last_id: Cell<i64>,
    /// The last id of an earlier run, and the last that a manifest may name.
    last_earlier_id: i64,
    last_published_id: Cell<i64>,
}

/// The place of a blob on a drive.
#[derive(Clone)]
pub(super) struct Slot {
    pub id: i64,
    pub file: DrivePath,
    pub wanted: Option<DrivePath>,
    pub source: i64,
    pub stamp: i64,
    /// The space that it takes.
    pub cost: u64,
    pub length: u64,
}

/// A slot, and how far it has got.
pub(super) struct Entry {
    pub slot: Slot,
    pub record: Option<Blob>,
    pub is_durable: bool,
    pub fate: Option<Disposal>,
}

/// What becomes of the file of an entry that is replaced.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Disposal {
    SetAside = 1,
    Delete = 2,
}

/// A stretch of a file that an earlier run wrote.
pub(super) struct Part {
    pub extents: Vec<Extent>,
    pub is_durable: bool,
}

impl Ledger {
    pub fn new(journal: Journal) -> Result<Self, Fault> {
        let last = |query| Ok::<i64, Fault>(journal.row(query, [], |row| row.get(0))?.unwrap_or(0));
        let published = last("SELECT value FROM facts WHERE name = 'published'")?;
        let last_id = last("SELECT id FROM entries ORDER BY id DESC")?.max(published);
        let epoch = last("SELECT id FROM epochs ORDER BY id DESC")?;
        let ledger = Self {
            journal,
            first_epoch: epoch + 1,
            epoch: Cell::new(epoch),
            last_id: Cell::new(last_id),
            last_earlier_id: last_id,
            last_published_id: Cell::new(published),
        };
        ledger.end_epoch();
        Ok(ledger)
    }

    /// Forgets everything, so that the ledger can be filled again from a manifest.
    pub fn clear(&self) -> Result<(), Fault> {
        let tables = ["facts", "lists", "entries", "parts"];
        tables.iter().try_for_each(|table| self.journal.write(&format!("DELETE FROM {table}"), []))
    }

    pub fn fact<T: FromSql>(&self, name: &str) -> Result<Option<T>, Fault> {
        self.journal.row("SELECT value FROM facts WHERE name = ?", [name], |row| row.get(0))
    }

    pub fn set_fact(&self, name: &str, value: impl ToSql) -> Result<(), Fault> {
        self.journal.write("INSERT OR REPLACE INTO facts VALUES (?, ?)", (name, value))
    }

    /// Whether the manifest with this hash, or the lack of one, is what the ledger last left.
    pub fn describes(&self, manifest: Option<Md5>) -> Result<bool, Fault> {
        let manifest = manifest.map(|hash| hash.to_string());
        Ok(self.fact("manifest")? == manifest
            || (manifest.is_some() && self.fact("next_manifest")? == manifest))
    }

    /// Notes that a manifest with this hash is about to take the old one's place.
    pub fn announce(&self, manifest: Md5) -> Result<(), Fault> {
        self.set_fact("next_manifest", manifest.to_string())?;
        self.set_fact("published", self.last_id.get())
    }

    /// Starts a new epoch, and returns the one that ended.
    pub fn end_epoch(&self) -> i64 {
        let ended = self.epoch.replace(self.epoch.get() + 1);
        // If this fails, so does the commit of every record that names the epoch.
        let _ = self.journal.write("INSERT OR IGNORE INTO epochs VALUES (?, 0)", [ended + 1]);
        ended
    }

    /// Marks this run's epochs up to `last`. The mark of an earlier one may have been lost.
    pub fn mark_durable(&self, last: i64) -> Result<(), Fault> {
        self.journal.write(
            "WITH RECURSIVE run(id) AS (SELECT ?1 UNION ALL SELECT id + 1 FROM run WHERE id < ?2)
             INSERT OR REPLACE INTO epochs SELECT id, 1 FROM run",
            (self.first_epoch, last),
        )
    }

    pub fn next_id(&self) -> i64 {
        self.last_id.update(|id| id + 1);
        self.last_id.get()
    }

    pub fn has_history(&self) -> bool {
        self.last_earlier_id > 0
    }

    pub fn is_published(&self, entry: &Entry) -> bool {
        entry.record.is_some()
            && entry.slot.wanted.is_none()
            && entry.slot.id <= self.last_published_id.get()
    }

    pub fn add_list(&self, key: i64, list: &BlobList) -> Result<(), Fault> {
        self.journal.write("INSERT OR REPLACE INTO lists VALUES (?, ?)", (key, to_json(list)?))
    }

    /// Reserves the slot's path, before its file is created.
    pub fn claim(&self, slot: &Slot, identity: &str) -> Result<(), Fault> {
        self.save(slot, identity, None, None)
    }

    /// Records a blob whose file is whole.
    pub fn record(&self, slot: &Slot, list: i64, blob: &Blob) -> Result<(), Fault> {
        self.save(
            slot,
            &identity(&blob.path, blob.snapshot.as_ref()),
            Some(list),
            Some(write_blob_element(blob)),
        )
    }

    fn save(
        &self,
        slot: &Slot,
        identity: &str,
        list: Option<i64>,
        record: Option<String>,
    ) -> Result<(), Fault> {
        let Slot { id, file, wanted, source, stamp, cost, length } = slot;
        let (file, wanted) = (file.as_str(), wanted.as_ref().map(DrivePath::as_str));
        let (folded, epoch) = (DrivePath::fold(file), self.epoch.get());
        self.journal.write(
            "INSERT INTO entries VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12, NULL)
             ON CONFLICT (id) DO UPDATE
             SET source = ?6, stamp = ?7, cost = ?8, length = ?9, list = ?10, epoch = ?11, record = ?12",
            (id, identity, file, folded, wanted, source, stamp, cost, length, list, epoch, record),
        )
    }

    /// Gives a whole file its final path.
    pub fn settle(&self, id: i64, blob: &Blob) -> Result<(), Fault> {
        let file = blob.file.as_str();
        self.journal.write(
            "UPDATE entries SET file = ?, folded = ?, record = ?, wanted = NULL WHERE id = ?",
            (file, DrivePath::fold(file), write_blob_element(blob), id),
        )
    }

    pub fn retire(&self, id: i64, fate: Disposal) -> Result<(), Fault> {
        self.journal.write("UPDATE entries SET fate = ? WHERE id = ?", (fate as u8, id))
    }

    pub fn remove(&self, id: i64) -> Result<(), Fault> {
        self.journal.write("DELETE FROM entries WHERE id = ?", [id])?;
        self.forget_parts(id)
    }

    pub fn add_part(&self, id: i64, span: &Range<u64>, extents: &[Extent]) -> Result<(), Fault> {
        let row = (id, span.start, span.end, self.epoch.get(), to_json(&extents)?);
        self.journal.write("INSERT OR REPLACE INTO parts VALUES (?, ?, ?, ?, ?)", row)
    }

    pub fn part(&self, id: i64, span: &Range<u64>) -> Result<Option<Part>, Fault> {
        self.journal.row(
            "SELECT extents, durable IS 1 FROM parts LEFT JOIN epochs ON epochs.id = epoch
             WHERE entry = ? AND start = ? AND end = ?",
            (id, span.start, span.end),
            |row| Ok(Part { extents: from_json(row, 0)?, is_durable: row.get(1)? }),
        )
    }

    pub fn forget_parts(&self, id: i64) -> Result<(), Fault> {
        self.journal.write("DELETE FROM parts WHERE entry = ?", [id])
    }

    /// The entries that earlier runs made for this blob.
    pub fn earlier(&self, identity: &str) -> Result<Vec<Entry>, Fault> {
        let query = format!("{SELECT_ENTRIES} WHERE blob = ? AND entries.id <= ? AND fate IS NULL");
        self.journal.rows(&query, (identity, self.last_earlier_id), read_entry)
    }

    /// Visits the entries that meet an SQL condition, in order. `visit` may change them.
    pub fn each(
        &self,
        condition: &str,
        mut visit: impl FnMut(Entry) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let query = format!("{SELECT_ENTRIES} WHERE entries.id > ? AND {condition} ORDER BY 1");
        let mut after = 0;
        while let Some(entry) = self.journal.row(&query, [after], read_entry)? {
            after = entry.slot.id;
            visit(entry)?;
        }
        Ok(())
    }

    /// Visits the whole files that earlier runs left, and that no manifest names yet.
    pub fn each_inherited(
        &self,
        visit: impl FnMut(Entry) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let (first, last) = (self.last_published_id.get() + 1, self.last_earlier_id);
        self.each(
            &format!(
                "entries.id + 0 BETWEEN {first} AND {last} AND durable AND record IS NOT NULL"
            ),
            visit,
        )
    }

    /// The newest entry with an id under `below` whose file no manifest names yet.
    pub fn last_unpublished(&self, below: i64) -> Result<Option<Entry>, Fault> {
        let query =
            format!("{SELECT_ENTRIES} WHERE entries.id > ? AND entries.id < ? ORDER BY 1 DESC");
        self.journal.row(&query, [self.last_published_id.get(), below], read_entry)
    }

    /// Removes the entry with this id, and all later ones.
    pub fn remove_from(&self, id: i64) -> Result<(), Fault> {
        self.journal.write("DELETE FROM entries WHERE id >= ?", [id])?;
        self.journal.write("DELETE FROM parts WHERE entry >= ?", [id])
    }

    /// Notes that the manifest on the drive may now name any entry.
    pub fn note_published(&self) {
        self.last_published_id.set(self.last_id.get());
    }

    /// Visits what belongs in the manifest, in order: each blob's list, element, length and cost.
    pub fn each_finished(
        &self,
        mut visit: impl FnMut(i64, &str, u64, u64) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        self.journal.for_each(
            "SELECT list, record, length, cost FROM entries
             WHERE record IS NOT NULL AND fate IS NULL AND wanted IS NULL
                AND epoch IN (SELECT id FROM epochs WHERE durable) ORDER BY id",
            [],
            |row| visit(row.get(0)?, &row.get::<_, String>(1)?, row.get(2)?, row.get(3)?),
        )
    }

    pub fn list(&self, key: i64) -> Result<BlobList, Fault> {
        let list =
            self.journal.row("SELECT list FROM lists WHERE id = ?", [key], |r| from_json(r, 0))?;
        list.ok_or_else(|| rusqlite::Error::QueryReturnedNoRows.into())
    }

    /// The number of entries, their total length, and the space that they take.
    pub fn totals(&self) -> Result<(u64, u64, u64), Fault> {
        let query = "SELECT count(*), ifnull(sum(length), 0), ifnull(sum(cost), 0) FROM entries
                     WHERE fate IS NULL";
        Ok(self.journal.row(query, [], |row| row.try_into())?.unwrap_or_default())
    }

    /// Whether some entry's file has this path, in any letter case.
    pub fn has_file(&self, path: &str) -> Result<bool, Fault> {
        self.journal.any("SELECT 1 FROM entries WHERE folded = ?", [DrivePath::fold(path)])
    }

    /// Whether some entry's file lies in a folder with this path, in any letter case.
    pub fn has_folder(&self, path: &str) -> Result<bool, Fault> {
        // ']' is the character after the separator.
        let query = r"SELECT 1 FROM entries WHERE folded > ?1 || '\' AND folded < ?1 || ']'";
        self.journal.any(query, [DrivePath::fold(path)])
    }
}

fn damaged(cause: impl std::error::Error + Send + Sync + 'static) -> rusqlite::Error {
    rusqlite::Error::ToSqlConversionFailure(cause.into())
}

fn read_entry(row: &Row<'_>) -> rusqlite::Result<Entry> {
    // The drive is untrusted, so its paths are checked like a manifest's.
    let path = |text: String| DrivePath::new(text).map_err(damaged);
    let slot = Slot {
        id: row.get(0)?,
        file: path(row.get(1)?)?,
        wanted: row.get::<_, Option<String>>(2)?.map(path).transpose()?,
        source: row.get(3)?,
        stamp: row.get(4)?,
        cost: row.get(5)?,
        length: row.get(6)?,
    };
    let record =
        row.get_ref(7)?.as_str_or_null()?.map(read_blob_element).transpose().map_err(damaged)?;
    let is_durable = record.is_some() && row.get::<_, Option<bool>>(8)? == Some(true);
    let fate = |code: u8| {
        if code == Disposal::Delete as u8 { Disposal::Delete } else { Disposal::SetAside }
    };
    Ok(Entry { slot, record, is_durable, fate: row.get::<_, Option<u8>>(9)?.map(fate) })
}
