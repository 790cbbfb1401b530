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
use crate::time::{is_rounding_of, nanoseconds};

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

pub(crate) struct Catalog {
    db: Connection,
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
            Ok(Self { db })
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
            Ok(if has_tables { Some(Self { db }) } else { None })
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
            if mtime.is_none_or(|mtime| is_rounding_of(nanoseconds(stamp.modified), mtime)) {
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

    /// Lets a record match its file whatever the file's time.
    pub fn mark_being_written(&self, path: &BlobPath, generation: i64) -> Result<()> {
        self.write(
            "UPDATE blobs SET mtime = NULL WHERE path = ? AND generation = ?",
            (path.as_str(), generation),
        )
        .map(drop)
    }

    /// Deletes the records of a name within a range of generations.
    pub fn forget(&self, path: &BlobPath, generations: Range<i64>) -> Result<()> {
        let values = (path.as_str(), generations.start, generations.end);
        self.write(
            "DELETE FROM blobs WHERE path = ? AND generation >= ? AND generation < ?",
            values,
        )?;
        self.write(
            "DELETE FROM layouts WHERE path = ? AND generation >= ? AND generation < ?",
            values,
        )
        .map(drop)
    }

    /// Deletes all that is on record of a container, and returns its staged files.
    pub fn forget_container(&self, name: &ContainerName) -> Result<Vec<String>> {
        // '0' is the character after '/'.
        let paths = [format!("{name}/"), format!("{name}0")];
        let delete = |table| format!("DELETE FROM {table} WHERE path >= ? AND path < ?");
        for table in ["blobs", "layouts", "stagings"] {
            self.write(&delete(table), paths.clone())?;
        }
        self.rows(&(delete("staged") + " RETURNING file"), paths, |row| row.get(0))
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
