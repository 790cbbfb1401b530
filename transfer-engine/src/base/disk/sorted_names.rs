//! A folder's entries in order, without holding all of a huge folder in memory.

use std::io;

use super::system::{Dir, DirEntry};

/// A stretch of a folder's entries, in the order of their keys.
#[derive(Debug)]
pub struct SortedNames<K> {
    /// The smallest keys, in order.
    pub keys: Vec<K>,
    /// Whether no key was left out for want of room.
    pub is_complete: bool,
}

impl<K: Ord> SortedNames<K> {
    /// Reads the whole folder, and keeps the `limit` smallest of the keys that `key` gives.
    /// To go on, read it again with a `key` that passes over what was seen.
    pub fn read(
        folder: &Dir,
        limit: usize,
        mut key: impl FnMut(DirEntry) -> io::Result<Option<K>>,
    ) -> io::Result<Self> {
        let mut names = Self { keys: Vec::new(), is_complete: true };
        for entry in folder.entries()? {
            names.keys.extend(key(entry?)?);
            if names.keys.len() > limit + limit / 2 {
                names.keep_smallest(limit);
            }
        }
        names.keep_smallest(limit);
        names.keys.sort_unstable();
        names.keys.shrink_to_fit();
        Ok(names)
    }

    fn keep_smallest(&mut self, limit: usize) {
        if self.keys.len() > limit {
            self.keys.select_nth_unstable(limit);
            self.keys.truncate(limit);
            self.is_complete = false;
        }
    }
}
