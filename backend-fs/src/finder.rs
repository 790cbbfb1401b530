//! Finds the file of a blob, and the place for a new one.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use cap_std::fs::Dir;
use manifest_core::BlobPath;
use transfer_engine::disk::{Cursor, FileStamp, Tree, system};

use crate::escape::{ESCAPED_FOLDER, Naming, escaped, natural};
use crate::folders::FolderCache;
use crate::store::OWN_FOLDER;

/// Serves one call or batch, and remembers what it has learnt for that long.
pub(crate) struct Finder<'a> {
    tree: &'a Tree,
    folders: &'a FolderCache,
    cursor: Cursor,
    container: Option<Container>,
    missing_folder: Option<PathBuf>,
}

struct Container {
    name: String,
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
        let Container { naming, has_escapes, .. } = *self.container(path);
        if let Some(place) = natural(path, naming)
            && let Some(found) = self.look(place)?
            && (naming == Naming::Exact || self.is_spelled_so(&found.place, false)?)
        {
            return Ok(Some(found));
        }
        if has_escapes { self.look(escaped(path)) } else { Ok(None) }
    }

    /// The folder of a file that was found, and the name in it.
    pub fn parent<'p>(&mut self, place: &'p Path) -> io::Result<(&Dir, &'p std::ffi::OsStr)> {
        self.cursor.parent(self.tree, place)
    }

    /// Moves a file to the place of a blob that does not exist, and returns that place.
    /// Fails with `AlreadyExists` if somebody who does not take the lock has just made the blob.
    pub fn move_in(&mut self, from: &Dir, name: &str, path: &BlobPath) -> io::Result<PathBuf> {
        self.missing_folder = None;
        let naming = self.container(path).naming;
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
        let place = escaped(path);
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
        let found = match self.cursor.parent(self.tree, &place) {
            Ok((folder, name)) => folder.symlink_metadata(name),
            Err(error) => {
                self.missing_folder =
                    place.parent().filter(|_| is_in_the_way(&error)).map(Path::to_owned);
                Err(error)
            }
        };
        match found {
            Ok(found) => {
                Ok(found.is_file().then(|| BlobFile { place, stamp: FileStamp::from(&found) }))
            }
            Err(error) if is_in_the_way(&error) => Ok(None),
            Err(error) => Err(error),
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

    fn container(&mut self, path: &BlobPath) -> &Container {
        let name = path.container_str();
        self.container.take_if(|known| known.name != name);
        self.container.get_or_insert_with(|| {
            let exists = |place: &Path| self.tree.root().symlink_metadata(place).is_ok();
            let has_upper_case_alias =
                |own: &str| own.to_uppercase() != own && exists(own.to_uppercase().as_ref());
            let naming = if has_upper_case_alias(name) || has_upper_case_alias(OWN_FOLDER) {
                Naming::Folding
            } else {
                Naming::Exact
            };
            Container {
                name: name.to_owned(),
                naming,
                has_escapes: exists(&Path::new(name).join(ESCAPED_FOLDER)),
            }
        })
    }
}

/// Whether the error says that no file can have this path.
fn is_in_the_way(error: &io::Error) -> bool {
    use ErrorKind::*;
    matches!(error.kind(), NotFound | NotADirectory | IsADirectory | InvalidFilename | InvalidInput)
}
