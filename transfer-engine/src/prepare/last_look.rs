//! Looks at the sources once more, after all else that a job does.
//!
//! Sealing takes long, and people erase a source as soon as the job succeeds. So it succeeds only if
//! each file is still the one that was copied, and no other has appeared.

use std::path::Path;

use super::inventory::{Inventory, Line, What};
use super::open_source::OpenSource;
use super::survey::Surveyor;
use crate::disk::{Cursor, FileStamp};
use crate::job::{BlobOutcome, Failure, FailureKind, Fault, JobError};
use crate::journal::Journal;
use crate::mtime;
use crate::run::Job;

const TABLE: &str =
    "CREATE TABLE stamps (source, path BLOB, stamp, PRIMARY KEY (source, path)) WITHOUT ROWID";

/// The versions in which files were copied, where those are newer than what the walk saw.
pub(super) struct NewerStamps {
    table: Journal,
}

impl NewerStamps {
    pub fn new() -> Result<Self, JobError> {
        Ok(Self { table: Journal::temporary(TABLE)? })
    }

    pub fn add(&self, source: usize, file: &Path, stamp: &FileStamp) -> Result<(), Fault> {
        self.table.write("REPLACE INTO stamps VALUES (?, ?, ?)", row(source, file, stamp))
    }

    fn has(&self, source: usize, file: &Path, stamp: &FileStamp) -> Result<bool, Fault> {
        let query = "SELECT 1 FROM stamps WHERE source = ? AND path = ? AND stamp = ?";
        self.table.any(query, row(source, file, stamp))
    }
}

fn row<'a>(source: usize, file: &'a Path, stamp: &FileStamp) -> (usize, &'a [u8], String) {
    let FileStamp { length, modified, changed, .. } = *stamp;
    let stamp = format!("{length} {} {changed}", mtime::nanoseconds(modified));
    (source, file.as_os_str().as_encoded_bytes(), stamp)
}

/// `walks` has what each walk of the job found.
pub(super) fn take_last_look(
    surveyor: &mut Surveyor<'_>,
    walks: &mut [Inventory],
    newer: &NewerStamps,
) -> Result<(), JobError> {
    let (job, sources) = (surveyor.job, surveyor.sources);
    // Otherwise the job must be run again anyway, and a file might get two outcomes.
    if job.report().is_success() {
        for walk in walks.iter_mut() {
            fail_changed_files(job, sources, walk, newer)?;
        }
    }
    let Some(last) = walks.last_mut() else { return Ok(()) };
    let Some(mut late) = surveyor.walk_again(last)? else { return Ok(()) };
    for line in late.lines()? {
        let Line { source, path, what: What::File(stamp) } = line? else { continue };
        let message = "it appeared too late to be taken; run the same command again";
        let failure = Failure::new(FailureKind::Changed, message);
        let length = FileStamp::from(stamp).length;
        job.record(&sources[source].shown(path.as_ref()), length, Err(failure.into()));
    }
    Ok(())
}

fn fail_changed_files(
    job: &Job,
    sources: &[OpenSource],
    walk: &mut Inventory,
    newer: &NewerStamps,
) -> Result<(), JobError> {
    let mut cursor = Cursor::default();
    let are_all_on_drives = job.report().unchanged == 0;
    for line in walk.lines()?.take_while(|_| !job.is_halted()) {
        let Line { source: index, path, what: What::File(stamp) } = line? else { continue };
        let (source, file, first) = (&sources[index], Path::new(&path), FileStamp::from(stamp));
        let failure = match source.stamp_of(&mut cursor, file) {
            Ok(now) if now.is_same_version(&first) || newer.has(index, file, &now)? => continue,
            Ok(_) => {
                let message = "it has changed since this run took it; run the same command again";
                Failure::new(FailureKind::Changed, message)
            }
            // The drive has a copy of all that it had.
            Err(failure) if failure.kind == FailureKind::Missing && source.on_drive.is_none() => {
                continue;
            }
            Err(failure) => failure,
        };
        let name = source.blob_path(file)?;
        if are_all_on_drives {
            job.take_back(name.as_str(), first.length, BlobOutcome::Failed(failure));
        } else {
            job.reject(name.as_str(), BlobOutcome::Failed(failure));
        }
    }
    Ok(())
}
