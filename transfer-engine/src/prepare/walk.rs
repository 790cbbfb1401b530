//! Walks a source in a stable order, and accounts for everything in it.

use std::ffi::{OsStr, OsString};
use std::io;
use std::path::{Path, PathBuf};

use cap_fs_ext::DirExt;
use cap_std::fs::Dir;

use crate::disk::{FileStamp, SortedNames, Tree};
use crate::drive::{MANIFEST_NAME, SIDE_FOLDER, STATE_FOLDER};
use crate::job::{BlobOutcome, Failure, Filter};
use crate::pack::{Mode, PARTIAL_MANIFEST_NAME};

/// A larger folder is read once for every so many entries.
const NAMES_AT_ONCE: usize = 1 << 17;
/// What file systems keep for themselves at the top of a drive.
const SYSTEM_FOLDERS: &[&str] = &["lost+found", "System Volume Information", "$RECYCLE.BIN"];

pub(super) struct SourceFile {
    /// The path within the source's tree.
    pub path: PathBuf,
    pub stamp: FileStamp,
}

pub(super) enum Found {
    File(SourceFile),
    Rejected { shown: String, outcome: BlobOutcome },
}

pub(super) struct Walk<'a> {
    tree: &'a Tree,
    filter: &'a Filter,
    mode: Mode,
    /// The drives being written, which must not be read as a part of the source.
    drives: Vec<PathBuf>,
    stack: Vec<Level>,
    start_failure: Option<io::Error>,
}

struct Level {
    folder: Dir,
    path: PathBuf,
    names: std::vec::IntoIter<OsString>,
    /// The last name seen, and whether the folder has more than `names`.
    last: Option<OsString>,
    has_more: bool,
}

impl<'a> Walk<'a> {
    /// Walks the whole tree, or only its `file`.
    pub fn new(
        tree: &'a Tree,
        file: Option<&Path>,
        filter: &'a Filter,
        mode: Mode,
        drives: Vec<PathBuf>,
    ) -> Self {
        let mut walk = Self { tree, filter, mode, drives, stack: Vec::new(), start_failure: None };
        match tree.root().try_clone() {
            Ok(folder) => {
                let names = Vec::from_iter(file.map(OsString::from)).into_iter();
                walk.stack.push(Level {
                    folder,
                    path: PathBuf::new(),
                    names,
                    last: None,
                    has_more: file.is_none(),
                });
            }
            Err(error) => walk.start_failure = Some(error),
        }
        walk
    }

    fn visit(&mut self, name: &OsStr) -> Option<Found> {
        let level = self.stack.last()?;
        let path = level.path.join(name);
        if self.mode == Mode::InPlace && self.stack.len() == 1 && is_ours(name) {
            return None;
        }
        if self.filter.excludes(&path.to_string_lossy()) {
            return None;
        }
        let metadata = match level.folder.symlink_metadata(name) {
            Ok(metadata) => metadata,
            Err(error) => return Some(self.failed(&path, &error)),
        };
        if metadata.is_dir() {
            if self.mode == Mode::InPlace
                && self.stack.len() == 1
                && SYSTEM_FOLDERS.iter().any(|own| name == *own)
            {
                return self.skipped(&path, "it belongs to the file system");
            }
            if self.drives.contains(&self.tree.path().join(&path)) {
                return self.skipped(&path, "it is a drive of this job");
            }
            match level.folder.open_dir_nofollow(name) {
                Ok(folder) => self.stack.push(Level {
                    folder,
                    path,
                    names: Default::default(),
                    last: None,
                    has_more: true,
                }),
                Err(error) => return Some(self.failed(&path, &error)),
            }
            None
        } else if metadata.is_file() {
            let admitted = self.filter.admits(&path.to_string_lossy());
            admitted.then(|| Found::File(SourceFile { path, stamp: FileStamp::from(&metadata) }))
        } else if metadata.is_symlink() {
            self.skipped(&path, "it is a symbolic link, and links are not followed")
        } else {
            self.skipped(&path, "it is a device, pipe or socket")
        }
    }

    fn skipped(&self, path: &Path, reason: &str) -> Option<Found> {
        let shown = self.tree.path().join(path).display().to_string();
        let outcome = BlobOutcome::skipped(reason);
        self.filter.admits(&path.to_string_lossy()).then_some(Found::Rejected { shown, outcome })
    }

    fn failed(&self, path: &Path, error: &io::Error) -> Found {
        let shown = self.tree.path().join(path);
        let outcome = BlobOutcome::Failed(Failure::io(&shown, error));
        Found::Rejected { shown: shown.display().to_string(), outcome }
    }
}

impl Iterator for Walk<'_> {
    type Item = Found;

    fn next(&mut self) -> Option<Found> {
        if let Some(error) = self.start_failure.take() {
            return Some(self.failed(Path::new(""), &error));
        }
        loop {
            let level = self.stack.last_mut()?;
            let found = if let Some(name) = level.names.next() {
                self.visit(&name)
            } else if level.has_more {
                level.read_more().err().and_then(|error| {
                    let level = self.stack.pop()?;
                    Some(self.failed(&level.path, &error))
                })
            } else {
                let level = self.stack.pop()?;
                let is_empty = level.last.is_none() && !self.stack.is_empty();
                is_empty
                    .then(|| {
                        self.skipped(&level.path, "it is an empty folder, which no blob stands for")
                    })
                    .flatten()
            };
            if found.is_some() {
                return found;
            }
        }
    }
}

impl Level {
    fn read_more(&mut self) -> io::Result<()> {
        let unseen = |name: &OsString| self.last.as_ref().is_none_or(|last| name > last);
        let names = SortedNames::read(&self.folder, NAMES_AT_ONCE, |entry| {
            Ok(Some(entry.file_name()).filter(unseen))
        })?;
        self.last = names.keys.last().cloned().or(self.last.take());
        (self.has_more, self.names) = (!names.is_complete, names.keys.into_iter());
        Ok(())
    }
}

fn is_ours(name: &OsStr) -> bool {
    let names = [MANIFEST_NAME, PARTIAL_MANIFEST_NAME, SIDE_FOLDER, STATE_FOLDER];
    names.iter().any(|own| name.eq_ignore_ascii_case(own))
}
