//! What the generations of an ASC MHL history add up to.

use std::collections::BTreeSet;
use std::io::Read;
use std::path::Path;

use ignore::gitignore::{Gitignore, GitignoreBuilder};
use manifest_core::{Code, Problem};
use manifest_io::mhl::{self, Action, FileRecord, HashListReader, Record};
use manifest_io::{FileHash, HashKind};
use serde::{Deserialize, Serialize};

use crate::api::{Fault, JobError};
use crate::base::records::{pack, unpack};
use crate::run::{Database, Reporter};

/// What a history leaves out if it names nothing.
pub(crate) const USUAL_PATTERNS: [&str; 3] = [".DS_Store", mhl::FOLDER, "ascmhl/"];
const TABLE: &str = "CREATE TABLE files (path TEXT PRIMARY KEY, file BLOB) WITHOUT ROWID";

pub(crate) struct Recorded {
    table: Database,
    /// Those of the last generation.
    pub patterns: Vec<String>,
    /// The functions that any generation hashes folders with.
    pub folder_kinds: BTreeSet<HashKind>,
    generations: usize,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct RecordedFile {
    pub path: String,
    /// By each function, those that came first and did not fail.
    pub hashes: Vec<FileHash>,
    /// Where it first stands: the index of the generation, and the line.
    pub generation: usize,
    pub line: u64,
    /// Whether it is a generation of a history within this one.
    pub is_reference: bool,
}

impl Recorded {
    pub fn new() -> Result<Self, JobError> {
        Ok(Self {
            table: Database::temporary(TABLE)?,
            patterns: USUAL_PATTERNS.map(Into::into).into(),
            folder_kinds: BTreeSet::new(),
            generations: 0,
        })
    }

    /// Reads the next generation. `shown` is its path.
    pub fn add(
        &mut self,
        reporter: &Reporter,
        shown: &Path,
        input: impl Read,
    ) -> Result<(), JobError> {
        let reader = HashListReader::new(input).map_err(JobError::invalid(shown))?;
        self.folder_kinds.extend(reader.head().root.iter().map(|it| it.content.kind));
        if !reader.head().ignore.is_empty() {
            self.patterns = reader.head().ignore.clone();
        }
        for record in reader.take_while(|_| !reporter.is_halted()) {
            match record.map_err(JobError::invalid(shown))? {
                Record::File(file) => self.add_file(file, false)?,
                Record::Folder { hashes, .. } => {
                    self.folder_kinds.extend(hashes.iter().map(|it| it.content.kind));
                }
                Record::Reference { line, path, c4 } => {
                    let hashes = vec![(c4, Action::Original)];
                    self.add_file(
                        FileRecord { line, path, hashes, ..FileRecord::default() },
                        true,
                    )?;
                }
            }
        }
        self.generations += 1;
        Ok(())
    }

    fn add_file(&self, record: FileRecord, is_reference: bool) -> Result<(), Fault> {
        let FileRecord { line, path, hashes, previous_path, .. } = record;
        let mut known = self.get(&path)?;
        if let Some(previous) = previous_path {
            known = self.get(&previous)?.or(known);
            self.table.write("DELETE FROM files WHERE path = ?", [previous])?;
        }
        let mut file = match known {
            Some(known) => RecordedFile { path, ..known },
            None => RecordedFile {
                path,
                hashes: Vec::new(),
                generation: self.generations,
                line,
                is_reference,
            },
        };
        let known_kinds = Vec::from_iter(file.hashes.iter().map(|hash| hash.kind));
        for (hash, action) in hashes {
            if action != Action::Failed && !known_kinds.contains(&hash.kind) {
                file.hashes.push(hash);
            }
        }
        self.table.write("REPLACE INTO files VALUES (?, ?)", (&file.path, pack(&file)?))
    }

    pub fn get(&self, path: &str) -> Result<Option<RecordedFile>, Fault> {
        self.table.row("SELECT file FROM files WHERE path = ?", [path], unpack)
    }

    /// Visits what the folder must have.
    pub fn each(
        &self,
        ignored: &Gitignore,
        mut visit: impl FnMut(RecordedFile) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        self.table.for_each("SELECT file FROM files", [], |row| {
            let file: RecordedFile = unpack(row)?;
            // A list of MHL 1 may have absolute paths, which no pattern can be matched against.
            let is_ignored = !Path::new(&file.path).has_root()
                && ignored.matched_path_or_any_parents(&file.path, false).is_ignore();
            if is_ignored && !file.is_reference { Ok(()) } else { visit(file) }
        })
    }
}

impl RecordedFile {
    /// Of its functions, the one that takes least time.
    pub fn fastest_kind(&self) -> Option<HashKind> {
        let kinds = || self.hashes.iter().map(|hash| hash.kind);
        let is_fast =
            |kind: &HashKind| matches!(kind, HashKind::Xxh64 | HashKind::Xxh3 | HashKind::Xxh128);
        kinds().find(is_fast).or(kinds().min())
    }
}

/// What the patterns of the history at `shown` match.
pub(crate) fn ignored_by(patterns: &[String], shown: &Path) -> Result<Gitignore, JobError> {
    let mut builder = GitignoreBuilder::new(".");
    for pattern in patterns {
        // As in git, one that is malformed matches nothing.
        let _ = builder.add_line(None, pattern);
    }
    let too_many = |_| Problem::new(Code::ParserLimit, "its patterns are too many");
    builder.build().map_err(too_many).map_err(JobError::invalid(shown))
}
