//! Remembers which blobs were names of one file, and makes them so again.
//!
//! Each name is first imported as a file of its own, so a link that cannot be made loses no byte.

use manifest_core::{Blob, BlobKind, BlobPath};
use manifest_io::companions::FileFacts;

use crate::api::{BlobOutcome, Fault, JobError};
use crate::run::client::Store;
use crate::run::{Database, Job};
use crate::store::backend::ErrorKind;

/// `joins` has the further names that are still to be joined to their file's first.
const TABLES: &str = "
    CREATE TABLE first_names (file TEXT PRIMARY KEY, name TEXT) WITHOUT ROWID;
    CREATE TABLE joins (first TEXT, other TEXT PRIMARY KEY, is_paged)";

/// One serves all the drives of a job, since a file's names may lie on several.
pub(crate) struct HardLinks {
    table: Database,
}

impl HardLinks {
    pub fn new() -> Result<Self, JobError> {
        Ok(Self { table: Database::temporary(TABLES)? })
    }

    /// Notes a blob that the store has under `name`.
    pub fn add(&self, blob: &Blob, facts: &FileFacts, name: &BlobPath) -> Result<(), Fault> {
        let Some(group) = facts.attributes.link_group else { return Ok(()) };
        // Files of two computers may have one number.
        let file = format!("{group} {} {:?}", blob.length, facts.attributes.modified);
        let query = "SELECT name FROM first_names WHERE file = ?";
        match self.table.row(query, [&file], |row| row.get::<_, String>(0))? {
            None => {
                self.table.write("INSERT INTO first_names VALUES (?, ?)", (file, name.as_str()))
            }
            Some(first) if first == name.as_str() => Ok(()),
            Some(first) => {
                let is_paged = blob.content.kind() == BlobKind::Page;
                self.table
                    .write("REPLACE INTO joins VALUES (?, ?, ?)", (first, name.as_str(), is_paged))
            }
        }
    }

    /// Visits each further name that was added since the last call, after its file's first name.
    /// Those that a store cannot join are counted instead.
    pub fn each_pair(
        &self,
        job: &Job,
        store: &Store,
        mut visit: impl FnMut(BlobPath, BlobPath) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let makes_links = store.backend.tree().is_some_and(|tree| tree.makes_links());
        self.table.for_each("SELECT first, other, is_paged FROM joins", [], |row| {
            let (first, other, is_paged): (String, String, bool) = row.try_into()?;
            // A page blob is changed in place, which must not change another blob.
            if is_paged || !makes_links {
                job.reporter.update(|report| report.not_carried.hard_links += 1);
            } else if !job.reporter.is_halted() {
                match visit(first.parse()?, other.parse()?) {
                    Err(Fault::Blob(failure)) => {
                        job.reporter.reject(&other, BlobOutcome::Failed(failure))
                    }
                    visited => visited?,
                }
            }
            Ok(())
        })?;
        self.table.write("DELETE FROM joins", [])
    }

    pub(super) fn join_all(&self, job: &Job, store: &Store) -> Result<(), Fault> {
        self.each_pair(job, store, |first, other| {
            let Some(tree) = store.backend.tree().filter(|_| !job.options.dry_run) else {
                return Ok(());
            };
            match tree.join(&first, &other) {
                Err(error)
                    if matches!(
                        error.kind(),
                        ErrorKind::Refused | ErrorKind::Unsupported | ErrorKind::NotFound
                    ) =>
                {
                    job.reporter.update(|report| report.not_carried.hard_links += 1);
                    Ok(())
                }
                joined => Ok(joined?),
            }
        })
    }
}
