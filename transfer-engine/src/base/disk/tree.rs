//! A folder that no path can lead out of. Links are never followed, and only regular files open.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::path::{Component, Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

use super::file_system::FileSystem;
use super::stamp::FileStamp;
use super::syncer::Syncer;
use super::system::{self, Access, Dir, Metadata};

/// The root of a drive, a source or a local store.
#[derive(Debug)]
pub struct Tree {
    id: u64,
    path: PathBuf,
    root: Dir,
    file_system: FileSystem,
    syncer: Syncer,
}

impl Tree {
    /// Opens an existing folder. Links in `path` itself are the user's, and are followed.
    pub fn open(path: &Path) -> io::Result<Self> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let path = system::real_path(path)?;
        let root = Dir::open_root(&path)?;
        let file_system = FileSystem::of(&path);
        let whole = if file_system.syncs_as_a_whole() { File::open(&path).ok() } else { None };
        let id = NEXT_ID.fetch_add(1, Ordering::Relaxed);
        Ok(Self { id, path, root, file_system, syncer: Syncer::new(whole) })
    }

    /// Opens a folder, first making it and its parents, durably, if need be.
    pub fn create(path: &Path) -> io::Result<Self> {
        let path = std::path::absolute(path)?;
        let missing = path.ancestors().take_while(|folder| !folder.exists()).count();
        std::fs::create_dir_all(&path)?;
        for parent in path.ancestors().skip(1).take(missing) {
            system::sync_folder(&Dir::open_root(parent)?)?;
        }
        Self::open(&path)
    }

    /// The absolute path, without links.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The whole path of something inside, with the system's own separator throughout.
    pub fn path_of(&self, inside: impl AsRef<Path>) -> PathBuf {
        let path = self.path.join(inside);
        if cfg!(windows) { path.components().collect() } else { path }
    }

    /// The folder itself.
    pub fn root(&self) -> &Dir {
        &self.root
    }

    /// The file system that the folder is on.
    pub fn file_system(&self) -> &FileSystem {
        &self.file_system
    }

    /// Whether [`Tree::sync`] covers every write. If not, it covers only the files that were given
    /// to [`Tree::sync_later`].
    pub fn syncs_as_a_whole(&self) -> bool {
        self.syncer.syncs_as_a_whole()
    }

    /// Has the next [`Tree::sync`] make a file durable, under its name at `path`.
    pub fn sync_later(&self, path: &Path, file: File) -> io::Result<()> {
        self.syncer.add(path, file, &|folder| self.folder(folder))
    }

    /// Makes earlier writes durable. After one failure it always fails.
    pub fn sync(&self) -> io::Result<()> {
        self.syncer.sync(&|folder| self.folder(folder))
    }

    /// Deletes a file inside.
    pub fn remove_file(&self, path: &Path) -> io::Result<()> {
        self.syncer.forget(path);
        self.at(path, |folder, name| folder.remove_file(name))
    }

    /// Opens a folder inside.
    pub fn folder(&self, path: &Path) -> io::Result<Dir> {
        self.descend(path, false)
    }

    /// Opens a folder inside, making what is missing.
    pub fn create_folder(&self, path: &Path) -> io::Result<Dir> {
        self.descend(path, true)
    }

    fn descend(&self, path: &Path, create: bool) -> io::Result<Dir> {
        let mut current = None;
        for component in path.components() {
            let parent = current.as_ref().unwrap_or(&self.root);
            let Component::Normal(name) = component else { return Err(not_a_name()) };
            current = Some(match parent.open_dir(name) {
                Err(error) if create && error.kind() == io::ErrorKind::NotFound => {
                    match parent.create_dir(name) {
                        Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error)?,
                        _ => self.note_change_in(parent)?,
                    }
                    parent.open_dir(name)?
                }
                Err(_) if parent.symlink_metadata(name).is_ok_and(|found| found.is_symlink()) => {
                    let message = format!("{} is a symbolic link", name.display());
                    return Err(io::Error::new(io::ErrorKind::NotADirectory, message));
                }
                opened => opened?,
            });
        }
        current.map_or_else(|| self.root.try_clone(), Ok)
    }

    /// What is at a path, which may be a link.
    pub fn metadata(&self, path: impl AsRef<Path>) -> io::Result<Metadata> {
        Cursor::default().metadata(self, path.as_ref())
    }

    /// Opens a regular file for reading.
    pub fn file(&self, path: &Path) -> io::Result<File> {
        self.at(path, |folder, name| Ok(open_regular(folder, name)?.0))
    }

    /// Makes a call with the folder that holds `path`, and the name within it.
    pub fn at<T>(
        &self,
        path: &Path,
        call: impl FnOnce(&Dir, &OsStr) -> io::Result<T>,
    ) -> io::Result<T> {
        Cursor::default().parent(self, path).and_then(|(folder, name)| call(folder, name))
    }

    /// Like [`Tree::at`], making the folder if it is missing.
    pub fn create_at<T>(
        &self,
        path: &Path,
        call: impl FnOnce(&Dir, &OsStr) -> io::Result<T>,
    ) -> io::Result<T> {
        Cursor::default().create_parent(self, path).and_then(|(folder, name)| call(folder, name))
    }

    /// Makes a change of a folder's entries durable, unless the next [`Tree::sync`] will.
    pub fn note_change_in(&self, folder: &Dir) -> io::Result<()> {
        if self.syncs_as_a_whole() { Ok(()) } else { system::sync_folder(folder) }
    }
}

/// Keeps the last folder used in each tree open, since files come folder by folder.
#[derive(Debug, Default)]
pub struct Cursor {
    open: Vec<OpenFolder>,
}

#[derive(Debug)]
struct OpenFolder {
    tree: u64,
    path: PathBuf,
    folder: Dir,
}

impl Cursor {
    /// The folder that holds `path`, and the name within it.
    pub fn parent<'a>(&mut self, tree: &Tree, path: &'a Path) -> io::Result<(&Dir, &'a OsStr)> {
        self.enter(tree, path, false)
    }

    /// Like [`Cursor::parent`], making the folder if it is missing.
    pub fn create_parent<'a>(
        &mut self,
        tree: &Tree,
        path: &'a Path,
    ) -> io::Result<(&Dir, &'a OsStr)> {
        self.enter(tree, path, true)
    }

    /// What is at `path`, without following a link.
    pub fn metadata(&mut self, tree: &Tree, path: &Path) -> io::Result<Metadata> {
        let (folder, name) = self.parent(tree, path)?;
        folder.symlink_metadata(name)
    }

    fn enter<'a>(
        &mut self,
        tree: &Tree,
        path: &'a Path,
        create: bool,
    ) -> io::Result<(&Dir, &'a OsStr)> {
        let (parent, name) = path.parent().zip(path.file_name()).ok_or_else(not_a_name)?;
        let is_open =
            |open: &OpenFolder| open.tree == tree.id && open.path.as_os_str() == parent.as_os_str();
        if let Some(at) = self.open.iter().position(is_open) {
            return Ok((&self.open[at].folder, name));
        }
        let folder = tree.descend(parent, create)?;
        self.open.retain(|open| open.tree != tree.id);
        self.open.truncate(3);
        self.open.insert(0, OpenFolder { tree: tree.id, path: parent.to_owned(), folder });
        Ok((&self.open[0].folder, name))
    }
}

/// Opens a regular file for reading. A link, device or pipe is refused without being opened.
pub fn open_regular(folder: &Dir, name: &OsStr) -> io::Result<(File, FileStamp)> {
    require_regular(&folder.symlink_metadata(name)?)?;
    reopen_regular(folder, name)
}

/// Like [`open_regular`], for what the caller has already seen to be a regular file.
pub fn reopen_regular(folder: &Dir, name: &OsStr) -> io::Result<(File, FileStamp)> {
    open_checked(folder, name, Access::Read)
}

/// Opens a regular file for reading and writing, and creates it if it is missing.
pub fn open_writable(folder: &Dir, name: &OsStr) -> io::Result<File> {
    open_or_create(folder, name, 0o666)
}

/// Like [`open_writable`], where a new file has at most these permissions.
pub fn open_or_create(folder: &Dir, name: &OsStr, bits: u32) -> io::Result<File> {
    match folder.create_file(name, bits) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
            require_regular(&folder.symlink_metadata(name)?)?;
            let (file, _) = open_checked(folder, name, Access::Write)?;
            Ok(file)
        }
        created => created,
    }
}

/// Creates a file for reading and writing, and fails if anything has its name.
pub fn create_new(folder: &Dir, name: &OsStr) -> io::Result<File> {
    folder.open(name, Access::Create)
}

/// Guards against a swap after the caller's look: no link is followed, and no pipe blocks.
fn open_checked(folder: &Dir, name: &OsStr, access: Access) -> io::Result<(File, FileStamp)> {
    let file = folder.open(name, access)?;
    let metadata = Metadata::of(&file)?;
    require_regular(&metadata)?;
    Ok((file, FileStamp::from(&metadata)))
}

fn require_regular(metadata: &Metadata) -> io::Result<()> {
    let what = match metadata {
        _ if metadata.is_file() => return Ok(()),
        _ if metadata.is_symlink() => "it is a symbolic link, and links are not followed",
        _ if metadata.is_dir() => "it is a folder, not a file",
        _ => "it is a device, pipe or socket, not a file",
    };
    Err(io::Error::new(io::ErrorKind::InvalidInput, what))
}

fn not_a_name() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, "the path does not stay inside its folder")
}

/// The absolute path without links that a file has, or will have once it is made.
pub fn future_path(path: &Path) -> PathBuf {
    let path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    for existing in path.ancestors() {
        if let Ok(mut real) = system::real_path(existing) {
            real.extend(path.iter().skip(existing.iter().count()));
            return real;
        }
    }
    path
}
