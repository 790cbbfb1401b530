//! Limits a walk to the paths of a list.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use manifest_io::{Line, read_lines};

use super::lists::{ListedPath, Locator, PathList, is_comment};
use super::open_source::OpenSource;
use crate::api::{BlobOutcome, Failure, Fault, JobError, Notice};
use crate::base::file_count::FileCount;
use crate::run::{Database, Job, Reporter};

/// `line` is null for a folder that is there only because it holds something that is listed.
const TABLE: &str = "
    CREATE TABLE paths (source, path BLOB, line, shown, holds_listed, is_seen, PRIMARY KEY (source, path))";

pub(super) struct FileList {
    table: Database,
    name: String,
}

/// How much of a file or folder a list asks for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Wanted {
    /// The list names some things in the folder. `find` lists such a folder too, and not for its
    /// other contents.
    Part,
    Whole,
}

impl FileList {
    /// The path `-` stands for the standard input. A path that lies in no source fails at once.
    pub fn load(job: &Job, path: &Path, sources: &[OpenSource]) -> Result<Self, JobError> {
        let (input, name): (Box<dyn Read>, _) = if path == Path::new("-") {
            (Box::new(io::stdin()), "the list".to_owned())
        } else {
            let file = File::open(path).map_err(JobError::io("read the list", path))?;
            (Box::new(file), path.display().to_string())
        };
        let invalid = JobError::invalid(path);
        let mut paths = PathList::new()?;
        for line in read_lines(input).map_err(&invalid)?.take_while(|_| !job.reporter.is_halted()) {
            let Line { number, text } = line.map_err(&invalid)?;
            paths.add(ListedPath { line: number, text, hash: Vec::new() })?;
        }
        let locator = Locator::new(job, sources);
        let start = locator.find_start(&paths, path, &name)?;

        let list = Self { table: Database::temporary(TABLE)?, name };
        paths.for_each(&job.reporter, |ListedPath { line, text, .. }| {
            let located = locator.locate(&start, &text);
            if !located.exists && is_comment(&text) {
                return Ok(());
            }
            if located.in_sources.is_empty() {
                let message =
                    format!("line {line} of {} names it, but it is in no source", list.name);
                job.reporter.reject(&text, BlobOutcome::Failed(Failure::refused(message)));
            }
            for (source, file) in &located.in_sources {
                list.add(*source, file, line)?;
            }
            Ok(())
        })?;
        list.point_out_whole_folders(&job.reporter, sources)?;
        Ok(list)
    }

    fn point_out_whole_folders(
        &self,
        reporter: &Reporter,
        sources: &[OpenSource],
    ) -> Result<(), Fault> {
        let mut folders = FileCount::default();
        self.table.for_each(
            "SELECT source, shown FROM paths WHERE NOT holds_listed",
            [],
            |row| {
                let (source, path): (usize, String) = row.try_into()?;
                let path = sources[source].path_of(path.as_ref());
                if path.is_dir() {
                    folders.add(&path.to_string_lossy());
                }
                Ok(())
            },
        )?;
        if let Some(folders) = folders.described() {
            reporter.notice(Notice::WholeFolders { list: self.name.clone(), folders });
        }
        Ok(())
    }

    fn add(&self, source: usize, path: &Path, line: u64) -> Result<(), Fault> {
        let listed = "INSERT INTO paths VALUES (?, ?, ?3, ?4, FALSE, FALSE)
                      ON CONFLICT DO UPDATE SET line = ?3, shown = ?4";
        self.table.write(listed, (source, key(path), line, path.to_string_lossy()))?;
        for folder in path.ancestors().skip(1) {
            let holder = "INSERT INTO paths VALUES (?, ?, NULL, NULL, TRUE, FALSE)
                          ON CONFLICT DO UPDATE SET holds_listed = TRUE WHERE NOT holds_listed";
            self.table.write(holder, (source, key(folder)))?;
        }
        Ok(())
    }

    /// Says what is wanted of something that a walk has found, if anything is.
    pub fn visit(&self, source: usize, path: &Path) -> Result<Option<Wanted>, Fault> {
        let query =
            "UPDATE paths SET is_seen = TRUE WHERE source = ? AND path = ? RETURNING holds_listed";
        self.table.row(query, (source, key(path)), |row| {
            Ok(if row.get(0)? { Wanted::Part } else { Wanted::Whole })
        })
    }

    /// Fails each listed path that the walk did not come to, unless the filter leaves it out.
    pub fn fail_unseen(&self, job: &Job, sources: &[OpenSource]) -> Result<(), Fault> {
        let query =
            "SELECT source, shown, line FROM paths WHERE line AND NOT is_seen ORDER BY line";
        self.table.for_each(query, [], |row| {
            let (source, path, line): (usize, String, u64) = row.try_into()?;
            if job.options.filter.admits(&path) {
                let (source, path) = (&sources[source], Path::new(&path));
                let failure = source.not_taken(path, &format!("line {line} of {}", self.name));
                job.reporter.reject(&source.shown(path), BlobOutcome::Failed(failure));
            }
            Ok(())
        })
    }
}

fn key(path: &Path) -> &[u8] {
    path.as_os_str().as_encoded_bytes()
}
