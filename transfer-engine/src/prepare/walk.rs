//! Walks a source in a stable order, and accounts for everything in it.

use std::ffi::{OsStr, OsString};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use cap_fs_ext::DirExt;
use cap_std::fs::Dir;

use crate::disk::{FileStamp, SortedNames, Tree, system};
use crate::drive::{is_own_name, is_system_name, seal_names};
use crate::job::Filter;
use crate::pack::Mode;
use crate::run::Job;

/// A larger folder is read once for every so many entries.
const NAMES_AT_ONCE: usize = 1 << 17;

/// Something that a walk found, by its path within the source's tree.
pub(super) struct Found {
    pub path: PathBuf,
    pub kind: FoundKind,
}

pub(super) enum FoundKind {
    File(FileStamp),
    /// It cannot be a blob, for this reason.
    Skipped(String),
    Unreadable(io::Error),
    /// A folder whose entries have all been found, with the [`NameSum`] of those.
    Folder(NameSum),
}

/// Stands for the names in a folder, whatever their order. Not every file system moves a folder's
/// time when its entries change, so this is what shows that they have.
#[derive(Clone, Copy, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub(super) struct NameSum {
    sum: u64,
}

impl NameSum {
    fn add(&mut self, name: &OsStr) {
        let mut hasher = DefaultHasher::new();
        name.hash(&mut hasher);
        self.sum = self.sum.wrapping_add(hasher.finish());
    }

    /// Reads the folder at `path` again.
    pub fn of(tree: &Tree, path: &Path, mode: Mode) -> io::Result<Self> {
        let mut sum = Self::default();
        for entry in tree.folder(path)?.entries()? {
            let name = entry?.file_name();
            if !is_drivelifts_own(mode, path, &name) {
                sum.add(&name);
            }
        }
        Ok(sum)
    }
}

pub(super) struct Walk<'a> {
    tree: &'a Tree,
    filter: &'a Filter,
    mode: Mode,
    /// The drives being written, which must not be read as a part of the source.
    drives: Vec<PathBuf>,
    /// Set if the source is this one file of the tree.
    only_file: Option<&'a Path>,
    /// Whether the tree is a whole disk, at whose top systems keep things of their own.
    is_whole_disk: bool,
    /// The files at the top that are the seal of a drive which is listed in place.
    seal_names: Vec<&'static str>,
    spins: bool,
    has_started: bool,
    stack: Vec<Level>,
}

struct Level {
    folder: Dir,
    path: PathBuf,
    names: std::vec::IntoIter<OsString>,
    /// The last name read, and whether the folder has more than `names`.
    last: Option<OsString>,
    has_more: bool,
    visited: NameSum,
}

impl<'a> Walk<'a> {
    pub fn new(
        job: &'a Job,
        tree: &'a Arc<Tree>,
        only_file: Option<&'a Path>,
        mode: Mode,
        drives: Vec<PathBuf>,
    ) -> Self {
        let is_top = mode == Mode::InPlace || system::is_top_of_volume(tree.path());
        Self {
            tree,
            filter: &job.options.filter,
            mode,
            drives,
            only_file,
            is_whole_disk: is_top && only_file.is_none(),
            seal_names: if mode == Mode::InPlace { seal_names(tree) } else { Vec::new() },
            spins: job.spins(tree),
            has_started: false,
            stack: Vec::new(),
        }
    }

    fn start(&mut self) -> Option<Found> {
        let root = match self.tree.root().try_clone() {
            Ok(root) => root,
            Err(error) => return unreadable(PathBuf::new(), error),
        };
        self.stack.push(Level::new(root, PathBuf::new()));
        let found = self.visit(self.only_file?.as_os_str());
        self.stack.clear();
        found
    }

    fn visit(&mut self, name: &OsStr) -> Option<Found> {
        let level = self.stack.last_mut()?;
        if is_drivelifts_own(self.mode, &level.path, name) {
            return None;
        }
        level.visited.add(name);
        if level.path.as_os_str().is_empty() && self.seal_names.iter().any(|own| name == *own) {
            return None;
        }
        let path = level.path.join(name);
        if self.filter.excludes(&path.to_string_lossy()) {
            return None;
        }
        if self.is_whole_disk && level.path.as_os_str().is_empty() && is_system_name(name) {
            return self.skipped(path, "it belongs to the file system or to a desktop");
        }
        let metadata = match level.folder.symlink_metadata(name) {
            Ok(metadata) => metadata,
            Err(error) => return unreadable(path, error),
        };
        if metadata.is_dir() {
            self.enter(path, name)
        } else if metadata.is_file() {
            self.if_admitted(path, FoundKind::File(FileStamp::from(&metadata)))
        } else if metadata.is_symlink() {
            self.skipped(path, "it is a symbolic link, and links are not followed")
        } else {
            self.skipped(path, "it is a device, pipe or socket")
        }
    }

    fn enter(&mut self, path: PathBuf, name: &OsStr) -> Option<Found> {
        if self.drives.contains(&self.tree.path().join(&path)) {
            return self.skipped(path, "it is a drive of this job");
        }
        match self.stack.last()?.folder.open_dir_nofollow(name) {
            Ok(folder) => {
                self.stack.push(Level::new(folder, path));
                None
            }
            Err(error) => unreadable(path, error),
        }
    }

    fn skipped(&self, path: PathBuf, reason: &str) -> Option<Found> {
        self.if_admitted(path, FoundKind::Skipped(reason.to_owned()))
    }

    fn if_admitted(&self, path: PathBuf, kind: FoundKind) -> Option<Found> {
        if self.filter.admits(&path.to_string_lossy()) { Some(Found { path, kind }) } else { None }
    }

    /// Takes one step in the current folder, which may find nothing.
    fn step(&mut self) -> Option<Found> {
        let is_root = self.stack.len() == 1;
        let level = self.stack.last_mut()?;
        if let Some(name) = level.names.next() {
            return self.visit(&name);
        }
        if !level.has_more {
            let level = self.stack.pop()?;
            return Some(Found { path: level.path, kind: FoundKind::Folder(level.visited) });
        }
        if let Err(error) = level.read_more(self.spins) {
            return unreadable(self.stack.pop()?.path, error);
        }
        if level.last.is_some() || is_root {
            return None;
        }
        let path = level.path.clone();
        self.skipped(path, "it is an empty folder, which no blob stands for")
    }
}

impl Iterator for Walk<'_> {
    type Item = Found;

    fn next(&mut self) -> Option<Found> {
        let mut found = None;
        if !self.has_started {
            self.has_started = true;
            found = self.start();
        }
        while found.is_none() && !self.stack.is_empty() {
            found = self.step();
        }
        found
    }
}

impl Level {
    fn new(folder: Dir, path: PathBuf) -> Self {
        Self {
            folder,
            path,
            names: Vec::new().into_iter(),
            last: None,
            has_more: true,
            visited: NameSum::default(),
        }
    }

    fn read_more(&mut self, spins: bool) -> io::Result<()> {
        let read = SortedNames::read(&self.folder, NAMES_AT_ONCE, |entry| {
            let name = entry.file_name();
            let is_unseen = self.last.as_ref().is_none_or(|last| name > *last);
            Ok(if is_unseen { Some((name, system::listed_inode(&entry))) } else { None })
        })?;
        if spins {
            cache_inodes(&self.folder, &read.keys);
        }
        let names: Vec<_> = read.keys.into_iter().map(|(name, _)| name).collect();
        if let Some(last) = names.last() {
            self.last = Some(last.clone());
        }
        self.has_more = !read.is_complete;
        self.names = names.into_iter();
        Ok(())
    }
}

/// Reads inodes in the order of their numbers, so that a walk by name makes no seeks for them.
fn cache_inodes(folder: &Dir, entries: &[(OsString, u64)]) {
    let mut entries: Vec<_> = entries.iter().collect();
    entries.sort_by_key(|(_, inode)| *inode);
    for (name, _) in entries {
        let _ = folder.symlink_metadata(name);
    }
}

fn unreadable(path: PathBuf, error: io::Error) -> Option<Found> {
    Some(Found { path, kind: FoundKind::Unreadable(error) })
}

fn is_drivelifts_own(mode: Mode, folder: &Path, name: &OsStr) -> bool {
    mode == Mode::InPlace && folder.as_os_str().is_empty() && is_own_name(name)
}
