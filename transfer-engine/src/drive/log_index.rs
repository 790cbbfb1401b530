//! A copy log, arranged so that each blob of a manifest can find its entry.

use std::fs::File;
use std::path::Path;

use manifest_core::{Blob, BlobPath, Code, Header};
use manifest_io::{LogEntry, LogReader};

use super::{Drive, Entry};
use crate::database::{from_json, to_json};
use crate::job::{BlobOutcome, Failure, FailureKind, Fault, JobError};
use crate::journal::Journal;
use crate::run::{Job, first_choice};

const SCHEMA: &str = "
    CREATE TABLE entries (id INTEGER PRIMARY KEY, key TEXT, path TEXT, failed, taken, entry TEXT);
    CREATE INDEX by_key ON entries (key, taken, path)";

pub(crate) struct LogIndex {
    entries: Journal,
}

impl LogIndex {
    /// Reads the whole log. It is refused if it is of another drive.
    pub fn load(job: &Job, path: &Path, drive: &Drive) -> Result<Self, JobError> {
        let file = File::open(path).map_err(JobError::io("open the log", path))?;
        let mut reader = LogReader::new(file).map_err(JobError::invalid(path))?;
        let entries = Journal::temporary(SCHEMA)?;
        for entry in reader.by_ref() {
            let entry = match entry {
                Err(problem) if problem.code == Code::Unsupported => {
                    job.warn(&format!("{}: {problem}", path.display()));
                    continue;
                }
                entry => entry.map_err(JobError::invalid(path))?,
            };
            // A file path starts with a backslash, and so is never taken for a blob path.
            let file = entry.file.as_ref().map(|file| file.as_str());
            let key = file.or(entry.renamed_from.as_deref()).unwrap_or(&entry.path);
            let json = to_json(&entry).map_err(Fault::from)?;
            let row = (key, &entry.path, entry.is_failed(), json);
            entries.write("INSERT INTO entries VALUES (NULL, ?, ?, ?, 0, ?)", row)?;
        }
        if let (Some(logged), Some(Header { drive_id, .. })) = (reader.drive_id(), drive.header()?)
            && logged != drive_id.as_str()
        {
            return Err(JobError::Refused(format!(
                "{} is the log of drive {logged}, but the manifest is of drive {drive_id}",
                path.display()
            )));
        }
        Ok(Self { entries })
    }

    /// The entry for a blob. Each is given out once, since one file may make several blobs.
    pub fn take(&self, blob: &Blob) -> Result<Option<LogEntry>, Fault> {
        const EXACT: &str =
            "SELECT id, entry FROM entries WHERE key = ? AND taken = 0 AND path = ?";
        const NEXT: &str =
            "SELECT id, entry FROM entries WHERE key = ? AND taken = 0 AND path >= ?";
        let (file, path) = (blob.file.as_str(), blob.path.as_str());
        // A rename keeps the name up to its last dot. Microsoft's service may keep nothing.
        let first_rename = blob.path.renamed(2).map(|renamed| renamed.to_string());
        let stem = first_rename.as_deref().ok().and_then(|name| name.rsplit_once("2)"));
        let tries = [
            (EXACT, file, path),
            (NEXT, file, stem.map_or(path, |(stem, _)| stem)),
            (NEXT, file, ""),
            (NEXT, path, ""),
        ];
        for (query, key, from) in tries {
            let read = |row: &rusqlite::Row<'_>| Ok((row.get::<_, i64>(0)?, from_json(row, 1)?));
            if let Some((id, entry)) = self.entries.row(query, (key, from), read)? {
                self.entries.write("UPDATE entries SET taken = 1 WHERE id = ?", [id])?;
                return Ok(Some(entry));
            }
        }
        Ok(None)
    }

    /// The entry for a blob, if that says that it failed.
    fn take_failed(&self, job: &Job, blob: &Blob) -> Option<LogEntry> {
        let logged = self.take(blob).map_err(|fault| job.stop(fault)).ok()?;
        logged.filter(LogEntry::is_failed)
    }

    /// The name that a blob has in the store, given its entry.
    pub fn stored_name(&self, blob: &Blob, entry: Option<&LogEntry>) -> Result<BlobPath, Fault> {
        if let Some(entry) = entry {
            return Ok(entry.path.parse()?);
        }
        let query = "SELECT path FROM entries WHERE key = ? AND NOT failed";
        let container = self.entries.row(query, [blob.path.container_str()], |row| row.get(0))?;
        match container.map(|name: String| name.to_lowercase()) {
            Some(renamed) => Ok(format!("{renamed}/{}", blob.path.name()).parse()?),
            None => Ok(first_choice(blob)?),
        }
    }

    /// Reports the failures in the log that no blob of the manifest took.
    fn report_strays(&self, job: &Job) -> Result<(), Fault> {
        self.entries.for_each("SELECT path FROM entries WHERE failed AND NOT taken", [], |row| {
            let path: String = row.get(0)?;
            if job.options.filter.admits(&path) {
                let message = "the log lists it as failed, but the manifest does not have it";
                job.reject(&path, BlobOutcome::Failed(Failure::new(FailureKind::Missing, message)));
            }
            Ok(())
        })
    }
}

impl Drive {
    /// Like [`Drive::survey`], for the blobs that `log` lists as failed, or for all without one.
    pub(crate) fn survey_failed(
        &self,
        job: &Job,
        log: Option<&LogIndex>,
    ) -> Result<Option<Header>, JobError> {
        let Some(log) = log else { return self.survey(job, |_| true) };
        let header = self.survey(job, |blob| log.take_failed(job, blob).is_some())?;
        if header.is_some() {
            log.report_strays(job)?;
        }
        log.entries.write("UPDATE entries SET taken = 0", [])?;
        Ok(header)
    }

    /// The blobs that [`Drive::survey_failed`] planned, each with its entry in the log.
    pub(crate) fn failed_entries<'a>(
        &self,
        job: &'a Job,
        log: Option<&'a LogIndex>,
    ) -> Result<impl Iterator<Item = (Entry, Option<LogEntry>)> + use<'a>, JobError> {
        Ok(self.entries(job)?.filter_map(move |entry| match log {
            Some(log) => log.take_failed(job, &entry.blob).map(|logged| (entry, Some(logged))),
            None => Some((entry, None)),
        }))
    }
}
