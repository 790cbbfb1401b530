//! Finds the files that a manifest names, as NTFS would: in any letter case.

use std::collections::HashMap;
use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use lru::LruCache;
use manifest_core::DrivePath;
use parking_lot::Mutex;

use crate::base::disk::{Cursor, FileStamp, Tree, if_found, open_regular, system};

const REMEMBERED: NonZeroUsize = NonZeroUsize::new(8).unwrap();

#[derive(Debug)]
pub(crate) struct PathMatcher {
    pub tree: Arc<Tree>,
    cache: Cache,
    /// The folders last searched.
    recent: Mutex<LruCache<PathBuf, FoldedNames>>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Cache {
    Use,
    Bypass,
}

/// A folder's entries by their folded names.
type FoldedNames = HashMap<String, Vec<OsString>>;

impl PathMatcher {
    pub fn new(tree: Arc<Tree>) -> Arc<Self> {
        Arc::new(Self { tree, cache: Cache::Use, recent: LruCache::new(REMEMBERED).into() })
    }

    /// One that takes each file out of the system's cache as it opens it.
    pub fn bypassing_cache(tree: Arc<Tree>) -> Arc<Self> {
        Arc::new(Self { tree, cache: Cache::Bypass, recent: LruCache::new(REMEMBERED).into() })
    }

    pub fn bypasses_cache(&self) -> bool {
        self.cache == Cache::Bypass
    }

    /// Opens `path`, or else the only file that differs from it in letter case alone.
    pub fn open(&self, cursor: &mut Cursor, path: &Path) -> io::Result<(File, FileStamp)> {
        let (file, stamp) = match open_exact(&self.tree, cursor, path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                open_exact(&self.tree, cursor, &self.resolve(path)?)?
            }
            opened => opened?,
        };
        if self.bypasses_cache() {
            system::drop_cache(&file)?;
        }
        Ok((file, stamp))
    }

    /// `path` as the disk spells it, as far as it exists.
    pub fn resolve(&self, path: &Path) -> io::Result<PathBuf> {
        let mut found = PathBuf::new();
        for name in path {
            let mut spelling = name.to_owned();
            if let Some(folder) = if_found(self.tree.folder(&found))?
                && if_found(folder.symlink_metadata(name))?.is_none()
                && let Some(other) = self.only_match(&found, &name.to_string_lossy())?
            {
                spelling = other;
            }
            found.push(spelling);
        }
        Ok(found)
    }

    fn only_match(&self, folder: &Path, name: &str) -> io::Result<Option<OsString>> {
        let read_names = || {
            let mut names = FoldedNames::new();
            for entry in self.tree.folder(folder)?.entries()? {
                let name = entry?.file_name();
                names.entry(DrivePath::fold(&name.to_string_lossy())).or_default().push(name);
            }
            io::Result::Ok(names)
        };
        let mut recent = self.recent.lock();
        let names = recent.try_get_or_insert_ref(folder, read_names)?;
        let mut matches = names.get(&DrivePath::fold(name)).cloned().unwrap_or_default();
        matches.sort();
        if let [first, second, ..] = &matches[..] {
            let (first, second) = (first.display(), second.display());
            let message = format!("{name} could mean {first} or {second}; rename one of them");
            return Err(io::Error::other(message));
        }
        Ok(matches.pop())
    }

    /// Like [`PathMatcher::open`], for a file that is not one of many.
    pub fn file(&self, path: impl AsRef<Path>) -> io::Result<File> {
        Ok(self.open(&mut Cursor::default(), path.as_ref())?.0)
    }
}

fn open_exact(tree: &Tree, cursor: &mut Cursor, path: &Path) -> io::Result<(File, FileStamp)> {
    let (folder, name) = cursor.parent(tree, path)?;
    open_regular(folder, name)
}
