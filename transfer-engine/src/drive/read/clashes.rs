//! Finds blobs that have one name and different bytes. An import keeps both only under `rename`.
//!
//! Such pairs are rare, so the first pass keeps just two hashes of each blob. Only if they show a
//! clash, or there are too many to keep, are the manifests read again to compare the names.

use std::hash::{BuildHasher, Hash, Hasher};
use std::num::NonZeroU64;

use foldhash::quality::RandomState;
use manifest_core::{Blob, Code, Disposition, Problem, Rules};
use manifest_io::ManifestItem;

use super::drive::Drive;
use crate::api::{Fault, JobError};
use crate::run::Database;
use crate::run::client::identity;

const MAX_NAMED: usize = 10;
const TABLES: &str =
    "CREATE TABLE blobs (name TEXT PRIMARY KEY, content, file TEXT, drive) WITHOUT ROWID";

pub(crate) struct NameClashes {
    hasher: RandomState,
    blobs: Vec<BlobHashes>,
    max_blobs: usize,
}

struct BlobHashes {
    name: u64,
    /// `None` if the manifest has no hashes for the blob.
    content: Option<NonZeroU64>,
}

impl NameClashes {
    /// It takes at most an eighth of `memory`.
    pub fn new(memory: u64) -> Self {
        let max_blobs = (memory / 8) as usize / size_of::<BlobHashes>();
        Self { hasher: RandomState::default(), blobs: Vec::new(), max_blobs }
    }

    pub fn add(&mut self, blob: &Blob) {
        if self.blobs.len() < self.max_blobs {
            let name = self.hasher.hash_one((&blob.path, &blob.snapshot));
            self.blobs.push(BlobHashes { name, content: self.content_hash(blob) });
        }
    }

    /// Warnings for the blobs that were added, which are those of `drives` that `is_chosen` takes
    /// from the drive with that index.
    /// `disposition` overrides that of every blob.
    pub fn problems(
        mut self,
        drives: &[Drive],
        disposition: Option<Disposition>,
        is_chosen: impl Fn(usize, &Blob) -> bool,
    ) -> Result<Vec<Problem>, JobError> {
        self.blobs.sort_unstable_by_key(|blob| blob.name);
        let may_clash = |[a, b]: &[BlobHashes; 2]| {
            a.name == b.name && (a.content.is_none() || a.content != b.content)
        };
        if !self.blobs.array_windows().any(may_clash) && self.blobs.len() < self.max_blobs {
            return Ok(Vec::new());
        }
        self.blobs = Vec::new();

        let seen = Database::temporary(TABLES)?;
        let mut problems = Vec::new();
        let mut unnamed = 0;
        for (number, drive) in (1u32..).zip(drives) {
            for item in drive.read_manifest(Rules::General)? {
                let ManifestItem::Blob(blob) = item else { continue };
                if !is_chosen(number as usize - 1, &blob) {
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

    fn content_hash(&self, blob: &Blob) -> Option<NonZeroU64> {
        let extents = blob.content.extents();
        if extents.is_empty() && blob.length > 0 {
            return None;
        }
        let mut hasher = self.hasher.build_hasher();
        blob.length.hash(&mut hasher);
        for extent in extents {
            (extent.offset, extent.hash).hash(&mut hasher);
        }
        NonZeroU64::new(hasher.finish())
    }

    /// Notes a blob, and describes the first one of its name if that has other bytes.
    fn earlier_rival(
        &self,
        seen: &Database,
        blob: &Blob,
        drive: u32,
    ) -> Result<Option<String>, Fault> {
        let name = identity(&blob.path, blob.snapshot.as_ref());
        let content = match self.content_hash(blob) {
            Some(hash) => hash.get(),
            // Without hashes, only one and the same file is known to have the same bytes.
            None => self.hasher.hash_one((drive, &blob.file)),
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
        Disposition::Overwrite => "keeps only the second; the disposition `rename` keeps both",
        Disposition::NoOverwrite => "keeps only the first; the disposition `rename` keeps both",
    };
    let message =
        format!("{other} and {} differ, and both have this name. An import {effect}", blob.file);
    let mut problem = Problem::new(Code::NameClash, message);
    problem.blob = Some(blob.path.to_string());
    problem
}
