//! Finds blobs that have one name and different bytes. An import keeps both only under `rename`.
//!
//! Such pairs are rare, so the first pass keeps just a hash of each name. Only if a hash repeats,
//! or there are too many to keep, are the manifests read again to compare the names themselves.

use std::hash::{BuildHasher, RandomState};

use manifest_core::{Blob, Code, Disposition, Problem, Rules};
use manifest_io::ManifestItem;

use super::manifest::Drive;
use crate::job::{Fault, JobError};
use crate::journal::Journal;
use crate::run::identity;

const MAX_NAMED: usize = 10;
const TABLES: &str =
    "CREATE TABLE blobs (name TEXT PRIMARY KEY, content, file TEXT, drive) WITHOUT ROWID";

pub(crate) struct NameClashes {
    hasher: RandomState,
    name_hashes: Vec<u64>,
    max_hashes: usize,
}

impl NameClashes {
    /// It takes at most an eighth of `memory`.
    pub fn new(memory: u64) -> Self {
        let max_hashes = (memory / 8) as usize / size_of::<u64>();
        Self { hasher: RandomState::new(), name_hashes: Vec::new(), max_hashes }
    }

    pub fn add(&mut self, blob: &Blob) {
        if self.name_hashes.len() < self.max_hashes {
            self.name_hashes.push(self.hasher.hash_one((&blob.path, &blob.snapshot)));
        }
    }

    /// Warnings for the blobs that were added, which are those of `drives` that `is_chosen` takes.
    /// `disposition` overrides that of every blob.
    pub fn problems(
        mut self,
        drives: &[Drive],
        disposition: Option<Disposition>,
        is_chosen: impl Fn(&Blob) -> bool,
    ) -> Result<Vec<Problem>, JobError> {
        self.name_hashes.sort_unstable();
        let has_repeats = self.name_hashes.windows(2).any(|pair| pair[0] == pair[1]);
        if !has_repeats && self.name_hashes.len() < self.max_hashes {
            return Ok(Vec::new());
        }
        self.name_hashes = Vec::new();

        let seen = Journal::temporary(TABLES)?;
        let mut problems = Vec::new();
        let mut unnamed = 0;
        for (number, drive) in (1u32..).zip(drives) {
            for item in drive.read_manifest(Rules::General)? {
                let ManifestItem::Blob(blob) = item else { continue };
                if !is_chosen(&blob) {
                    continue;
                }
                let Some(other) = self.earlier_rival(&seen, &blob, number)? else { continue };
                if problems.len() < MAX_NAMED {
                    problems.push(warning(&blob, &other, disposition));
                } else {
                    unnamed += 1;
                }
            }
        }
        if unnamed > 0 {
            let message = format!("{unnamed} more blobs have the name of an earlier one");
            problems.push(Problem::new(Code::NameClash, message));
        }
        Ok(problems)
    }

    /// Notes a blob, and describes the first one of its name if that has other bytes.
    fn earlier_rival(
        &self,
        seen: &Journal,
        blob: &Blob,
        drive: u32,
    ) -> Result<Option<String>, Fault> {
        let name = identity(&blob.path, blob.snapshot.as_ref());
        let hashes: Vec<_> =
            blob.content.extents().iter().map(|extent| (extent.offset, extent.hash)).collect();
        let content = if hashes.is_empty() && blob.length > 0 {
            // Without hashes, only one and the same file is known to have the same bytes.
            self.hasher.hash_one((drive, &blob.file))
        } else {
            self.hasher.hash_one((blob.length, hashes))
        };
        let query = "SELECT content, file, drive FROM blobs WHERE name = ?";
        let first: Option<(i64, String, u32)> = seen.row(query, [&name], |row| row.try_into())?;
        match first {
            None => {
                let row = (name, content.cast_signed(), blob.file.as_str(), drive);
                seen.write("INSERT INTO blobs VALUES (?, ?, ?, ?)", row)?;
                Ok(None)
            }
            Some((first_content, ..)) if first_content == content.cast_signed() => Ok(None),
            Some((_, file, first_drive)) if first_drive == drive => Ok(Some(file)),
            Some((_, file, first_drive)) => Ok(Some(format!("{file} on drive {first_drive}"))),
        }
    }
}

fn warning(blob: &Blob, other: &str, disposition: Option<Disposition>) -> Problem {
    let effect = match disposition.or(blob.disposition).unwrap_or_default() {
        Disposition::Rename => "renames the second",
        Disposition::Overwrite => "keeps only the second; `--disposition rename` keeps both",
        Disposition::NoOverwrite => "keeps only the first; `--disposition rename` keeps both",
    };
    let message =
        format!("{other} and {} differ, and both have this name. An import {effect}", blob.file);
    let mut problem = Problem::new(Code::NameClash, message);
    problem.blob = Some(blob.path.to_string());
    problem
}
