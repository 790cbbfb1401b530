//! Writes what became of each blob to a DriveLog. A job that stops early lists the rest as cancelled.

use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use manifest_core::{Blob, Extent, Header};
use manifest_io::{Effect, LogEntry, LogRange, LogWriter, Status};

use crate::api::{BlobReport, Failure, FailureKind, Fault, JobError};
use crate::base::disk::system;
use crate::base::ranges;
use crate::drive::read::{ManifestEntry, SideFailure};
use crate::run::Reporter;
use crate::upload::ImportDetails;

/// How much an import's log holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum LogDetail {
    /// Failures with their bad ranges, and the blobs that were renamed, overwritten or skipped.
    Errors,
    /// Every blob and every range.
    Verbose,
}

pub(super) struct ImportLog {
    path: PathBuf,
    detail: LogDetail,
    /// `None` once the log has ended.
    writer: RefCell<Option<LogWriter<File>>>,
    /// The blobs that were taken and have no outcome yet, by their index in the manifest.
    under_way: RefCell<HashSet<u64>>,
    /// No blob from this index on has been taken.
    next_index: Cell<u64>,
    has_gap: Cell<bool>,
}

impl ImportLog {
    pub fn create(path: PathBuf, detail: LogDetail, header: &Header) -> Result<Self, JobError> {
        let file = File::create(&path).map_err(JobError::io("write the log", &path))?;
        let writer = RefCell::new(Some(LogWriter::new(file, &header.drive_id)));
        Ok(Self {
            path,
            detail,
            writer,
            under_way: RefCell::default(),
            next_index: Cell::new(0),
            has_gap: Cell::new(false),
        })
    }

    /// Notes that a blob has been taken from the manifest, which happens in order.
    pub fn expect(&self, entry: &ManifestEntry) {
        self.under_way.borrow_mut().insert(entry.index);
        self.next_index.set(entry.index + 1);
    }

    /// Whether a blob has had no outcome.
    pub fn lacks(&self, entry: &ManifestEntry) -> bool {
        entry.index >= self.next_index.get() || self.under_way.borrow().contains(&entry.index)
    }

    /// Lists a blob that the job did not finish, so that a repair takes it up.
    pub fn add_unfinished(
        &self,
        entry: &ManifestEntry,
        details: &ImportDetails,
    ) -> Result<(), JobError> {
        self.write(&log_entry(&entry.blob, Status::Cancelled, details))
    }

    pub fn add(
        &self,
        entry: &ManifestEntry,
        result: &Result<BlobReport, Fault>,
        details: &ImportDetails,
    ) -> Result<(), JobError> {
        if let Err(Fault::Job(_)) = result {
            return Ok(());
        }
        self.under_way.borrow_mut().remove(&entry.index);
        let blob = &entry.blob;
        let is_verbose = self.detail == LogDetail::Verbose;
        let status = match result {
            Ok(_) if is_verbose => Status::Completed,
            Ok(_)
                if matches!(
                    details.effect,
                    Some(Effect::Renamed | Effect::Skipped | Effect::Overwritten)
                ) =>
            {
                Status::Completed
            }
            Ok(_) | Err(Fault::Job(_)) => return Ok(()),
            Err(_) if details.side_failure.is_some() => Status::CompletedWithErrors,
            Err(Fault::Blob(failure)) => match status_of(failure) {
                Status::Corrupted | Status::FileUnexpectedEnd => Status::CompletedWithErrors,
                status => status,
            },
        };
        let mut entry = log_entry(blob, status, details);
        match &details.side_failure {
            Some(SideFailure::Metadata(failure)) => entry.metadata = Some(status_of(failure)),
            Some(SideFailure::Properties(failure)) => entry.properties = Some(status_of(failure)),
            None => {}
        }
        if entry.is_failed() || (is_verbose && entry.effect != Some(Effect::Skipped)) {
            entry.kind = Some(blob.content.kind());
            entry.ranges = ranges_of(blob, result, details);
            entry.ranges.retain(|range| is_verbose || range.status != Status::Uncommitted);
        }
        self.write(&entry)
    }

    fn write(&self, entry: &LogEntry) -> Result<(), JobError> {
        let Some(writer) = &mut *self.writer.borrow_mut() else { return Ok(()) };
        let written = writer.entry(entry);
        self.has_gap.update(|before| before || written.is_err());
        written.map_err(|error| failed(&self.path, &error))
    }

    /// A log that lacks an entry is left without its end, so that no repair takes it for whole.
    pub fn finish(&self, reporter: &Reporter) -> Result<(), JobError> {
        let (Some(mut writer), false) = (self.writer.take(), self.has_gap.get()) else {
            return Ok(());
        };
        if reporter.is_halted() {
            writer.mark_incomplete();
        }
        match writer.finish().and_then(|file| system::sync_file(&file)) {
            // A pipe or a terminal cannot be synced.
            Err(error) if !system::is_unsupported(&error) => Err(failed(&self.path, &error)),
            _ => Ok(()),
        }
    }
}

fn log_entry(blob: &Blob, status: Status, details: &ImportDetails) -> LogEntry {
    let mut entry = LogEntry::new(details.name.as_ref().unwrap_or(&blob.path).as_str(), status);
    entry.file = Some(blob.file.clone());
    entry.length = Some(blob.length);
    entry.disposition = Some(details.disposition);
    entry.effect = Some(details.effect.unwrap_or(Effect::Cancelled));
    entry
}

fn ranges_of(
    blob: &Blob,
    result: &Result<BlobReport, Fault>,
    details: &ImportDetails,
) -> Vec<LogRange> {
    let staged = ranges::joined(details.staged.iter().cloned());
    let damaged = ranges::joined(details.damaged.iter().map(Extent::range));
    let range = |extent: &Extent| {
        let lies_in = |ranges: &[_]| ranges::covers(ranges, &extent.range());
        let status = match result {
            Ok(_) => Status::Completed,
            Err(_) if lies_in(&damaged) => Status::Corrupted,
            Err(_) if lies_in(&staged) => Status::Uncommitted,
            Err(Fault::Blob(failure))
                if failure.offset.is_some_and(|at| extent.range().contains(&at))
                    || ranges::overlaps(&failure.unreadable, &extent.range()) =>
            {
                status_of(failure)
            }
            Err(_) => Status::Cancelled,
        };
        let Extent { offset, length, id, hash } = extent.clone();
        LogRange { offset, length, id, hash: Some(hash), status }
    };
    blob.content.extents().iter().map(range).collect()
}

fn status_of(failure: &Failure) -> Status {
    match failure.kind {
        FailureKind::Doubtful | FailureKind::Damaged => Status::Corrupted,
        FailureKind::Missing => Status::FileNotFound,
        FailureKind::WrongLength => Status::FileUnexpectedEnd,
        FailureKind::Denied if failure.is_denied_by_store() => Status::BlobRequestForbidden,
        FailureKind::Denied => Status::FileAccessDenied,
        FailureKind::Io => Status::IOFailed,
        FailureKind::Store | FailureKind::Archived => Status::BlobRequestFailed,
        FailureKind::Changed | FailureKind::Refused => Status::Failed,
    }
}

fn failed(path: &Path, error: &io::Error) -> JobError {
    Fault::writing(path, error).into()
}
