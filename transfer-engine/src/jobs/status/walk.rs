//! Finds everything in a source that erasing it would remove.

use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};

use crate::base::disk::{Dir, FileStamp, SortedNames, Tree, is_system_name, system};

/// A larger folder is read once for every so many entries.
const NAMES_AT_ONCE: usize = 1 << 17;

pub(super) struct Found {
    /// Within the source.
    pub path: PathBuf,
    pub what: What,
}

pub(super) enum What {
    File(FileStamp),
    Link(OsString),
    EmptyFolder,
    /// It holds no data, for this reason.
    Skipped(&'static str),
    Unreadable(io::Error),
}

pub(super) struct Walk {
    stack: Vec<Level>,
    is_whole_disk: bool,
}

struct Level {
    folder: Dir,
    path: PathBuf,
    names: std::vec::IntoIter<OsString>,
    /// The last name that was visited.
    last: Option<OsString>,
    has_more: bool,
}

impl Walk {
    /// With a `file`, it finds only that one of the tree.
    pub fn new(tree: &Tree, file: Option<OsString>) -> io::Result<Self> {
        let mut top = Level::new(tree.folder(Path::new(""))?, PathBuf::new());
        top.has_more = file.is_none();
        top.names = Vec::from_iter(file).into_iter();
        Ok(Self {
            is_whole_disk: top.has_more && system::is_top_of_volume(tree.path()),
            stack: vec![top],
        })
    }

    fn visit(&mut self, name: OsString) -> Option<Found> {
        let is_systems = self.is_whole_disk && self.stack.len() == 1 && is_system_name(&name);
        let level = self.stack.last_mut()?;
        let (folder, path) = (&level.folder, level.path.join(&name));
        let name = &*level.last.insert(name);
        let what = match folder.symlink_metadata(name) {
            _ if is_systems => Ok(What::Skipped("it belongs to the file system or to a desktop")),
            Ok(found) if found.is_file() => Ok(What::File(FileStamp::from(&found))),
            Ok(found) if found.is_symlink() => folder.read_link(name).map(What::Link),
            Ok(found) if found.is_dir() => match folder.open_dir(name) {
                Ok(folder) => {
                    self.stack.push(Level::new(folder, path));
                    return None;
                }
                Err(error) => Err(error),
            },
            Ok(_) => Ok(What::Skipped("it is a device, pipe or socket")),
            Err(error) => Err(error),
        };
        Some(Found { path, what: what.unwrap_or_else(What::Unreadable) })
    }

    /// Takes one step in the current folder, which may find nothing.
    fn step(&mut self) -> Option<Found> {
        let level = self.stack.last_mut()?;
        if let Some(name) = level.names.next() {
            return self.visit(name);
        }
        let what = match level.has_more.then(|| level.read_more()) {
            Some(Ok(())) => return None,
            Some(Err(error)) => Some(What::Unreadable(error)),
            None => (level.last.is_none() && self.stack.len() > 1).then_some(What::EmptyFolder),
        };
        let path = self.stack.pop()?.path;
        Some(Found { path, what: what? })
    }
}

impl Iterator for Walk {
    type Item = Found;

    fn next(&mut self) -> Option<Found> {
        let mut found = None;
        while found.is_none() && !self.stack.is_empty() {
            found = self.step();
        }
        found
    }
}

impl Level {
    fn new(folder: Dir, path: PathBuf) -> Self {
        Self { folder, path, names: Vec::new().into_iter(), last: None, has_more: true }
    }

    fn read_more(&mut self) -> io::Result<()> {
        let read = SortedNames::read(&self.folder, NAMES_AT_ONCE, |entry| {
            Ok(Some(entry.file_name())
                .filter(|name| self.last.as_ref().is_none_or(|last| name > last)))
        })?;
        (self.names, self.has_more) = (read.keys.into_iter(), !read.is_complete);
        Ok(())
    }
}
