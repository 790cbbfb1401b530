//! The ASC MHL histories that a seal is to leave on its drive, as they stand before it.

use std::collections::HashMap;
use std::sync::Arc;

use manifest_io::HashKind;
use manifest_io::mhl::{self, Head, Link};
use tempfile::TempPath;

/// What a record takes beside its path and its hashes, and what each of those takes.
const RECORD_LENGTH: u64 = 100;
const HASH_LENGTH: u64 = 130;
/// A generation without records, a chain, and their entries in the seal's record.
const HISTORY_LENGTH: u64 = 32 << 10;

#[derive(Default)]
pub(super) struct Histories {
    /// Each comes before those that hold it, so the drive's own is the last.
    pub all: Vec<History>,
    /// The functions that every file and folder is hashed by. The checker of ASC takes those of the
    /// top for all that lies under it.
    pub kinds: Vec<HashKind>,
}

pub(super) struct History {
    /// Its folder with a slash at the end, or nothing for the drive's top.
    pub top: String,
    pub generations: Vec<Generation>,
    pub patterns: Vec<String>,
    /// Set if the manifest lists its files where they lie, so that it must stay as it is.
    pub is_fixed: bool,
}

#[derive(Clone)]
pub(super) struct Generation {
    pub link: Link,
    pub head: Head,
    pub file: Arc<TempPath>,
    pub author: Author,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Author {
    /// A seal of this drive.
    Seal,
    /// It came with the source, and is a blob too.
    Source,
    /// Another program, on this drive.
    Other,
}

impl Histories {
    /// The index of each, by its top.
    pub fn by_top(&self) -> HashMap<&str, usize> {
        self.all.iter().enumerate().map(|(index, it)| (it.top.as_str(), index)).collect()
    }

    /// What they will take once each has a new generation, where the lines of the `files` in the
    /// seal's sums take `sums` bytes.
    pub fn likely_length(&self, files: u64, sums: u64) -> u64 {
        let generations = self.all.iter().flat_map(|history| &history.generations);
        let old: u64 = generations.map(|it| it.file.metadata().map_or(0, |it| it.len())).sum();
        let records = files * (RECORD_LENGTH + HASH_LENGTH * self.kinds.len() as u64) + sums;
        if self.all.is_empty() { 0 } else { old + records + HISTORY_LENGTH * self.all.len() as u64 }
    }
}

/// The path on the drive of a file of the history at `top`.
pub(super) fn path_in(top: &str, name: &str) -> String {
    format!("{top}{}/{name}", mhl::FOLDER)
}
