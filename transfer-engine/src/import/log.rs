//! Writes what became of each blob to a DriveLog.

use std::cell::RefCell;
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use manifest_core::{Blob, Extent, Header};
use manifest_io::{Effect, LogEntry, LogRange, LogWriter, Status};

use crate::disk::system;
use crate::drive::SideFailure;
use crate::job::{BlobReport, Failure, FailureKind, Fault, JobError, Stop};
use crate::ranges;
use crate::run::Job;
use crate::upload::ImportDetails;

/// How much an import's log holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum LogDetail {
    /// Failures with their bad ranges, and the blobs that were renamed or skipped.
    Errors,
    /// Every blob and every range.
    Verbose,
}

pub(super) struct ImportLog {
    path: PathBuf,
    detail: LogDetail,
    writer: RefCell<LogWriter<File>>,
}

impl ImportLog {
    /// Starts the log of the job's drive with this number, counted from 1.
    pub fn create(
        path: &Path,
        number: usize,
        detail: LogDetail,
        header: &Header,
    ) -> Result<Self, JobError> {
        let mut path = path.to_owned();
        if number > 1 {
            let mut name = path.file_stem().unwrap_or_default().to_owned();
            name.push(format!("-{number}"));
            name.extend(path.extension().iter().flat_map(|extension| [".".as_ref(), *extension]));
            path.set_file_name(name);
        }
        let file = File::create(&path).map_err(JobError::io("write the log", &path))?;
        Ok(Self { path, detail, writer: RefCell::new(LogWriter::new(file, &header.drive_id)) })
    }

    pub fn add(
        &self,
        blob: &Blob,
        result: &Result<BlobReport, Fault>,
        details: &ImportDetails,
    ) -> Result<(), Stop> {
        let is_verbose = self.detail == LogDetail::Verbose;
        let status = match result {
            Ok(_) if is_verbose => Status::Completed,
            Ok(_) if matches!(details.effect, Some(Effect::Renamed | Effect::Skipped)) => {
                Status::Completed
            }
            Ok(_) | Err(Fault::Job(_)) => return Ok(()),
            Err(_) if details.side_failure.is_some() => Status::CompletedWithErrors,
            Err(Fault::Blob(failure)) => match status_of(failure) {
                Status::Corrupted | Status::FileUnexpectedEnd => Status::CompletedWithErrors,
                status => status,
            },
        };
        let mut entry = LogEntry::new(details.name.as_ref().unwrap_or(&blob.path).as_str(), status);
        (entry.file, entry.length) = (Some(blob.file.clone()), Some(blob.length));
        entry.disposition = Some(details.disposition);
        entry.effect = Some(details.effect.unwrap_or(Effect::Cancelled));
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
        self.writer.borrow_mut().entry(&entry).map_err(|error| failed(&self.path, &error))
    }

    pub fn finish(self, job: &Job) -> Result<(), Stop> {
        let mut writer = self.writer.into_inner();
        if job.is_halted() {
            writer.mark_incomplete();
        }
        match writer.finish().and_then(|file| file.sync_all()) {
            // A pipe or a terminal cannot be synced.
            Err(error) if !system::is_unsupported(&error) => Err(failed(&self.path, &error)),
            _ => Ok(()),
        }
    }
}

fn ranges_of(
    blob: &Blob,
    result: &Result<BlobReport, Fault>,
    details: &ImportDetails,
) -> Vec<LogRange> {
    let staged = ranges::joined(details.staged.iter().cloned());
    let damaged = ranges::joined(details.damaged.iter().map(Extent::range));
    let range = |extent: &Extent| {
        let lies_in = |ranges: &[_]| ranges::without(&[extent.range()], ranges).is_empty();
        let status = match result {
            Ok(_) => Status::Completed,
            Err(_) if lies_in(&damaged) => Status::Corrupted,
            Err(_) if lies_in(&staged) => Status::Uncommitted,
            Err(Fault::Blob(failure))
                if failure.offset.is_some_and(|at| extent.range().contains(&at)) =>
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
        FailureKind::Damaged => Status::Corrupted,
        FailureKind::Missing => Status::FileNotFound,
        FailureKind::WrongLength => Status::FileUnexpectedEnd,
        FailureKind::Denied => Status::FileAccessDenied,
        FailureKind::Io => Status::IOFailed,
        FailureKind::Store | FailureKind::Archived => Status::BlobRequestFailed,
        FailureKind::Changed | FailureKind::Refused => Status::Failed,
    }
}

fn failed(path: &Path, error: &io::Error) -> Stop {
    Fault::writing(path, error).into()
}
