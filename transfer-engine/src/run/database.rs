//! A job's state: one SQLite file that one process holds, written in grouped transactions.
//!
//! A commit survives `kill -9` at once. It reaches the disk later, so a power cut can lose the
//! last commits, though never the file's consistency. State is only a cache, so a file that turns
//! out to be damaged is deleted and begun again.

use std::cell::{OnceCell, RefCell};
use std::fs::{File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use rusqlite::{Connection, ErrorCode, OpenFlags, OptionalExtension, Params, Row};
use tempfile::TempDir;

use super::batcher::Batcher;
use crate::api::{Fault, JobError};
use crate::base::disk::system::HeldLock;
use crate::base::disk::{real_path, system};
use crate::base::sqlite::{self, Locks, OpenError};

/// The tables of one kind of database.
pub(crate) struct Schema {
    pub version: u32,
    /// `CREATE` statements with `;` between them. Each version has another text.
    pub tables: &'static str,
    /// Brings a file of the version before to this one, within a transaction.
    pub upgrade: Option<fn(&Connection) -> rusqlite::Result<()>>,
}

pub(crate) struct Database {
    shared: Rc<Shared>,
    /// It starts at its first use, since that needs a job's thread and not every database has one.
    commits: OnceCell<Batcher<(), Result<(), Fault>>>,
    /// Where a dry run's copy lies.
    _folder: Option<TempDir>,
    _lock: Option<HeldLock>,
}

struct Shared {
    db: Connection,
    /// Set when a failed write may have undone others, whose commit must then fail too.
    lost: RefCell<Option<Fault>>,
}

impl Database {
    /// Opens or creates the file.
    pub fn open(path: &Path, schema: &Schema) -> Result<Self, JobError> {
        Self::open_with(path, schema, Locks::Own)
    }

    /// Like [`Database::open`], on any file system. A lock on the whole of a second file keeps other
    /// processes out, those of other machines too.
    pub fn open_beside(path: &Path, schema: &Schema, lock: File) -> Result<Self, JobError> {
        if let Err(TryLockError::WouldBlock) = lock.try_lock() {
            return Err(in_use(path));
        }
        let lock = HeldLock(lock);
        Ok(Self { _lock: Some(lock), ..Self::open_with(path, schema, Locks::Callers)? })
    }

    fn open_with(path: &Path, schema: &Schema, locks: Locks) -> Result<Self, JobError> {
        let mut opened = connect(path, schema, locks);
        if opened.as_ref().is_err_and(|error| is_damage(error) || has_dead_sector(path, error)) {
            Self::remove(path);
            opened = connect(path, schema, locks);
        }
        let db = opened.map_err(|error| match code_of(&error) {
            Some(ErrorCode::DatabaseBusy) => in_use(path),
            _ => JobError::StateUnusable { path: path.to_owned(), cause: error.to_string() },
        })?;

        let shared = Rc::new(Shared { db, lost: RefCell::default() });
        Ok(Self { shared, commits: OnceCell::new(), _folder: None, _lock: None })
    }

    /// State that ends with the process. It spills to a temporary file rather than grow in memory.
    pub fn temporary(tables: &'static str) -> Result<Self, JobError> {
        Self::open(Path::new(""), &Schema { version: 1, tables, upgrade: None })
    }

    /// A temporary copy of the state in `path`, if there is any, for a dry run.
    pub fn copy_of(path: &Path, schema: &Schema) -> Result<Self, JobError> {
        if !path.symlink_metadata().is_ok_and(|found| found.is_file()) {
            return Self::temporary(schema.tables);
        }
        let failed = JobError::io("make a temporary copy of", path);
        let folder = tempfile::tempdir().map_err(&failed)?;
        let copy = real_path(folder.path()).map_err(&failed)?.join("state.db");
        for (from, to) in Self::files(path).zip(Self::files(&copy)) {
            if from.symlink_metadata().is_ok_and(|found| found.is_file()) {
                let mut from = File::open(from).map_err(&failed)?;
                let mut to = File::create(to).map_err(&failed)?;
                // State that cannot be read is as good as none.
                if io::copy(&mut from, &mut to).is_err() {
                    return Self::temporary(schema.tables);
                }
            }
        }
        Ok(Self { _folder: Some(folder), ..Self::open(&copy, schema)? })
    }

    /// The file at `path` and those that SQLite keeps beside it.
    pub fn files(path: &Path) -> impl Iterator<Item = PathBuf> {
        ["", "-wal", "-shm", "-journal"].into_iter().map(move |suffix| {
            let mut name = path.as_os_str().to_owned();
            name.push(suffix);
            name.into()
        })
    }

    /// Deletes a database that is not open.
    pub fn remove(path: &Path) {
        for file in Self::files(path) {
            let _ = system::remove_file(&file);
        }
    }

    /// Adds a table that ends with the process.
    pub fn add_temporary_table(&self, statement: &str) -> Result<(), Fault> {
        Ok(self.shared.db.execute_batch(statement)?)
    }

    /// Keeps the log of commits to about `bytes` on the disk.
    pub fn limit_log(&self, bytes: u64) -> Result<(), Fault> {
        Ok(self.shared.db.pragma_update(None, "wal_autocheckpoint", (bytes >> 12).max(8))?)
    }

    /// Runs a statement in the current transaction.
    pub fn write(&self, sql: &str, values: impl Params) -> Result<(), Fault> {
        let Shared { db, lost } = &*self.shared;
        let run = || {
            if db.is_autocommit() {
                db.prepare_cached("BEGIN")?.execute([])?;
            }
            db.prepare_cached(sql)?.execute(values)
        };
        if let Err(error) = run() {
            let fault = Fault::from(error);
            lost.replace(Some(fault.clone()));
            return Err(fault);
        }
        Ok(())
    }

    /// The first row of a query.
    pub fn row<T>(
        &self,
        sql: &str,
        values: impl Params,
        read: impl FnOnce(&Row<'_>) -> rusqlite::Result<T>,
    ) -> Result<Option<T>, Fault> {
        Ok(self.shared.db.prepare_cached(sql)?.query_row(values, read).optional()?)
    }

    /// Whether a query has any row.
    pub fn any(&self, sql: &str, values: impl Params) -> Result<bool, Fault> {
        Ok(self.row(sql, values, |_| Ok(()))?.is_some())
    }

    /// All rows of a query that has few.
    pub fn rows<T>(
        &self,
        sql: &str,
        values: impl Params,
        read: impl Fn(&Row<'_>) -> rusqlite::Result<T>,
    ) -> Result<Vec<T>, Fault> {
        let mut statement = self.shared.db.prepare_cached(sql)?;
        Ok(statement.query_map(values, read)?.collect::<rusqlite::Result<_>>()?)
    }

    /// Visits the rows of a query one at a time.
    pub fn for_each(
        &self,
        sql: &str,
        values: impl Params,
        mut visit: impl FnMut(&Row<'_>) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let mut statement = self.shared.db.prepare_cached(sql)?;
        let mut rows = statement.query(values)?;
        while let Some(row) = rows.next()? {
            visit(row)?;
        }
        Ok(())
    }

    /// Waits until all writes so far are committed, in one transaction with those of other blobs.
    pub async fn committed(&self) -> Result<(), Fault> {
        let commits = self.commits.get_or_init(|| {
            let weak = Rc::downgrade(&self.shared);
            Batcher::new(1 << 14, 1, move |waiting: Vec<()>| {
                let result = weak.upgrade().map_or(Ok(()), |shared| shared.commit());
                std::future::ready(vec![result; waiting.len()])
            })
        });
        commits.ask(()).await?
    }

    /// Rewrites the file, so that nothing is left in it of the rows that were deleted.
    pub fn scrub(&self) -> Result<(), Fault> {
        self.commit()?;
        Ok(self.shared.db.execute_batch("VACUUM; PRAGMA wal_checkpoint(TRUNCATE)")?)
    }

    /// Commits at once.
    pub fn commit(&self) -> Result<(), Fault> {
        self.shared.commit()
    }
}

impl Shared {
    fn commit(&self) -> Result<(), Fault> {
        let result = match self.lost.take() {
            Some(fault) => Err(fault),
            None if self.db.is_autocommit() => Ok(()),
            None => self.db.execute_batch("COMMIT").map_err(Fault::from),
        };
        if result.is_err() && !self.db.is_autocommit() {
            let _ = self.db.execute_batch("ROLLBACK");
        }
        result
    }
}

fn in_use(path: &Path) -> JobError {
    JobError::InUse { path: path.to_owned(), action: "using" }
}

fn connect(path: &Path, schema: &Schema, locks: Locks) -> Result<Connection, OpenError> {
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE
        | OpenFlags::SQLITE_OPEN_CREATE
        | OpenFlags::SQLITE_OPEN_NO_MUTEX
        | OpenFlags::SQLITE_OPEN_NOFOLLOW;
    let is_new = !path.exists();
    let db = sqlite::connect_with(path, flags, locks)?;
    db.busy_timeout(Duration::ZERO)?;
    db.set_prepared_statement_cache_capacity(64);
    // This spares the log its shared memory, and so must come before the file is first read.
    db.pragma_update(None, "locking_mode", "EXCLUSIVE")?;
    // A new file has nothing to lose, and its five syncs would each cost a spinning disk seeks.
    db.pragma_update(None, "synchronous", if is_new { "OFF" } else { "NORMAL" })?;
    bring_up_to_date(&db, schema)?;
    db.pragma_update(None, "synchronous", "NORMAL")?;
    Ok(db)
}

fn bring_up_to_date(db: &Connection, schema: &Schema) -> Result<(), OpenError> {
    // The empty transaction takes the lock that keeps other jobs out.
    db.execute_batch(
        "PRAGMA trusted_schema = OFF; PRAGMA journal_mode = WAL; PRAGMA cache_size = -4096;
         BEGIN EXCLUSIVE; COMMIT",
    )?;
    // A rotten index would answer queries wrongly, and without an error.
    let verdict: String = db.query_row("PRAGMA integrity_check(1)", [], |row| row.get(0))?;
    // One wrong bit in the header makes SQLite refuse every write.
    if verdict != "ok" || db.is_readonly(rusqlite::MAIN_DB)? {
        return Err(rusqlite::Error::InvalidQuery.into());
    }
    if has_tables(db, schema)? {
        return Ok(());
    }
    let version = sqlite::format_version(db, schema.version)?;
    match schema.upgrade {
        Some(upgrade) if version + 1 == schema.version => {
            db.execute_batch("BEGIN")?;
            upgrade(db)?;
            db.execute_batch(&format!("PRAGMA user_version = {}; COMMIT", schema.version))?;
        }
        _ => sqlite::ensure_schema(db, schema.version, schema.tables)?,
    }
    if has_tables(db, schema)? { Ok(()) } else { Err(rusqlite::Error::InvalidQuery.into()) }
}

fn has_tables(db: &Connection, schema: &Schema) -> rusqlite::Result<bool> {
    let mut query = db.prepare("SELECT sql FROM sqlite_schema WHERE sql NOT NULL ORDER BY sql")?;
    let found: Vec<String> = query.query_map([], |row| row.get(0))?.collect::<Result<_, _>>()?;
    let mut wanted: Vec<_> = schema.tables.split(';').map(str::trim).collect();
    wanted.sort_unstable();
    Ok(found == wanted)
}

fn code_of(error: &OpenError) -> Option<ErrorCode> {
    match error {
        OpenError::Sqlite(error) => error.sqlite_error_code(),
        OpenError::Newer(_) => None,
    }
}

/// Rot can cause nearly any error, so this lists those that the file's content does not explain.
fn is_damage(error: &OpenError) -> bool {
    let is_passing = matches!(
        code_of(error),
        Some(
            ErrorCode::DatabaseBusy
                | ErrorCode::DatabaseLocked
                | ErrorCode::DiskFull
                | ErrorCode::SystemIoFailure
                | ErrorCode::CannotOpen
        )
    );
    !is_passing && !matches!(error, OpenError::Newer(_))
}

/// A disk's error may pass, so it condemns the state only if one of its files fails again.
fn has_dead_sector(path: &Path, error: &OpenError) -> bool {
    let is_unreadable = |path: PathBuf| match File::open(path) {
        Ok(mut file) => io::copy(&mut file, &mut io::sink()).is_err(),
        Err(_) => false,
    };
    let regular = |path: &PathBuf| path.symlink_metadata().is_ok_and(|found| found.is_file());
    code_of(error) == Some(ErrorCode::SystemIoFailure)
        && Database::files(path).filter(regular).any(is_unreadable)
}
