//! Looks at the sources once more, after all else that a job does.
//!
//! Sealing takes long, and people erase a source as soon as the job succeeds. So it succeeds only if
//! each file is still the one that was copied, and no other has appeared.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use manifest_core::NodeKind;

use super::inventory::{Inventory, Line, What};
use super::open_source::OpenSource;
use super::survey::Surveyor;
use crate::api::{BlobOutcome, Failure, FailureKind, Fault, JobError};
use crate::base::disk::{Cursor, FileStamp, Tree, if_found, nanoseconds};
use crate::base::threads::side_by_side;
use crate::run::{Database, Reporter};

const FILES_AT_ONCE: usize = 4096;
const CHANGED: &str = "it has changed since this run took it; run the same command again";
const TABLE: &str =
    "CREATE TABLE stamps (source, path BLOB, stamp, PRIMARY KEY (source, path)) WITHOUT ROWID";

/// The versions in which files were copied, where those are newer than what the walk saw.
pub(super) struct NewerStamps {
    table: Database,
}

impl NewerStamps {
    pub fn new() -> Result<Self, JobError> {
        Ok(Self { table: Database::temporary(TABLE)? })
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
    let stamp = format!("{length} {} {changed}", nanoseconds(modified));
    (source, file.as_os_str().as_encoded_bytes(), stamp)
}

/// `walks` has what each walk of the job found.
pub(super) fn take_last_look(
    surveyor: &mut Surveyor<'_>,
    walks: &mut [Inventory],
    newer: &NewerStamps,
) {
    let job = surveyor.job;
    if !job.reporter.is_halted()
        && !job.options.dry_run
        && let Err(error) = fail_what_is_new(surveyor, walks, newer)
    {
        job.reporter.stop(error);
    }
}

fn fail_what_is_new(
    surveyor: &mut Surveyor<'_>,
    walks: &mut [Inventory],
    newer: &NewerStamps,
) -> Result<(), JobError> {
    let (job, sources) = (surveyor.job, surveyor.sources);
    // Otherwise the job must be run again anyway, and a file might get two outcomes.
    if job.reporter.report().is_success() {
        for walk in walks.iter_mut() {
            fail_changed_files(&job.reporter, sources, walk, newer)?;
        }
    }
    let Some(last) = walks.last_mut() else { return Ok(()) };
    let Some(mut late) = surveyor.walk_again(last)? else { return Ok(()) };
    for line in late.lines()? {
        let Line { source, path, what } = line?;
        let message = "it appeared too late to be taken; run the same command again";
        let (name, failure) =
            (sources[source].shown(path.as_ref()), Failure::new(FailureKind::Changed, message));
        match what {
            What::File(stamp) => job.reporter.record(&name, stamp.length, Err(failure.into())),
            What::Node(NodeKind::Link { .. }, _) => {
                job.reporter.reject(&name, BlobOutcome::Failed(failure))
            }
            _ => {}
        }
    }
    Ok(())
}

fn fail_changed_files(
    reporter: &Reporter,
    sources: &[OpenSource],
    walk: &mut Inventory,
    newer: &NewerStamps,
) -> Result<(), JobError> {
    let are_all_on_drives = reporter.report().unchanged == 0;
    let mut lines = walk.lines()?.peekable();
    while lines.peek().is_some() && !reporter.is_halted() {
        let mut files = Vec::new();
        for line in lines.by_ref().take(FILES_AT_ONCE) {
            let Line { source, path, what } = line?;
            let path = PathBuf::from(path);
            match what {
                What::File(stamp) => {
                    let place = sources[source].locate(&path).ok();
                    files.push(TakenFile { source, path, stamp, place });
                }
                What::Node(NodeKind::Link { target }, _) => {
                    fail_if_replaced(reporter, &sources[source], &path, &target)
                }
                _ => {}
            }
        }
        let (first, second) = files.split_at(files.len() / 2);
        let (first, second) = side_by_side(|| suspects(first), || suspects(second));
        for file in first.into_iter().chain(second) {
            let source = &sources[file.source];
            let Some(failure) = change_of(file, source, newer)? else { continue };
            let (name, outcome) = (source.blob_path(&file.path)?, BlobOutcome::Failed(failure));
            if are_all_on_drives {
                reporter.take_back(name.as_str(), file.stamp.length, outcome);
            } else {
                reporter.reject(name.as_str(), outcome);
            }
        }
    }
    Ok(())
}

/// Programs often save a file in place of a link to it.
fn fail_if_replaced(reporter: &Reporter, source: &OpenSource, link: &Path, target: &str) {
    let now = source.tree.at(&source.base.join(link), |folder, name| folder.read_link(name));
    if !matches!(if_found(now), Ok(now) if now.as_ref().is_none_or(|now| now == target)) {
        reporter.reject(
            &source.shown(link),
            BlobOutcome::Failed(Failure::new(FailureKind::Changed, CHANGED)),
        );
    }
}

/// A file as a walk saw it.
struct TakenFile {
    source: usize,
    path: PathBuf,
    stamp: FileStamp,
    /// Where it really is, if it can still be reached.
    place: Option<(Arc<Tree>, PathBuf)>,
}

/// The files that are not plainly as they were.
fn suspects(files: &[TakenFile]) -> Vec<&TakenFile> {
    let mut cursor = Cursor::default();
    let has_stayed = |cursor: &mut Cursor, file: &TakenFile| {
        let Some((tree, path)) = &file.place else { return false };
        cursor
            .metadata(tree, path)
            .is_ok_and(|now| FileStamp::from(&now).is_same_version(&file.stamp))
    };
    files.iter().filter(|file| !has_stayed(&mut cursor, file)).collect()
}

fn change_of(
    file: &TakenFile,
    source: &OpenSource,
    newer: &NewerStamps,
) -> Result<Option<Failure>, Fault> {
    Ok(match source.stamp_of(&file.path) {
        Ok(now)
            if now.is_same_version(&file.stamp) || newer.has(file.source, &file.path, &now)? =>
        {
            None
        }
        Ok(_) => Some(Failure::new(FailureKind::Changed, CHANGED)),
        // The drive has a copy of all that it had.
        Err(failure) if failure.kind == FailureKind::Missing && source.on_drive.is_none() => None,
        Err(failure) => Some(failure),
    })
}
