//! A job's state: one SQLite file that one process holds, written in grouped transactions.
//!
//! A commit survives `kill -9` at once. It reaches the disk later, so a power cut can lose the
//! last commits, though never the file's consistency.

use std::cell::RefCell;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use rusqlite::{Connection, ErrorCode, OpenFlags, OptionalExtension, Params, Row};

use crate::batcher::Batcher;
use crate::database::{self, OpenError};
use crate::job::{Fault, JobError};

const FORMAT: u32 = 1;

pub(crate) struct Journal {
    shared: Rc<Shared>,
    commits: Batcher<(), Result<(), Fault>>,
}

struct Shared {
    db: Connection,
    /// Set when a failed write may have undone others, whose commit must then fail too.
    lost: RefCell<Option<Fault>>,
}

impl Journal {
    /// Opens or creates the file. One that is damaged is started anew, which costs only time.
    pub fn open(path: &Path, schema: &str) -> Result<Self, JobError> {
        let code = |error: &OpenError| match error {
            OpenError::Sqlite(error) => error.sqlite_error_code(),
            OpenError::Newer(_) => None,
        };
        let mut opened = Self::connect(path, schema);
        if let Err(error) = &opened
            && let Some(ErrorCode::NotADatabase | ErrorCode::DatabaseCorrupt) = code(error)
        {
            Self::remove(path);
            opened = Self::connect(path, schema);
        }
        opened.map_err(|error| {
            let path = path.display();
            JobError::Refused(match code(&error) {
                Some(ErrorCode::DatabaseBusy) => {
                    format!("another drivelift is using {path}; wait for it to end")
                }
                _ => format!("cannot use the job state in {path}: {error}"),
            })
        })
    }

    /// State that ends with the process. It spills to a temporary file rather than grow in memory.
    pub fn temporary(schema: &str) -> Result<Self, JobError> {
        Self::open(Path::new(""), schema)
    }

    /// A temporary copy of the state in `path`, if there is any, for a dry run.
    pub fn copy_of(path: &Path, schema: &str) -> Result<Self, JobError> {
        let journal = Self::temporary(schema)?;
        let copy = || {
            let db = &journal.shared.db;
            db.execute("ATTACH ? AS old", [path.to_string_lossy()])?;
            let mut tables =
                db.prepare("SELECT name FROM main.sqlite_schema WHERE type = 'table'")?;
            let tables: Vec<String> =
                tables.query_map([], |row| row.get(0))?.collect::<Result<_, _>>()?;
            let copy = |name| format!("INSERT INTO main.{name} SELECT * FROM old.{name};");
            db.execute_batch(&(tables.iter().map(copy).collect::<String>() + "DETACH old"))
        };
        if path.symlink_metadata().is_ok_and(|found| found.is_file()) && copy().is_err() {
            return Self::temporary(schema);
        }
        Ok(journal)
    }

    fn connect(path: &Path, schema: &str) -> Result<Self, OpenError> {
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE
            | OpenFlags::SQLITE_OPEN_CREATE
            | OpenFlags::SQLITE_OPEN_NO_MUTEX
            | OpenFlags::SQLITE_OPEN_NOFOLLOW;
        let db = Connection::open_with_flags(path, flags)?;
        db.busy_timeout(std::time::Duration::ZERO)?;
        db.set_prepared_statement_cache_capacity(64);
        // An exclusive lock keeps other jobs out, and spares the log its shared memory.
        db.execute_batch(
            "PRAGMA trusted_schema = OFF; PRAGMA locking_mode = EXCLUSIVE;
             PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA cache_size = -4096;
             BEGIN EXCLUSIVE; COMMIT",
        )?;
        database::ensure_schema(&db, FORMAT, schema)?;

        let shared = Rc::new(Shared { db, lost: RefCell::default() });
        let weak = Rc::downgrade(&shared);
        let commits = Batcher::new(1 << 14, 1, move |waiting: Vec<()>| {
            let result = weak.upgrade().map_or(Ok(()), |shared| shared.commit());
            std::future::ready(vec![result; waiting.len()])
        });
        Ok(Self { shared, commits })
    }

    /// The file at `path` and those that SQLite keeps beside it.
    pub fn files(path: &Path) -> impl Iterator<Item = PathBuf> {
        ["", "-wal", "-shm", "-journal"].into_iter().map(move |suffix| {
            let mut name = path.as_os_str().to_owned();
            name.push(suffix);
            name.into()
        })
    }

    /// Deletes a journal that is not open.
    pub fn remove(path: &Path) {
        Self::files(path).for_each(|file| _ = std::fs::remove_file(file));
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
        run().map(drop).map_err(|error| lost.borrow_mut().insert(error.into()).clone())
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
        self.commits.ask(()).await?
    }

    /// Commits at once.
    pub fn commit(&self) -> Result<(), Fault> {
        self.shared.commit()
    }

    /// Commits, and waits for the disk.
    pub fn commit_durably(&self) -> Result<(), Fault> {
        self.commit()?;
        Ok(self.shared.db.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)")?)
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
