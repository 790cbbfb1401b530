//! A copy log, arranged so that each blob of a manifest can find its entry.

use std::fs::File;
use std::path::Path;

use manifest_core::{Blob, BlobPath, Code, Header};
use manifest_io::{LogEntry, LogReader};

use crate::api::{BlobOutcome, Failure, FailureKind, Fault, JobError, Warning};
use crate::base::sqlite::{from_json, to_json};
use crate::drive::read::{
    Catalogue, Drive, ManifestEntry, Scope, Survey, chosen_entries, survey_manifest,
};
use crate::run::client::first_choice;
use crate::run::{Database, Job, Reporter};

const SCHEMA: &str = "
    CREATE TABLE entries (id INTEGER PRIMARY KEY, key TEXT, path TEXT, failed, taken, entry TEXT);
    CREATE INDEX by_key ON entries (key, taken, path)";

pub(crate) struct LogIndex {
    entries: Database,
    /// The drive's status, if that is a failure which no entry explains. The log then does not say
    /// what is left to repair.
    unexplained_status: Option<String>,
}

impl LogIndex {
    /// Reads the whole log. It is refused if it is of another drive.
    pub fn load(reporter: &Reporter, path: &Path, drive: &Drive) -> Result<Self, JobError> {
        let file = File::open(path).map_err(JobError::io("open the log", path))?;
        let mut reader = LogReader::new(file).map_err(JobError::invalid(path))?;
        let entries = Database::temporary(SCHEMA)?;
        let mut explains_failure = false;
        for entry in reader.by_ref() {
            let entry = match entry {
                Err(problem) if problem.code == Code::Unsupported => {
                    reporter
                        .warn(Warning::FileProblem { file: path.display().to_string(), problem });
                    explains_failure = true;
                    continue;
                }
                entry => entry.map_err(JobError::invalid(path))?,
            };
            // A file path starts with a backslash, and so is never taken for a blob path.
            let file = entry.file.as_ref().map(|file| file.as_str());
            let key = file.or(entry.renamed_from.as_deref()).unwrap_or(&entry.path);
            explains_failure |= entry.is_failed();
            let json = to_json(&entry).map_err(Fault::from)?;
            let row = (key, &entry.path, entry.is_failed(), json);
            entries.write("INSERT INTO entries VALUES (NULL, ?, ?, ?, 0, ?)", row)?;
        }
        if let (Some(logged), Some(Header { drive_id, .. })) = (reader.drive_id(), drive.header()?)
            && logged != drive_id.as_str()
        {
            return Err(JobError::LogOfOtherDrive {
                log: path.to_owned(),
                logged: logged.to_owned(),
                drive_id: drive_id.to_string(),
            });
        }
        let unexplained_status = match reader.drive_status() {
            None | Some("Completed" | "CompletedWithWarnings") => None,
            Some(_) if explains_failure => None,
            Some(status) => Some(status.to_owned()),
        };
        Ok(Self { entries, unexplained_status })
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
    fn take_failed(&self, reporter: &Reporter, blob: &Blob) -> Option<LogEntry> {
        match self.take(blob) {
            Ok(Some(logged)) if logged.is_failed() => Some(logged),
            Ok(_) => None,
            Err(fault) => {
                reporter.stop(fault);
                None
            }
        }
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
                job.reporter.reject(
                    &path,
                    BlobOutcome::Failed(Failure::new(FailureKind::Missing, message)),
                );
            }
            Ok(())
        })
    }
}

/// Like [`survey_manifest`], for the blobs that `log` lists as failed, or for all without one.
pub(crate) fn survey_failed(
    drive: &Drive,
    job: &Job,
    log: Option<&LogIndex>,
) -> Result<Option<Survey>, JobError> {
    let Some(log) = log else { return survey_manifest(drive, job, Scope::Manifest, |_| true) };
    if let Some(status) = &log.unexplained_status {
        return Err(JobError::LogNamesNoFailure { status: status.clone() });
    }
    let survey = survey_manifest(drive, job, Scope::Manifest, |blob| {
        log.take_failed(&job.reporter, blob).is_some()
    })?;
    if survey.is_some() {
        log.report_strays(job)?;
    }
    log.entries.write("UPDATE entries SET taken = 0", [])?;
    Ok(survey)
}

/// The blobs that [`survey_failed`] planned.
pub(crate) fn failed_entries<'a>(
    drive: &Drive,
    catalogue: Option<&Catalogue>,
    job: &'a Job,
    log: Option<&'a LogIndex>,
) -> Result<impl Iterator<Item = ManifestEntry> + use<'a>, JobError> {
    Ok(chosen_entries(drive, catalogue, job)?.filter_map(move |mut entry| {
        if let Some(log) = log {
            entry.logged = Some(Box::new(log.take_failed(&job.reporter, &entry.blob)?));
        }
        Some(entry)
    }))
}
