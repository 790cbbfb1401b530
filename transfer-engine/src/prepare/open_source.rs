//! A source while a job reads it: its files, and the blobs that they give.

use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

use manifest_core::limits::PAGE_LENGTH;
use manifest_core::{BlobKind, BlobPath};

use super::source::Destination;
use super::trees::Trees;
use crate::disk::{Cursor, Dir, FileStamp, Tree, open_regular, real_path};
use crate::job::{Failure, Fault};
use crate::pack::{Group, NamedSource, key_of};
use crate::shell::quoted;

pub(super) struct OpenSource {
    /// The path as the user gave it.
    pub given: PathBuf,
    /// The real path of its folder, from which its files' paths start.
    pub root: PathBuf,
    /// The tree that holds the root, and the root's path within it.
    pub tree: Arc<Tree>,
    pub base: PathBuf,
    /// Set if links are followed.
    pub linked: Option<Rc<Trees>>,
    /// Where the root is on the drive, if its files are listed in place.
    pub on_drive: Option<PathBuf>,
    /// Set if the source is this one file of the folder.
    pub file: Option<PathBuf>,
    pub name: Option<String>,
    pub destination: Destination,
    pub kind: Option<BlobKind>,
    pub has_content_type: bool,
    pub group: Rc<Group>,
}

impl OpenSource {
    pub fn blob_path(&self, file: &Path) -> Result<BlobPath, Fault> {
        let Some(name) = self.name.as_deref().or(file.to_str()) else {
            return Err(Failure::refused(
                "the name is not UTF-8, which a blob's must be; rename it",
            )
            .into());
        };
        let Destination { container, prefix } = &self.destination;
        Ok(container
            .blob(&[prefix.as_str(), &name.replace(std::path::MAIN_SEPARATOR, "/")].concat())?)
    }

    /// The file that would give a blob this path.
    pub fn file_of(&self, path: &BlobPath) -> Option<PathBuf> {
        if let Some(file) = &self.file {
            return if self.blob_path(file).ok()? == *path { Some(file.clone()) } else { None };
        }
        let Destination { container, prefix } = &self.destination;
        let name = path.name().strip_prefix(prefix.as_str())?;
        let is_file_name = name.split('/').all(|segment| !matches!(segment, "" | "." | ".."));
        if path.container_str() != container.as_str() || !is_file_name {
            return None;
        }
        Some(name.replace('/', std::path::MAIN_SEPARATOR_STR).into())
    }

    /// The whole path of a file.
    pub fn path_of(&self, file: &Path) -> PathBuf {
        self.tree.path_of(self.base.join(file))
    }

    pub fn open_folder(&self, path: &Path) -> io::Result<Dir> {
        let (tree, inside) = self.locate(path)?;
        tree.folder(&inside)
    }

    /// Stands for one of its folders, among those of all sources.
    pub fn place_of(&self, folder: &Path) -> i64 {
        let folder = folder.to_string_lossy().replace(std::path::MAIN_SEPARATOR, "/");
        key_of(&[&self.group.source.place.to_le_bytes(), folder.as_bytes()])
    }

    /// Whether the source surely has no file at this path. One that cannot be looked at may be there.
    pub fn lacks(&self, file: &Path) -> bool {
        let path = self.path_of(file);
        match path.symlink_metadata() {
            Ok(found) => found.is_dir(),
            Err(error) => {
                // Behind a link that leads nowhere, the file may be on a disk that is not mounted.
                let is_broken_link = |folder: &Path| folder.is_symlink() && !folder.exists();
                matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
                    && !path.ancestors().take(file.iter().count()).any(is_broken_link)
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        let Ok(folder) = self.tree.folder(&self.base) else { return true };
        !folder.entries().is_ok_and(|mut entries| entries.next().is_some())
    }

    /// Why a walk did not find a file that some list names.
    pub fn why_not_taken(&self, file: &Path) -> String {
        let path = self.path_of(file);
        let is_linked = path.ancestors().take(file.iter().count()).any(Path::is_symlink);
        match path.metadata() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => "it does not exist".to_owned(),
            Err(error) => format!("it cannot be reached: {error}"),
            Ok(_) if is_linked && !self.follows_links() => {
                "a symbolic link leads to it; add --follow-links".to_owned()
            }
            Ok(found) if !found.is_file() => "it is not a regular file".to_owned(),
            Ok(_) => "it was skipped, or its name has another letter case".to_owned(),
        }
    }

    /// The pattern that was meant by one that starts with the source's own path.
    pub fn pattern_within(&self, pattern: &str) -> Option<String> {
        let pattern = Path::new(pattern.strip_prefix("./").unwrap_or(pattern));
        let given = self.given.strip_prefix(".").unwrap_or(&self.given);
        let own_name = Path::new(self.root.file_name().unwrap_or_default());
        for start in [&self.root, given, own_name] {
            if let Ok(rest) = pattern.strip_prefix(start)
                && !start.as_os_str().is_empty()
            {
                return Some(quoted(format!("/{}", rest.display())));
            }
        }
        None
    }

    /// Whether the root is the whole drive, at whose top drivelift has files of its own.
    pub fn is_the_drive(&self) -> bool {
        self.on_drive.as_ref().is_some_and(|folder| folder.as_os_str().is_empty())
    }

    pub fn follows_links(&self) -> bool {
        self.linked.is_some()
    }

    /// The tree that a file or folder is really in, and its path there.
    pub fn locate(&self, path: &Path) -> io::Result<(Arc<Tree>, PathBuf)> {
        let Some(trees) = &self.linked else {
            return Ok((self.tree.clone(), self.base.join(path)));
        };
        let real = real_path(self.root.join(path))?;
        match real.strip_prefix(&self.root) {
            Ok(inside) => Ok((self.tree.clone(), self.base.join(inside))),
            Err(_) => trees.of_volume(&real),
        }
    }

    /// Unless a type was chosen, only what can be a disk image becomes a page blob.
    pub fn kind_of(&self, file: &Path, length: u64) -> BlobKind {
        if let Some(kind) = self.kind {
            return kind;
        }
        let extension = file.extension().unwrap_or_default();
        let is_disk = (extension.eq_ignore_ascii_case("vhd")
            || extension.eq_ignore_ascii_case("vhdx"))
            && length.is_multiple_of(PAGE_LENGTH)
            && !self.starts_with_text(file);
        if is_disk { BlobKind::Page } else { BlobKind::Block }
    }

    /// VHDL source files end in `.vhd` too. A disk image starts with a binary header, or with zeros.
    fn starts_with_text(&self, file: &Path) -> bool {
        let mut start = [0; PAGE_LENGTH as usize];
        let mut read = || {
            let (tree, path) = self.locate(file)?;
            let mut cursor = Cursor::default();
            let (folder, name) = cursor.parent(&tree, &path)?;
            let (mut file, _) = open_regular(folder, name)?;
            file.read_exact(&mut start)
        };
        let is_text = |byte: &u8| !byte.is_ascii_control() || byte.is_ascii_whitespace();
        read().is_ok() && start.contains(&b'\n') && start.iter().all(is_text)
    }

    pub fn named(&self) -> NamedSource {
        let name = match &self.file {
            Some(file) => self.shown(file),
            None => self.root.display().to_string(),
        };
        NamedSource { id: self.group.source, name }
    }

    /// What a file is like now.
    pub fn stamp_of(&self, file: &Path) -> Result<FileStamp, Failure> {
        match self.locate(file).and_then(|(tree, path)| Cursor::default().metadata(&tree, &path)) {
            Ok(metadata) => Ok(FileStamp::from(&metadata)),
            Err(error) => Err(Failure::io(&self.path_of(file), &error)),
        }
    }

    pub fn shown(&self, file: &Path) -> String {
        self.path_of(file).display().to_string()
    }
}
