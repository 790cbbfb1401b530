//! The lists of hashes that came with the sources.

use std::fs::File;
use std::path::{Path, PathBuf};

use manifest_core::{Code, Problem};
use manifest_io::{HashKind, ListedChecksum, read_checksum_list};

use super::file_count::FileCount;
use super::inventory::{Inventory, Line, What};
use super::lists::{Locator, SAMPLE_LENGTH, folder_of};
use super::open_source::OpenSource;
use crate::disk::real_path;
use crate::job::{BlobOutcome, Failure, FailureKind, Fault, JobError};
use crate::journal::Journal;
use crate::pack::ExpectedHash;
use crate::run::Job;

const TABLE: &str = "
    CREATE TABLE hashes (source, path TEXT, list, line, hash BLOB, is_seen);
    CREATE INDEX by_path ON hashes (source, path)";

pub(super) struct Expectations<'a> {
    table: Journal,
    lists: &'a [PathBuf],
    sources: &'a [OpenSource],
}

impl<'a> Expectations<'a> {
    pub fn load(
        job: &Job,
        lists: &'a [PathBuf],
        sources: &'a [OpenSource],
    ) -> Result<Self, JobError> {
        let expectations = Self { table: Journal::temporary(TABLE)?, lists, sources };
        for index in 0..lists.len() {
            expectations.load_list(job, index)?;
        }
        Ok(expectations)
    }

    fn load_list(&self, job: &Job, index: usize) -> Result<(), JobError> {
        let list = &self.lists[index];
        let invalid = JobError::invalid(list);
        let file = File::open(list).map_err(JobError::io("read the list", list))?;
        let mut entries = read_checksum_list(file).map_err(&invalid)?;
        let sample: Result<Vec<_>, _> = entries.by_ref().take(SAMPLE_LENGTH).collect();
        let sample = sample.map_err(&invalid)?;
        if sample.is_empty() {
            return Err(invalid(Problem::new(Code::Missing, "it lists no file")));
        }
        let texts: Vec<_> = sample.iter().map(|entry| entry.path.as_str()).collect();
        let locator = Locator::new(self.sources, self.starts(list), &texts);

        let mut found = 0u64;
        let mut outside = FileCount::default();
        for entry in sample.into_iter().map(Ok).chain(entries).take_while(|_| !job.is_halted()) {
            let ListedChecksum { line, path, hash, .. } = entry.map_err(&invalid)?;
            let located = locator.locate(&path);
            if located.in_sources.is_empty() && located.exists {
                outside.add(&path);
            } else if located.in_sources.is_empty() {
                let message =
                    format!("{} names it, but it does not exist", self.place(index, line));
                let failure = Failure::new(FailureKind::Missing, message);
                job.reject(&located.path.to_string_lossy(), BlobOutcome::Failed(failure));
            }
            for (source, file) in located.in_sources {
                found += u64::from(located.exists);
                let row = (source, file.to_string_lossy(), index, line, &hash);
                self.table.write("INSERT INTO hashes VALUES (?, ?, ?, ?, ?, FALSE)", row)?;
            }
        }
        if let Some(files) = outside.described() {
            let message = format!("{} names files outside the sources: {files}", list.display());
            if found == 0 {
                return Err(JobError::Refused(format!("{message}; it names none inside them")));
            }
            job.warn(&format!("{message}; they are neither checked nor copied"));
        }
        Ok(())
    }

    fn starts(&self, list: &Path) -> Vec<PathBuf> {
        let roots = || self.sources.iter().map(|source| source.tree.path());
        let mut starts = Vec::from_iter(folder_of(list));
        starts.extend(roots().map(Path::to_owned));
        starts.extend(real_path("."));
        starts.extend(roots().filter_map(Path::parent).map(Path::to_owned));
        starts
    }

    fn place(&self, list: usize, line: u64) -> String {
        format!("line {line} of {}", self.lists[list].display())
    }

    /// The hashes that a file of a source must have.
    pub fn of(&self, source: usize, file: &Path) -> Result<Vec<ExpectedHash>, Fault> {
        let query = "SELECT list, line, hash FROM hashes WHERE source = ? AND path = ?";
        self.table.rows(query, (source, file.to_string_lossy()), |row| {
            let (list, line, hash): (usize, u64, Vec<u8>) = row.try_into()?;
            let kind = HashKind::of_length(hash.len()).ok_or(rusqlite::Error::InvalidQuery)?;
            Ok(ExpectedHash { kind, hash, place: self.place(list, line) })
        })
    }

    /// Fails each listed file that the walk did not find, and warns of files that no list has.
    /// If the walk `is_partial` on purpose, a file that exists does not fail.
    pub fn compare_with(
        &self,
        job: &Job,
        found: &mut Inventory,
        is_partial: bool,
    ) -> Result<(), JobError> {
        let own_paths: Vec<_> = self.lists.iter().filter_map(|it| real_path(it).ok()).collect();
        let mut unlisted = FileCount::default();
        for line in found.lines()?.take_while(|_| !job.is_halted()) {
            let Line { source, path, what: What::File(_) } = line? else { continue };
            let update =
                "UPDATE hashes SET is_seen = TRUE WHERE source = ? AND path = ? RETURNING 1";
            let is_listed = self.table.any(update, (source, path.to_string_lossy()))?;
            if !is_listed && !own_paths.contains(&self.sources[source].tree.path_of(&path)) {
                unlisted.add(&self.sources[source].shown(path.as_ref()));
            }
        }
        if job.is_halted() {
            return Ok(());
        }
        if let Some(files) = unlisted.described() {
            job.warn(&format!("no list of --expect has {files}; such files are copied unchecked"));
        }
        let query = "SELECT source, path, list, MIN(line) FROM hashes WHERE NOT is_seen
                     GROUP BY source, path";
        Ok(self.table.for_each(query, [], |row| {
            let (source, path, list, line): (usize, String, usize, u64) = row.try_into()?;
            let (source, file) = (&self.sources[source], Path::new(&path));
            if job.options.filter.admits(&path) && (!is_partial || source.lacks(file)) {
                let (place, why) = (self.place(list, line), source.why_not_taken(file));
                let failure =
                    Failure::new(FailureKind::Missing, format!("{place} names it, but {why}"));
                job.reject(&source.shown(file), BlobOutcome::Failed(failure));
            }
            Ok(())
        })?)
    }
}
