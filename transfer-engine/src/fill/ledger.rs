//! The job state on a drive: every entry of its manifest, and those that are on their way.
//!
//! It is a cache. The manifest says what is listed, and the ledger adds what spares work: which
//! version of its source each file holds, and how far each copy has got. Every row is checked when
//! the ledger opens, and one that fails is dropped.
//!
//! Files are written without a sync each, so a row may outlive its data in a power cut. Each row
//! therefore names an epoch, and an epoch is marked durable only after a sync that followed it.
//! Unlisted data of any other epoch is hashed again before it is believed.

use std::cell::Cell;
use std::ops::Range;
use std::time::SystemTime;

use manifest_core::{Blob, DrivePath, Extent};
use rusqlite::Row;

use super::entry::{Entry, EntryState};
use super::record::CopiedPart;
use crate::api::Fault;
use crate::base::disk::nanoseconds;
use crate::run::Database;
use crate::run::client::identity;

/// `blob`, `file` and `retired` repeat a part of the record, so that rows can be found by them.
pub(super) const TABLES: &str = "
    CREATE TABLE entries (id INTEGER PRIMARY KEY, blob TEXT, file TEXT, retired, record BLOB);
    CREATE INDEX by_blob ON entries (blob);
    CREATE INDEX by_file ON entries (file);
    CREATE TABLE parts (entry, start, record BLOB, PRIMARY KEY (entry, start));
    CREATE TABLE durable_epochs (id INTEGER PRIMARY KEY)";
/// What this run's entries replace, here or on another drive. The next run decides afresh.
const REPLACEMENTS: &str =
    "CREATE TEMP TABLE replacements (new, old_drive, old, PRIMARY KEY (new, old_drive, old))";
/// The entries that this run was asked to remove.
const REMOVALS: &str = "CREATE TEMP TABLE removals (id INTEGER PRIMARY KEY)";

pub(super) const SAVE_ENTRY: &str = "
    INSERT INTO entries VALUES (?1, ?2, ?3, ?4, ?5)
    ON CONFLICT (id) DO UPDATE SET retired = ?4, record = ?5";
pub(super) const SAVE_PART: &str = "INSERT OR REPLACE INTO parts VALUES (?, ?, ?)";

/// An epoch that is never marked.
pub(super) const NEVER_DURABLE: i64 = 0;
/// An [`Entry::hashed_at`] before every file's time.
pub(super) const TIME_UNKNOWN: i64 = i64::MIN;
/// Numbers from a drive must leave room to count on.
const MAX_NUMBER: i64 = 1 << 62;

pub(super) struct Ledger {
    pub db: Database,
    /// Entries up to this id are those of earlier runs.
    pub last_earlier_id: i64,
    /// Whether the next manifest, or what lies beside it, would differ from the current one.
    pub has_changes: Cell<bool>,
    /// Whether any listed entry may be waiting to move to its plain path.
    pub has_marked_files: Cell<bool>,
    first_epoch: i64,
    epoch: Cell<i64>,
    last_id: Cell<i64>,
}

/// A note that one entry makes another obsolete.
pub(super) struct Replacement {
    pub new: i64,
    /// The index of the old entry's drive in the set.
    pub old_drive: usize,
    pub old: i64,
}

impl Ledger {
    pub fn open(db: Database) -> Result<Self, Fault> {
        db.add_temporary_table(REPLACEMENTS)?;
        db.add_temporary_table(REMOVALS)?;
        let (mut last_id, mut has_marked_files) = (0, false);
        let mut last_epoch = NEVER_DURABLE;
        // SQLite lets a scan delete the row that it is on.
        db.for_each("SELECT record, id, blob, file, retired FROM entries", [], |row| {
            match checked_entry(row) {
                Some(entry) => {
                    last_id = last_id.max(entry.id);
                    has_marked_files |= entry.wanted.is_some();
                    last_epoch = last_epoch.max(entry.epoch);
                    Ok(())
                }
                None => db.write("DELETE FROM entries WHERE id = ?", [row.get::<_, i64>(1)?]),
            }
        })?;
        db.for_each("SELECT record, rowid FROM parts", [], |row| {
            let part = record_in(row).and_then(CopiedPart::decode);
            match part {
                Some(part)
                    if part.epoch < MAX_NUMBER
                        && db.any("SELECT 1 FROM entries WHERE id = ?", [part.entry])? =>
                {
                    last_epoch = last_epoch.max(part.epoch);
                    Ok(())
                }
                _ => db.write("DELETE FROM parts WHERE rowid = ?", [row.get::<_, i64>(1)?]),
            }
        })?;
        // A mark that nothing uses must not vouch for what this run has yet to write.
        let stale_marks = "FROM durable_epochs WHERE id NOT BETWEEN 1 AND ?";
        if db.any(&format!("SELECT 1 {stale_marks}"), [last_epoch])? {
            db.write(&format!("DELETE {stale_marks}"), [last_epoch])?;
        }
        db.commit()?;
        let first_epoch = last_epoch + 1;
        Ok(Self {
            db,
            last_earlier_id: last_id,
            has_changes: Cell::new(false),
            has_marked_files: Cell::new(has_marked_files),
            first_epoch,
            epoch: Cell::new(first_epoch),
            last_id: Cell::new(last_id),
        })
    }

    pub fn epoch(&self) -> i64 {
        self.epoch.get()
    }

    /// Starts a new epoch, and returns the one that ended.
    pub fn end_epoch(&self) -> i64 {
        self.epoch.replace(self.epoch.get() + 1)
    }

    /// Marks this run's epochs up to `last`. The mark of an earlier one may have been lost.
    pub fn mark_durable(&self, last: i64) -> Result<(), Fault> {
        self.db.write(
            "WITH RECURSIVE run(id) AS (SELECT ?1 UNION ALL SELECT id + 1 FROM run WHERE id < ?2)
             INSERT OR IGNORE INTO durable_epochs SELECT id FROM run",
            (self.first_epoch, last),
        )
    }

    pub fn is_durable(&self, epoch: i64) -> Result<bool, Fault> {
        self.db.any("SELECT 1 FROM durable_epochs WHERE id = ?", [epoch])
    }

    pub fn last_id(&self) -> i64 {
        self.last_id.get()
    }

    pub fn next_id(&self) -> i64 {
        self.last_id.update(|id| id + 1);
        self.last_id.get()
    }

    /// Adds or updates an entry. To give one another path, remove it first.
    pub fn save(&self, entry: &Entry) -> Result<(), Fault> {
        self.db.write(SAVE_ENTRY, row_of(entry)?)
    }

    /// Enters a file that has just been hashed for the next manifest.
    pub fn list(&self, entry: &mut Entry) -> Result<(), Fault> {
        entry.state = EntryState::Listed;
        entry.epoch = self.epoch();
        entry.hashed_at = nanoseconds(SystemTime::now());
        self.has_changes.set(true);
        if entry.wanted.is_some() {
            self.has_marked_files.set(true);
        }
        self.save(entry)
    }

    /// Marks an entry as one that no further manifest names.
    pub fn retire(&self, mut entry: Entry) -> Result<(), Fault> {
        if entry.state == EntryState::Listed {
            self.has_changes.set(true);
        }
        entry.retire();
        self.save(&entry)
    }

    pub fn has_history(&self) -> bool {
        self.last_earlier_id > 0
    }

    /// Whether it has a file or a folder with this path.
    pub fn is_reserved(&self, path: &DrivePath) -> Result<bool, Fault> {
        Ok(self.has_file(path.as_str())? || self.has_folder(path.as_str())?)
    }

    /// The entries whose file has exactly this path, which has `/` between its segments.
    pub fn entries_at(&self, path: &str) -> Result<Vec<Entry>, Fault> {
        let Ok(file) = DrivePath::new(path) else { return Ok(Vec::new()) };
        let mut entries = self.of_file(&file)?;
        entries.retain(|entry| entry.blob.file == file);
        Ok(entries)
    }

    pub fn has_removal(&self, entries: Vec<Entry>) -> Result<bool, Fault> {
        for entry in entries {
            if self.is_removal(entry.id)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub fn remove(&self, id: i64) -> Result<(), Fault> {
        self.db.write("DELETE FROM entries WHERE id = ?", [id])?;
        self.forget_parts(id)
    }

    pub fn get(&self, id: i64) -> Result<Option<Entry>, Fault> {
        self.db.row("SELECT record FROM entries WHERE id = ?", [id], read_entry)
    }

    /// The entries in order. The ledger may change between two of them.
    pub fn entries(&self) -> impl Iterator<Item = Result<Entry, Fault>> {
        self.walk("SELECT record FROM entries WHERE id > ? ORDER BY id")
    }

    pub fn retired(&self) -> impl Iterator<Item = Result<Entry, Fault>> {
        self.walk("SELECT record FROM entries WHERE id > ? AND retired ORDER BY id")
    }

    fn walk(&self, query: &'static str) -> impl Iterator<Item = Result<Entry, Fault>> {
        let mut after = 0;
        std::iter::from_fn(move || {
            let entry = self.db.row(query, [after], read_entry).transpose()?;
            Some(entry.inspect(|entry| after = entry.id))
        })
    }

    pub fn last_before(&self, id: i64) -> Result<Option<Entry>, Fault> {
        self.db.row("SELECT record FROM entries WHERE id < ? ORDER BY id DESC", [id], read_entry)
    }

    /// Visits every entry in order. `visit` must not change the ledger.
    pub fn each(&self, mut visit: impl FnMut(Entry) -> Result<(), Fault>) -> Result<(), Fault> {
        self.db
            .for_each("SELECT record FROM entries ORDER BY id", [], |row| visit(read_entry(row)?))
    }

    /// The entries of the blob with this [`identity`].
    pub fn of_blob(&self, identity: &str) -> Result<Vec<Entry>, Fault> {
        self.db.rows("SELECT record FROM entries WHERE blob = ?", [identity], read_entry)
    }

    /// The first few of those whose ids are above `id`.
    pub fn of_blob_after(&self, identity: &str, id: i64, few: usize) -> Result<Vec<Entry>, Fault> {
        let query = "SELECT record FROM entries WHERE blob = ? AND id > ? ORDER BY id LIMIT ?";
        self.db.rows(query, (identity, id, few), read_entry)
    }

    /// Whether some blob's path starts with this folder.
    pub fn has_blob_under(&self, folder: &str) -> Result<bool, Fault> {
        // '0' is the character after the slash.
        let query = "SELECT 1 FROM entries WHERE blob > ?1 || '/' AND blob < ?1 || '0'";
        self.db.any(query, [folder])
    }

    /// Like [`Ledger::has_blob_under`], for the blobs that are not retired.
    pub fn keeps_blob_under(&self, folder: &str) -> Result<bool, Fault> {
        let query =
            "SELECT 1 FROM entries WHERE blob > ?1 || '/' AND blob < ?1 || '0' AND NOT retired";
        self.db.any(query, [folder])
    }

    /// The entries whose file has this path, in any letter case.
    pub fn of_file(&self, path: &DrivePath) -> Result<Vec<Entry>, Fault> {
        let folded = DrivePath::fold(path.as_str());
        self.db.rows("SELECT record FROM entries WHERE file = ?", [folded], read_entry)
    }

    pub fn has_retired(&self, blob: &Blob) -> Result<bool, Fault> {
        let query = "SELECT record FROM entries WHERE file = ? AND retired";
        let retired = self.db.rows(query, [DrivePath::fold(blob.file.as_str())], read_entry)?;
        Ok(retired.iter().any(|entry| entry.blob == *blob))
    }

    /// Whether some entry's file has this path, in any letter case.
    pub fn has_file(&self, path: &str) -> Result<bool, Fault> {
        self.db.any("SELECT 1 FROM entries WHERE file = ?", [DrivePath::fold(path)])
    }

    /// Whether some entry's file lies in a folder with this path, in any letter case.
    pub fn has_folder(&self, path: &str) -> Result<bool, Fault> {
        // ']' is the character after the separator.
        let query = r"SELECT 1 FROM entries WHERE file > ?1 || '\' AND file < ?1 || ']'";
        self.db.any(query, [DrivePath::fold(path)])
    }

    pub fn add_part(
        &self,
        entry: i64,
        span: Range<u64>,
        extents: Vec<Extent>,
    ) -> Result<(), Fault> {
        let part = CopiedPart { entry, span, epoch: self.epoch(), extents };
        self.db.write(SAVE_PART, (entry, part.span.start, part.encode()?))
    }

    pub fn part(&self, entry: i64, span: &Range<u64>) -> Result<Option<CopiedPart>, Fault> {
        let query = "SELECT record FROM parts WHERE entry = ? AND start = ?";
        match self.db.row(query, (entry, span.start), read_part)? {
            Some(Some(part)) if part.entry == entry && part.span == *span => Ok(Some(part)),
            _ => Ok(None),
        }
    }

    /// The extents of all the parts that are on record.
    pub fn copied_extents(&self, entry: i64) -> Result<Vec<Extent>, Fault> {
        let query = "SELECT record FROM parts WHERE entry = ? ORDER BY start";
        let parts = self.db.rows(query, [entry], read_part)?;
        Ok(parts.into_iter().flatten().flat_map(|part| part.extents).collect())
    }

    pub fn has_parts(&self, entry: i64) -> Result<bool, Fault> {
        self.db.any("SELECT 1 FROM parts WHERE entry = ?", [entry])
    }

    pub fn forget_parts(&self, entry: i64) -> Result<(), Fault> {
        self.db.write("DELETE FROM parts WHERE entry = ?", [entry])
    }

    pub fn add_replacement(
        &self,
        Replacement { new, old_drive, old }: Replacement,
    ) -> Result<(), Fault> {
        self.db.write("INSERT OR IGNORE INTO replacements VALUES (?, ?, ?)", (new, old_drive, old))
    }

    pub fn add_removal(&self, id: i64) -> Result<(), Fault> {
        self.db.write("INSERT OR IGNORE INTO removals VALUES (?)", [id])
    }

    pub fn is_removal(&self, id: i64) -> Result<bool, Fault> {
        self.db.any("SELECT 1 FROM removals WHERE id = ?", [id])
    }

    pub fn replaces_any(&self, id: i64) -> Result<bool, Fault> {
        self.db.any("SELECT 1 FROM replacements WHERE new = ?", [id])
    }

    /// Visits the ids of the entries on `old_drive` that this ledger's entries replace.
    pub fn each_replaced(
        &self,
        old_drive: usize,
        mut visit: impl FnMut(i64) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let query =
            "SELECT rowid, old FROM replacements WHERE rowid > ? AND old_drive = ? ORDER BY rowid";
        let mut after = 0;
        while let Some((rowid, old)) =
            self.db.row(query, (after, old_drive), |row| <(i64, i64)>::try_from(row))?
        {
            after = rowid;
            visit(old)?;
        }
        Ok(())
    }
}

/// The values for [`SAVE_ENTRY`].
pub(super) fn row_of(entry: &Entry) -> rusqlite::Result<(i64, String, String, bool, Vec<u8>)> {
    let blob = &entry.blob;
    let name = identity(&blob.path, blob.snapshot.as_ref());
    Ok((entry.id, name, DrivePath::fold(blob.file.as_str()), entry.is_retired(), entry.encode()?))
}

fn record_in<'a>(row: &'a Row<'_>) -> Option<&'a [u8]> {
    row.get_ref(0).ok()?.as_blob().ok()
}

/// The entry in a whole row, if the record is sound and the other columns agree with it.
fn checked_entry(row: &Row<'_>) -> Option<Entry> {
    let entry = Entry::decode(record_in(row)?)?;
    let blob = &entry.blob;
    let is_sound = (1..MAX_NUMBER).contains(&entry.id)
        && entry.epoch < MAX_NUMBER
        && row.get(1) == Ok(entry.id)
        && row.get(2) == Ok(identity(&blob.path, blob.snapshot.as_ref()))
        && row.get(3) == Ok(DrivePath::fold(blob.file.as_str()))
        && row.get(4) == Ok(i64::from(entry.is_retired()));
    if is_sound { Some(entry) } else { None }
}

/// Fails if the row has rotted since the ledger was opened.
fn read_entry(row: &Row<'_>) -> rusqlite::Result<Entry> {
    record_in(row).and_then(Entry::decode).ok_or_else(|| {
        let cause = "a record is damaged".into();
        rusqlite::Error::FromSqlConversionFailure(0, rusqlite::types::Type::Blob, cause)
    })
}

fn read_part(row: &Row<'_>) -> rusqlite::Result<Option<CopiedPart>> {
    Ok(record_in(row).and_then(CopiedPart::decode))
}
