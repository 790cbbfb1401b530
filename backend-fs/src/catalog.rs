//! `.drivelift/catalog.db`: what a plain file cannot say of its blob.
//!
//! A record is written before its file is renamed into place, and older records are deleted after.
//! A reader takes the record that matches the file's length and time. So a crash at any point leaves
//! each file with its own attributes, and a file that somebody else changed has none.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use manifest_core::{Attributes, BlobKind, BlobPath, BlockId, ContainerName, Md5};
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use rusqlite::{Connection, OpenFlags, OptionalExtension, Params, Row};
use serde::{Deserialize, Serialize};
use transfer_engine::backend::{BackendError, BlockInfo, ETag, ErrorKind, Layout, Result, Version};
use transfer_engine::base::disk::{FileStamp, Tree, if_found};
use transfer_engine::base::sqlite::{self, OpenError, from_json, to_json};

use crate::error::{InStore, unusable};
use crate::names::OWN_FOLDER;
use crate::page_write::PageWrite;
use crate::time::{Clock, nanoseconds};

const FORMAT: u32 = 1;
const FILE_NAME: &str = "catalog.db";

/// A generation is the time of the write in nanoseconds, and is the blob's ETag.
/// `blobs.mtime` is null while pages are written in place.
const SCHEMA: &str = "
    CREATE TABLE blobs (path TEXT, generation, length, mtime, inode, is_pages, attributes TEXT,
        PRIMARY KEY (path, generation)) WITHOUT ROWID;
    CREATE TABLE layouts (path TEXT, generation, layout TEXT, PRIMARY KEY (path, generation));
    CREATE TABLE stagings (path TEXT PRIMARY KEY, blocks, id_length, touched) WITHOUT ROWID;
    CREATE TABLE staged (path TEXT, id TEXT, file TEXT, start, length,
        PRIMARY KEY (path, id)) WITHOUT ROWID;
    CREATE INDEX by_file ON staged (file)";

/// A catalog that only an earlier release has written to lacks this table.
const PAGE_WRITES: &str = "CREATE TABLE IF NOT EXISTS page_writes (path TEXT PRIMARY KEY, generation, ranges TEXT, data BLOB)";

pub(crate) struct Catalog {
    db: Connection,
    clock: Clock,
}

/// What the catalog says of one version of a blob.
#[derive(PartialEq)]
pub(crate) struct Record {
    pub generation: i64,
    pub kind: BlobKind,
    pub attributes: Attributes,
}

impl Record {
    pub fn version(&self) -> Version {
        let since_epoch = Duration::from_nanos(self.generation.unsigned_abs());
        Version::new(ETag::new(&format!("0x{:X}", self.generation)), UNIX_EPOCH + since_epoch)
    }
}

/// The version of a file that has no record.
pub(crate) fn plain_version(stamp: &FileStamp) -> Version {
    let facts = format!(
        "{} {} {} {}",
        stamp.length,
        nanoseconds(stamp.modified),
        stamp.changed,
        stamp.inode
    );
    let hash = Md5::of(facts.as_bytes()).to_string();
    Version::new(ETag::new(&format!("0x{}", &hash[..20])), stamp.modified)
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum StoredLayout {
    Blocks(Vec<(BlockId, u64)>),
    Pages(Vec<(u64, u64)>),
}

impl Catalog {
    /// Opens the catalog for writing, creating it if need be. The caller holds the store's lock.
    pub fn create(tree: &Tree) -> Result<Self> {
        let create = || {
            let db = connect(
                &file_in(tree),
                OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_CREATE,
            )?;
            sqlite::format_version(&db, FORMAT)?;
            // A write-ahead log needs shared memory, which only local file systems are sure to have.
            let mode = if tree.file_system().has_shared_memory() { "WAL" } else { "TRUNCATE" };
            match db.pragma_update(None, "journal_mode", mode) {
                // A store from another file system keeps its mode for as long as it has readers.
                Err(error)
                    if error.sqlite_error_code() == Some(rusqlite::ErrorCode::DatabaseBusy) => {}
                changed => changed?,
            }
            db.execute_batch("PRAGMA synchronous = FULL; PRAGMA wal_autocheckpoint = 4096")?;
            sqlite::ensure_schema(&db, FORMAT, SCHEMA)?;
            db.execute_batch(PAGE_WRITES)?;
            Ok(Self { db, clock: Clock::of(tree) })
        };
        create().map_err(|error| refused(tree, error))
    }

    /// Opens the catalog for reading, if the store has one.
    pub fn open(tree: &Tree) -> Result<Option<Self>> {
        let path = file_in(tree);
        if if_found(path.symlink_metadata())
            .map_err(|error| unusable(tree.path(), &error))?
            .is_none()
        {
            return Ok(None);
        }
        let open = |path: &Path, flags| {
            let db = connect(path, flags)?;
            let has_tables = sqlite::format_version(&db, FORMAT)? > 0;
            // There is a connection for each call under way, and the system caches for them all.
            db.pragma_update(None, "cache_size", -256)?;
            Ok(if has_tables { Some(Self { db, clock: Clock::of(tree) }) } else { None })
        };
        let mut opened = open(&path, OpenFlags::SQLITE_OPEN_READ_WRITE);
        // On a read-only mount SQLite cannot make its side files. With no log to replay, it needs none.
        if matches!(opened, Err(OpenError::Sqlite(_))) && !path.with_extension("db-wal").exists() {
            let encoded = percent_encode(path.as_os_str().as_encoded_bytes(), NON_ALPHANUMERIC);
            let flags = OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI;
            opened = open(format!("file:{encoded}?immutable=1").as_ref(), flags);
        }
        opened.map_err(|error| refused(tree, error))
    }

    /// Runs `work` as one transaction, which is durable when this returns.
    pub fn transaction<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let transaction = rusqlite::Transaction::new_unchecked(
            &self.db,
            rusqlite::TransactionBehavior::Immediate,
        )
        .in_store()?;
        let value = work()?;
        transaction.commit().in_store()?;
        Ok(value)
    }

    pub fn write(&self, sql: &str, values: impl Params) -> Result<usize> {
        self.db.prepare_cached(sql).and_then(|mut statement| statement.execute(values)).in_store()
    }

    pub fn row<T>(
        &self,
        sql: &str,
        values: impl Params,
        read: impl FnOnce(&Row<'_>) -> rusqlite::Result<T>,
    ) -> Result<Option<T>> {
        self.db
            .prepare_cached(sql)
            .and_then(|mut statement| statement.query_row(values, read).optional())
            .in_store()
    }

    pub fn rows<T>(
        &self,
        sql: &str,
        values: impl Params,
        read: impl Fn(&Row<'_>) -> rusqlite::Result<T>,
    ) -> Result<Vec<T>> {
        self.db
            .prepare_cached(sql)
            .and_then(|mut statement| statement.query_map(values, read)?.collect())
            .in_store()
    }

    /// The record of the file with this stamp.
    pub fn record(&self, path: &BlobPath, stamp: &FileStamp) -> Result<Option<Record>> {
        // A store that was copied has new inodes, and may have coarser times.
        let query = "SELECT mtime, generation, is_pages, attributes FROM blobs
            WHERE path = ?1 AND length = ?2 ORDER BY inode = ?3 DESC, generation DESC";
        let values = (path.as_str(), stamp.length, stamp.inode as i64);
        let candidates = self.rows(query, values, |row| {
            let mtime: Option<i64> = row.get(0)?;
            let kind = if row.get(2)? { BlobKind::Page } else { BlobKind::Block };
            Ok((mtime, Record { generation: row.get(1)?, kind, attributes: from_json(row, 3)? }))
        })?;
        for (mtime, record) in candidates {
            if mtime.is_none_or(|mtime| self.clock.may_show(mtime, stamp.modified)) {
                return Ok(Some(record));
            }
        }
        Ok(None)
    }

    /// The newest generation on record for a name, whatever file it describes.
    pub fn last_generation(&self, path: &BlobPath) -> Result<Option<i64>> {
        let query = "SELECT generation FROM blobs WHERE path = ? ORDER BY generation DESC";
        self.row(query, [path.as_str()], |row| row.get(0))
    }

    pub fn insert(
        &self,
        path: &BlobPath,
        record: &Record,
        stamp: &FileStamp,
        layout: &Layout,
    ) -> Result<()> {
        let (name, generation) = (path.as_str(), record.generation);
        let (mtime, is_pages) = (nanoseconds(stamp.modified), record.kind == BlobKind::Page);
        let row = (
            name,
            generation,
            stamp.length,
            mtime,
            stamp.inode as i64,
            is_pages,
            to_json(&record.attributes).in_store()?,
        );
        self.write("INSERT INTO blobs VALUES (?, ?, ?, ?, ?, ?, ?)", row)?;
        let layout = match layout {
            Layout::Blocks(blocks) => {
                StoredLayout::Blocks(blocks.iter().map(|b| (b.id.clone(), b.length)).collect())
            }
            Layout::Pages(ranges) => {
                StoredLayout::Pages(ranges.iter().map(|r| (r.start, r.end)).collect())
            }
            _ => return Ok(()),
        };
        self.write(
            "INSERT INTO layouts VALUES (?, ?, ?)",
            (name, generation, to_json(&layout).in_store()?),
        )
        .map(drop)
    }

    /// Keeps a file that is about to be replaced from matching the record of its successor, which a
    /// crash would leave it with. Of two records that match, the one with the file's inode counts.
    pub fn keep_apart(
        &self,
        path: &BlobPath,
        (old, record): (&FileStamp, Option<&Record>),
        new: &FileStamp,
        next_generation: impl FnOnce() -> i64,
    ) -> Result<()> {
        if old.length != new.length || !self.clock.may_show(nanoseconds(new.modified), old.modified)
        {
            return Ok(());
        }
        let Some(record) = record else {
            let (generation, attributes) = (next_generation(), Attributes::default());
            let plain = Record { generation, kind: BlobKind::Block, attributes };
            return self.insert(path, &plain, old, &Layout::Plain);
        };
        let update = "UPDATE blobs SET inode = ? WHERE path = ? AND generation = ?";
        self.write(update, (old.inode as i64, path.as_str(), record.generation)).map(drop)
    }

    /// Takes a write of pages, and lets its record match the file whatever the file's time.
    pub fn begin_page_write(
        &self,
        path: &BlobPath,
        generation: i64,
        write: &PageWrite,
    ) -> Result<()> {
        let key = (path.as_str(), generation);
        self.write("UPDATE blobs SET mtime = NULL WHERE path = ? AND generation = ?", key)?;
        let row = (key.0, key.1, to_json(&write.ranges).in_store()?, &write.data);
        self.write("INSERT OR REPLACE INTO page_writes VALUES (?, ?, ?, ?)", row).map(drop)
    }

    /// The file with this stamp has the write, durably.
    pub fn end_page_write(
        &self,
        path: &BlobPath,
        generation: i64,
        stamp: &FileStamp,
    ) -> Result<()> {
        let update = "UPDATE blobs SET mtime = ? WHERE path = ? AND generation = ?";
        self.write(update, (nanoseconds(stamp.modified), path.as_str(), generation))?;
        self.write("DELETE FROM page_writes WHERE path = ?", [path.as_str()]).map(drop)
    }

    pub fn page_write(&self, path: &BlobPath, generation: i64) -> Result<Option<PageWrite>> {
        if !self.has_table_of_page_writes()? {
            return Ok(None);
        }
        let query = "SELECT ranges, data FROM page_writes WHERE path = ? AND generation = ?";
        self.row(query, (path.as_str(), generation), |row| {
            Ok(PageWrite { ranges: from_json(row, 0)?, data: row.get(1)? })
        })
    }

    pub fn paths_with_page_writes(&self) -> Result<Vec<String>> {
        if !self.has_table_of_page_writes()? {
            return Ok(Vec::new());
        }
        self.rows("SELECT path FROM page_writes", [], |row| row.get(0))
    }

    fn has_table_of_page_writes(&self) -> Result<bool> {
        let query = "SELECT 1 FROM sqlite_master WHERE name = 'page_writes'";
        Ok(self.row(query, [], |_| Ok(()))?.is_some())
    }

    /// Deletes the records of a name within a range of generations.
    pub fn forget(&self, path: &BlobPath, generations: Range<i64>) -> Result<()> {
        let values = (path.as_str(), generations.start, generations.end);
        for table in ["blobs", "layouts", "page_writes"] {
            let delete = format!(
                "DELETE FROM {table} WHERE path = ? AND generation >= ? AND generation < ?"
            );
            self.write(&delete, values)?;
        }
        Ok(())
    }

    /// Deletes all that is on record of a container, and returns its staged files.
    pub fn forget_container(&self, name: &ContainerName) -> Result<Vec<String>> {
        // '0' is the character after '/'.
        let paths = [format!("{name}/"), format!("{name}0")];
        let delete = |table| format!("DELETE FROM {table} WHERE path >= ? AND path < ?");
        for table in ["blobs", "layouts", "page_writes", "stagings"] {
            self.write(&delete(table), paths.clone())?;
        }
        self.rows(&(delete("staged") + " RETURNING file"), paths, |row| row.get(0))
    }

    pub fn has_layout(&self, path: &BlobPath, generation: i64) -> Result<bool> {
        let query = "SELECT 1 FROM layouts WHERE path = ? AND generation = ?";
        Ok(self.row(query, (path.as_str(), generation), |_| Ok(()))?.is_some())
    }

    pub fn layout(&self, path: &BlobPath, generation: i64) -> Result<Layout> {
        let query = "SELECT layout FROM layouts WHERE path = ? AND generation = ?";
        Ok(match self.row(query, (path.as_str(), generation), |row| from_json(row, 0))? {
            Some(StoredLayout::Blocks(all)) => Layout::Blocks(
                all.into_iter().map(|(id, length)| BlockInfo { id, length }).collect(),
            ),
            Some(StoredLayout::Pages(all)) => {
                Layout::Pages(all.into_iter().map(|(start, end)| start..end).collect())
            }
            None => Layout::Plain,
        })
    }
}

fn file_in(tree: &Tree) -> PathBuf {
    tree.path_of(OWN_FOLDER).join(FILE_NAME)
}

fn connect(path: &Path, flags: OpenFlags) -> Result<Connection, OpenError> {
    let db = sqlite::connect(
        path,
        flags | OpenFlags::SQLITE_OPEN_NO_MUTEX | OpenFlags::SQLITE_OPEN_NOFOLLOW,
    )?;
    db.busy_timeout(Duration::from_secs(60))?;
    db.set_prepared_statement_cache_capacity(32);
    Ok(db)
}

fn refused(tree: &Tree, error: OpenError) -> BackendError {
    let is_full = matches!(&error, OpenError::Sqlite(error) if sqlite::is_full(error));
    let kind = if is_full { ErrorKind::Full } else { ErrorKind::Misconfigured };
    BackendError::new(kind, format!("cannot use {}: {error}", file_in(tree).display()))
}
