//! A file that the workers read, opened when it is first needed.

use std::collections::{HashMap, VecDeque};
use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use manifest_core::DrivePath;

use super::pool::SLAB_LENGTH;
use crate::disk::{Cursor, FileStamp, Tree, open_regular, reopen_regular, system};
use crate::job::{Failure, FailureKind};

/// Finds the files that a manifest names, as NTFS would: in any letter case.
#[derive(Debug)]
pub(crate) struct PathMatcher {
    pub tree: Arc<Tree>,
    /// The folders last searched.
    recent: Mutex<VecDeque<(PathBuf, FoldedNames)>>,
}

/// A folder's entries by their folded names.
type FoldedNames = HashMap<String, Vec<OsString>>;

impl PathMatcher {
    pub fn new(tree: Arc<Tree>) -> Arc<Self> {
        Arc::new(Self { tree, recent: Mutex::default() })
    }

    /// Opens `path`, or else the only file that differs from it in letter case alone.
    pub fn open(&self, cursor: &mut Cursor, path: &Path) -> io::Result<(File, FileStamp)> {
        match open_exact(&self.tree, cursor, path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                open_exact(&self.tree, cursor, &self.resolve(path)?)
            }
            opened => opened,
        }
    }

    /// `path` as the disk spells it, as far as it exists.
    pub fn resolve(&self, path: &Path) -> io::Result<PathBuf> {
        let mut found = PathBuf::new();
        for name in path {
            let name = match self.tree.folder(&found) {
                Ok(folder) if folder.symlink_metadata(name).is_err() => {
                    self.only_match(&found, &name.to_string_lossy())?.unwrap_or(name.to_owned())
                }
                _ => name.to_owned(),
            };
            found.push(name);
        }
        Ok(found)
    }

    fn only_match(&self, folder: &Path, name: &str) -> io::Result<Option<OsString>> {
        let mut recent = self.recent.lock().unwrap_or_else(PoisonError::into_inner);
        let index = match recent.iter().position(|(path, _)| path == folder) {
            Some(at) => recent.remove(at).unwrap_or_default().1,
            None => {
                let mut index = FoldedNames::new();
                for entry in self.tree.folder(folder)?.entries()? {
                    let name = entry?.file_name();
                    index.entry(DrivePath::fold(&name.to_string_lossy())).or_default().push(name);
                }
                index
            }
        };
        let mut matches = index.get(&DrivePath::fold(name)).cloned().unwrap_or_default();
        recent.truncate(7);
        recent.push_front((folder.to_owned(), index));
        matches.sort();
        if let [first, second, ..] = &matches[..] {
            let (first, second) = (first.display(), second.display());
            let message = format!("{name} could mean {first} or {second}; rename one of them");
            return Err(io::Error::other(message));
        }
        Ok(matches.pop())
    }
}

fn open_exact(tree: &Tree, cursor: &mut Cursor, path: &Path) -> io::Result<(File, FileStamp)> {
    let (folder, name) = cursor.parent(tree, path)?;
    open_regular(folder, name)
}

enum Place {
    /// The file must match a manifest, whose hashes will show any change.
    Listed(Arc<PathMatcher>),
    /// Like `Listed`, for a file that is still being written and has any length.
    Growing(Arc<PathMatcher>),
    /// The file is being hashed for the first time, so it must hold still.
    Source(Arc<Tree>),
}

pub(crate) struct InputFile {
    place: Place,
    path: PathBuf,
    length: u64,
    kept_open: OnceLock<Result<Arc<OpenFile>, Failure>>,
}

pub(crate) struct OpenFile {
    pub file: File,
    pub stamp: FileStamp,
}

impl InputFile {
    /// A file that a manifest describes.
    pub fn listed(files: &Arc<PathMatcher>, path: PathBuf, length: u64) -> Arc<Self> {
        let place = Place::Listed(files.clone());
        Arc::new(Self { place, path, length, kept_open: OnceLock::new() })
    }

    /// A file of which some ranges are known, while others are still being written.
    pub fn growing(files: &Arc<PathMatcher>, path: PathBuf) -> Arc<Self> {
        let place = Place::Growing(files.clone());
        Arc::new(Self { place, path, length: 0, kept_open: OnceLock::new() })
    }

    /// A file that a manifest is about to describe.
    pub fn source(tree: &Arc<Tree>, path: PathBuf, length: u64) -> Arc<Self> {
        let place = Place::Source(tree.clone());
        Arc::new(Self { place, path, length, kept_open: OnceLock::new() })
    }

    /// Opens the file and checks its length. Only a long file stays open between reads: the
    /// system reads ahead per handle, but thousands of short files are under way at once.
    pub fn open(&self, cursor: &mut Cursor) -> Result<Arc<OpenFile>, Failure> {
        let mut open = || {
            let opened = match &self.place {
                Place::Listed(files) | Place::Growing(files) => files.open(cursor, &self.path),
                Place::Source(tree) => cursor
                    .parent(tree, &self.path)
                    .and_then(|(folder, name)| reopen_regular(folder, name)),
            };
            let (file, stamp) = opened.map_err(|error| Failure::io(&self.shown(), &error))?;
            if stamp.length != self.length && !matches!(self.place, Place::Growing(_)) {
                return Err(self.wrong_length(stamp.length));
            }
            Ok(Arc::new(OpenFile { file, stamp }))
        };
        if self.length > SLAB_LENGTH { self.kept_open.get_or_init(open).clone() } else { open() }
    }

    /// Fills `buffer` from `offset`.
    pub fn read(&self, open: &OpenFile, offset: u64, buffer: &mut [u8]) -> Result<(), Failure> {
        let unreadable = |error| Failure::io(&self.shown(), &error).at(offset);
        let length = system::read_at(&open.file, offset, buffer).map_err(unreadable)?;
        if length < buffer.len() {
            return Err(self.wrong_length(offset + length as u64));
        }
        self.check_unchanged(open)
    }

    /// Fails if a source has changed since it was opened.
    pub fn check_unchanged(&self, open: &OpenFile) -> Result<(), Failure> {
        let now = || FileStamp::of(&open.file).map_err(|error| Failure::io(&self.shown(), &error));
        if matches!(self.place, Place::Source(_)) && now()? != open.stamp {
            return Err(self.changed());
        }
        Ok(())
    }

    fn wrong_length(&self, found: u64) -> Failure {
        if let Place::Source(_) = self.place {
            return self.changed();
        }
        let (file, listed) = (self.shown(), self.length);
        let message =
            format!("{} has {found} bytes, but the manifest says {listed}", file.display());
        Failure::new(FailureKind::WrongLength, message).at(found.min(listed))
    }

    fn changed(&self) -> Failure {
        let message = format!("{} changed while it was read", self.shown().display());
        Failure::new(FailureKind::Changed, message)
    }

    /// The path within its tree.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The whole path, for messages.
    pub fn shown(&self) -> PathBuf {
        match &self.place {
            Place::Listed(files) | Place::Growing(files) => files.tree.path().join(&self.path),
            Place::Source(tree) => tree.path().join(&self.path),
        }
    }
}
