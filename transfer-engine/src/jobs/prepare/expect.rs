//! The lists of hashes that came with the sources.

use std::fs::File;
use std::path::{Path, PathBuf};

use manifest_core::{Code, Problem};
use manifest_io::{HashKind, ListedChecksum, read_checksum_list, without_bag_escapes};

use super::file_count::FileCount;
use super::inventory::{Inventory, Line, What};
use super::lists::{ListedPath, Locator, PathList, Start};
use super::open_source::OpenSource;
use crate::api::{BlobOutcome, Failure, FailureKind, Fault, JobError, Warning};
use crate::base::disk::real_path;
use crate::fill::ExpectedHash;
use crate::run::{Database, Job, Reporter};

const TABLE: &str = "
    CREATE TABLE hashes (source, path TEXT, list, line, hash BLOB, is_seen);
    CREATE INDEX by_path ON hashes (source, path)";

pub(super) struct Expectations<'a> {
    table: Database,
    lists: &'a [PathBuf],
    sources: &'a [OpenSource],
}

impl<'a> Expectations<'a> {
    pub fn load(
        job: &Job,
        lists: &'a [PathBuf],
        sources: &'a [OpenSource],
    ) -> Result<Self, JobError> {
        let expectations = Self { table: Database::temporary(TABLE)?, lists, sources };
        let locator = Locator::new(job, sources);
        for index in 0..lists.len() {
            expectations.load_list(&job.reporter, &locator, index)?;
        }
        Ok(expectations)
    }

    fn load_list(
        &self,
        reporter: &Reporter,
        locator: &Locator<'_>,
        index: usize,
    ) -> Result<(), JobError> {
        let list = &self.lists[index];
        let name = list.display().to_string();
        let paths = read_list(reporter, list)?;
        let start = locator.find_start(&paths, list, &name)?;

        let mut found = 0u64;
        let (mut outside, mut missing) = (FileCount::default(), FileCount::default());
        paths.for_each(reporter, |ListedPath { line, text, hash }| {
            let located = locator.locate(&start, &text);
            if located.in_sources.is_empty() && located.exists {
                outside.add(&text);
            } else if located.in_sources.is_empty() {
                missing.add(&text);
            }
            for (source, file) in located.in_sources {
                found += u64::from(located.exists);
                let row = (source, file.to_string_lossy(), index, line, &hash);
                self.table.write("INSERT INTO hashes VALUES (?, ?, ?, ?, ?, FALSE)", row)?;
            }
            Ok(())
        })?;
        if found == 0 && !reporter.is_halted() {
            let example = outside.described().or(missing.described());
            return Err(JobError::ListOutsideSources { list: name, example });
        }
        if let Some(files) = outside.described() {
            reporter.warn(Warning::ListedOutsideSources { list: name, files });
        }
        if missing.described().is_some() {
            self.fail_missing_outside(reporter, locator, &start, &paths, index)?;
        }
        Ok(())
    }

    /// Those that are missing inside the sources fail once the walk has not found them.
    fn fail_missing_outside(
        &self,
        reporter: &Reporter,
        locator: &Locator<'_>,
        start: &Start,
        paths: &PathList,
        index: usize,
    ) -> Result<(), Fault> {
        paths.for_each(reporter, |ListedPath { line, text, .. }| {
            let located = locator.locate(start, &text);
            if located.in_sources.is_empty() && !located.exists {
                let message =
                    format!("{} names it, but it does not exist", self.place(index, line));
                let failure = Failure::new(FailureKind::Missing, message);
                reporter.reject(&located.path.to_string_lossy(), BlobOutcome::Failed(failure));
            }
            Ok(())
        })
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
        for line in found.lines()?.take_while(|_| !job.reporter.is_halted()) {
            let Line { source, path, what: What::File(_) } = line? else { continue };
            let update =
                "UPDATE hashes SET is_seen = TRUE WHERE source = ? AND path = ? RETURNING 1";
            let is_listed = self.table.any(update, (source, path.to_string_lossy()))?;
            if !is_listed && !own_paths.contains(&self.sources[source].path_of(path.as_ref())) {
                unlisted.add(&self.sources[source].shown(path.as_ref()));
            }
        }
        if job.reporter.is_halted() {
            return Ok(());
        }
        if let Some(files) = unlisted.described() {
            job.reporter.warn(Warning::NotInLists { files });
        }
        let query = "SELECT source, path, list, MIN(line) FROM hashes WHERE NOT is_seen
                     GROUP BY source, path";
        Ok(self.table.for_each(query, [], |row| {
            let (source, path, list, line): (usize, String, usize, u64) = row.try_into()?;
            let (source, file) = (&self.sources[source], Path::new(&path));
            if job.options.filter.admits(&path) && (!is_partial || source.lacks(file)) {
                let failure = source.not_taken(file, &self.place(list, line));
                job.reporter.reject(&source.shown(file), BlobOutcome::Failed(failure));
            }
            Ok(())
        })?)
    }
}

fn read_list(reporter: &Reporter, list: &Path) -> Result<PathList, JobError> {
    let invalid = JobError::invalid(list);
    let file = File::open(list).map_err(JobError::io("read the list", list))?;
    let name = list.file_name().unwrap_or_default().to_string_lossy();
    let is_of_bag =
        name.trim_start_matches("tag").starts_with("manifest-") && name.ends_with(".txt");
    let mut paths = PathList::new()?;
    for entry in read_checksum_list(file).map_err(&invalid)?.take_while(|_| !reporter.is_halted()) {
        let ListedChecksum { line, path, hash, .. } = entry.map_err(&invalid)?;
        let text = if is_of_bag { without_bag_escapes(&path) } else { path };
        paths.add(ListedPath { line, text, hash })?;
    }
    if paths.is_empty()? && !reporter.is_halted() {
        return Err(invalid(Problem::new(Code::Missing, "it lists no file")));
    }
    Ok(paths)
}
