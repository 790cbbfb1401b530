//! Finds the file of a blob, and the place for a new one.
//!
//! A blob lies under its own name if the file system can hold that, and else under an escape. Where
//! letter case is ignored, a lookup can find a file of another spelling, so the folder is consulted.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;

use manifest_core::{BlobPath, Mode};
use transfer_engine::backend::Target;
use transfer_engine::base::disk::{Cursor, Dir, FileStamp, Tree, open_folder, system};

use crate::escape::{ESCAPED_FOLDER, Naming, escaped, natural};
use crate::folders::FolderCache;
use crate::names::OWN_FOLDER;

/// Serves one call or batch, and remembers what it has learnt for that long.
pub(crate) struct Finder<'a> {
    tree: &'a Tree,
    folders: &'a FolderCache,
    cursor: Cursor,
    /// The container of the last blob, by name.
    container: Option<(String, Container)>,
    missing_folder: Option<PathBuf>,
}

#[derive(Clone, Copy)]
struct Container {
    naming: Naming,
    has_escapes: bool,
}

/// A blob's file.
pub(crate) struct BlobFile {
    pub place: PathBuf,
    pub stamp: FileStamp,
}

impl<'a> Finder<'a> {
    pub fn new(tree: &'a Tree, folders: &'a FolderCache) -> Self {
        Self { tree, folders, cursor: Cursor::default(), container: None, missing_folder: None }
    }

    pub fn find(&mut self, path: &BlobPath) -> io::Result<Option<BlobFile>> {
        let container = self.container(path)?;
        // Another program may have made a file under a name that we would escape here.
        if let Some(place) = natural(path, Naming::Exact)
            && let Some(found) = self.look(place)?
            && (container.naming == Naming::Exact || self.is_spelled_so(&found.place, false)?)
        {
            return Ok(Some(found));
        }
        if container.has_escapes { self.look(self.escape(path)) } else { Ok(None) }
    }

    /// The place of a folder or a link, which has no escape.
    pub fn plain_place(&mut self, path: &BlobPath) -> io::Result<Option<PathBuf>> {
        Ok(natural(path, self.container(path)?.naming))
    }

    fn escape(&self, path: &BlobPath) -> PathBuf {
        self.folders.has_met_escapes.store(true, Ordering::Release);
        escaped(path)
    }

    /// The folder of a file that was found, and the name in it.
    pub fn parent<'p>(&mut self, place: &'p Path) -> io::Result<(&Dir, &'p std::ffi::OsStr)> {
        self.cursor.parent(self.tree, place)
    }

    /// Moves a file to the place of a blob that does not exist, and returns that place.
    /// Fails with `AlreadyExists` if somebody who does not take the lock has just made the blob.
    pub fn move_in(&mut self, from: &Dir, name: &str, target: &Target) -> io::Result<PathBuf> {
        let path = &target.path;
        self.missing_folder = None;
        let naming = self.container(path)?.naming;
        if let Some(place) = natural(path, naming) {
            match self.move_to(from, name, &place, naming) {
                Ok(()) => return Ok(place),
                Err(error)
                    if !is_in_the_way(&error) && error.kind() != ErrorKind::AlreadyExists =>
                {
                    return Err(error);
                }
                Err(_) if self.find(path)?.is_some() => return Err(ErrorKind::AlreadyExists.into()),
                Err(_) => self.missing_folder = None,
            }
        }
        let place = self.escape(path);
        if target.file.mode.is_some() {
            // The file no longer lies behind its own folders, which may have kept others out.
            let folder = Path::new(path.container_str()).join(ESCAPED_FOLDER);
            open_folder(self.tree, &folder, Some(Mode::PRIVATE_FOLDER))?;
        }
        self.move_to(from, name, &place, Naming::Exact)?;
        self.container = None;
        Ok(place)
    }

    fn move_to(&mut self, from: &Dir, name: &str, place: &Path, naming: Naming) -> io::Result<()> {
        self.cursor.create_parent(self.tree, place)?;
        if naming == Naming::Folding
            && !self.is_spelled_so(place.parent().unwrap_or(place), true)?
        {
            return Err(ErrorKind::AlreadyExists.into());
        }
        let (folder, new_name) = self.cursor.parent(self.tree, place)?;
        system::rename_new(from, name.as_ref(), folder, new_name)
    }

    fn look(&mut self, place: PathBuf) -> io::Result<Option<BlobFile>> {
        if self.missing_folder.as_ref().map(|missing| missing.as_os_str())
            == place.parent().map(Path::as_os_str)
        {
            return Ok(None);
        }
        let (folder, name) = match self.cursor.parent(self.tree, &place) {
            Ok(parent) => parent,
            Err(error) if is_in_the_way(&error) => {
                self.missing_folder = place.parent().map(Path::to_owned);
                return Ok(None);
            }
            Err(error) => return Err(error),
        };
        match folder.symlink_metadata(name) {
            Ok(found) if found.is_file() => {
                Ok(Some(BlobFile { place, stamp: FileStamp::from(&found) }))
            }
            Err(error) if !is_in_the_way(&error) => Err(error),
            _ => Ok(None),
        }
    }

    /// Whether each segment has exactly this spelling on a file system that ignores case.
    fn is_spelled_so(&self, place: &Path, is_folder: bool) -> io::Result<bool> {
        for (up, part) in place.ancestors().enumerate() {
            let (Some(parent), Some(name)) = (part.parent(), part.file_name()) else { break };
            if parent.as_os_str().is_empty() {
                break;
            }
            let text = format!("{}{}", name.display(), if up > 0 || is_folder { "/" } else { "" });
            let window = self.folders.window(self.tree, parent, &text)?;
            if window.first(&text).is_none_or(|key| *key.text != text) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn container(&mut self, path: &BlobPath) -> io::Result<Container> {
        let name = path.container_str();
        if let Some((known_name, known)) = &self.container
            && known_name == name
        {
            return Ok(*known);
        }
        let root = self.tree.root();
        let ignores_case = ignores_case_of(root, name)? || ignores_case_of(root, OWN_FOLDER)?;
        let container = Container {
            naming: if ignores_case { Naming::Folding } else { Naming::Exact },
            has_escapes: exists(root, &Path::new(name).join(ESCAPED_FOLDER))?,
        };
        self.container = Some((name.to_owned(), container));
        Ok(container)
    }
}

/// Whether `name` answers to its upper-case spelling, other than by an entry of that spelling.
fn ignores_case_of(root: &Dir, name: &str) -> io::Result<bool> {
    let upper = name.to_uppercase();
    if upper == name || !exists(root, upper.as_ref())? || !exists(root, name.as_ref())? {
        return Ok(false);
    }
    let mut spellings = 0;
    for entry in root.entries()? {
        let found = entry?.file_name();
        if found == name || found == *upper {
            spellings += 1;
        }
    }
    Ok(spellings < 2)
}

fn exists(root: &Dir, place: &Path) -> io::Result<bool> {
    match root.symlink_metadata(place) {
        Ok(_) => Ok(true),
        // The sandbox denies a path through a link that leads out of the store.
        Err(error) if is_in_the_way(&error) || error.raw_os_error().is_none() => Ok(false),
        Err(error) => Err(error),
    }
}

/// Whether the error says that no file can have this path.
pub(crate) fn is_in_the_way(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::NotFound
            | ErrorKind::NotADirectory
            | ErrorKind::IsADirectory
            | ErrorKind::InvalidFilename
            | ErrorKind::InvalidInput
    )
}
