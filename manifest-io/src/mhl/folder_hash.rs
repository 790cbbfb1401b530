//! The hashes of a folder, from those of what it holds.

use super::model::FolderHash;
use crate::file_hash::{FileHash, HashKind};

/// Takes the entries of one folder, in any order.
#[derive(Debug)]
pub struct FolderHasher {
    kind: HashKind,
    /// The entries' hashes, end to end.
    contents: Vec<u8>,
    structures: Vec<u8>,
}

impl FolderHasher {
    /// Starts on an empty folder.
    pub fn new(kind: HashKind) -> Self {
        Self { kind, contents: Vec::new(), structures: Vec::new() }
    }

    /// Adds an entry. A file gives its hash for both.
    pub fn add(&mut self, name: &str, content: &FileHash, structure: &FileHash) {
        self.contents.extend(&content.bytes);
        self.structures.extend(self.hash([name.as_bytes(), &structure.bytes]).bytes);
    }

    /// The folder's own hashes.
    pub fn finish(&self) -> FolderHash {
        let [content, structure] = [&self.contents, &self.structures].map(|all| {
            let mut hashes = Vec::from_iter(all.chunks(self.kind.length()));
            hashes.sort_unstable();
            self.hash(hashes)
        });
        FolderHash { content, structure }
    }

    fn hash<'a>(&self, parts: impl IntoIterator<Item = &'a [u8]>) -> FileHash {
        let mut hasher = self.kind.hasher();
        parts.into_iter().for_each(|part| hasher.update(part));
        hasher.finish()
    }
}
