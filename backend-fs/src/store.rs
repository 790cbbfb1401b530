//! The folder, and what is opened in it on first use.

use std::ffi::OsStr;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, OnceLock, PoisonError};

use manifest_core::ContainerName;
use transfer_engine::backend::{BackendError, ContainerEntry, ErrorKind, Result};
use transfer_engine::base::disk::{FileStamp, Tree, if_found, is_system_name, system};

use crate::catalog::plain_version;
use crate::error::{InStore, no_container, unusable};
use crate::folders::FolderCache;
use crate::names::{OWN_FOLDER, random_name};
use crate::open_blob::OpenPageBlobs;
use crate::page_writer::PageWriter;
use crate::reader::{IdleCatalogs, Reader};
use crate::writer::Writer;

pub(crate) struct Store {
    pub path: PathBuf,
    tree: OnceLock<Tree>,
    /// These close before the writer's connection, which then folds the log away.
    idle_catalogs: IdleCatalogs,
    writer: OnceLock<Writer>,
    opening: Mutex<()>,
    pub folders: FolderCache,
    pub open_page_blobs: OpenPageBlobs,
}

impl Store {
    pub fn new(folder: &Path) -> Result<Self> {
        let store = Self {
            path: lasting_path(folder).map_err(|error| unusable(folder, &error))?,
            tree: OnceLock::new(),
            idle_catalogs: IdleCatalogs::default(),
            writer: OnceLock::new(),
            opening: Mutex::default(),
            folders: FolderCache::default(),
            open_page_blobs: OpenPageBlobs::default(),
        };
        // A store that cannot be used is refused now, not at its first blob.
        store.reader()?;
        Ok(store)
    }

    /// The folder, if it exists.
    pub fn tree(&self) -> Result<Option<&Tree>> {
        if let Some(tree) = self.tree.get() {
            return Ok(Some(tree));
        }
        match Tree::open(&self.path) {
            Ok(tree) => Ok(Some(self.tree.get_or_init(|| tree))),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(unusable(&self.path, &error)),
        }
    }

    /// The means to read, if the folder exists.
    pub fn reader(&self) -> Result<Option<Reader<'_>>> {
        match self.tree()? {
            Some(tree) => Ok(Some(Reader::new(tree, &self.folders, &self.idle_catalogs)?)),
            None => Ok(None),
        }
    }

    /// The folder and the means to write to it, both created if need be.
    pub fn writer(&self) -> Result<(&Tree, &Writer)> {
        if let (Some(tree), Some(writer)) = (self.tree.get(), self.writer.get()) {
            return Ok((tree, writer));
        }
        let _guard = self.opening.lock().unwrap_or_else(PoisonError::into_inner);
        let created = Tree::create(&self.path).map_err(|error| unusable(&self.path, &error))?;
        let tree = self.tree.get_or_init(|| created);
        if let Some(writer) = self.writer.get() {
            return Ok((tree, writer));
        }
        let writer = Writer::open(tree)?;
        {
            let locked = writer.lock()?;
            let pages = PageWriter::new(
                tree,
                &self.folders,
                &writer,
                &locked.catalog,
                &self.open_page_blobs,
            );
            pages.finish_all()?;
        }
        Ok((tree, self.writer.get_or_init(|| writer)))
    }

    /// Like [`Store::writer`], for a write into a container that must exist.
    pub fn writer_for(&self, container: &str) -> Result<(&Tree, &Writer)> {
        self.require_container(container)?;
        self.writer()
    }

    pub fn require_container(&self, name: &str) -> Result<&Tree> {
        let Some(tree) = self.tree()? else { return Err(no_container(name)) };
        match if_found(tree.root().symlink_metadata(name)).in_store()? {
            Some(found) if found.is_dir() => Ok(tree),
            _ => Err(no_container(name)),
        }
    }

    pub fn create_container(&self, name: &ContainerName) -> Result<()> {
        let (tree, _) = self.writer()?;
        match tree.root().create_dir(name.as_str()) {
            Ok(()) => return system::sync_folder(tree.root()).in_store(),
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
            Err(error) => return Err(error).in_store(),
        }
        if tree.root().symlink_metadata(name.as_str()).in_store()?.is_dir() {
            return Err(BackendError::new(
                ErrorKind::AlreadyExists,
                "the container exists already",
            ));
        }
        let path = self.path.join(name.as_str());
        let message = format!("{} is a file or a link, not a folder", path.display());
        Err(BackendError::new(ErrorKind::Refused, message))
    }

    /// One rename takes the container away. After a crash, the next writer clears the scratch folder.
    pub fn delete_container(&self, name: &ContainerName) -> Result<()> {
        let (tree, writer) = self.writer_for(name.as_str())?;
        let removed = random_name();
        {
            let locked = writer.lock()?;
            self.require_container(name.as_str())?;
            tree.root().rename(name.as_str(), &writer.scratch.folder, &removed).in_store()?;
            system::sync_folder(tree.root()).in_store()?;
            for file in locked.catalog.transaction(|| locked.catalog.forget_container(name))? {
                writer.remove_staged(&file);
            }
        }
        writer.scratch.folder.remove_dir_all(&removed).in_store()
    }

    pub fn containers(&self) -> Result<Vec<ContainerEntry>> {
        let Some(tree) = self.tree()? else { return Ok(Vec::new()) };
        let mut names = Vec::new();
        for entry in tree.root().entries().in_store()? {
            names.push(entry.in_store()?.file_name());
        }
        names.retain(|name| name != OWN_FOLDER && !is_litter(name));
        names.sort();

        let mut containers = Vec::new();
        for name in names {
            let found = if_found(tree.root().symlink_metadata(&name));
            let name = name.to_string_lossy().into_owned();
            containers.push(match found {
                Ok(None) => continue,
                Ok(Some(found)) if found.is_dir() => {
                    ContainerEntry::new(&name, Some(plain_version(&FileStamp::from(&found))))
                }
                Ok(Some(_)) => {
                    let reason = "it lies outside any container's folder".to_owned();
                    ContainerEntry::Unusable { name, reason }
                }
                Err(error) => ContainerEntry::Unusable { name, reason: error.to_string() },
            });
        }
        Ok(containers)
    }
}

/// Whether a system or a desktop has left this at the top of the store. No container has such a name.
fn is_litter(name: &OsStr) -> bool {
    let text = name.to_string_lossy().to_ascii_lowercase();
    let is_of_desktop =
        matches!(text.as_str(), "desktop.ini" | "thumbs.db" | ".directory" | ".localized");
    let is_container = name.to_str().is_some_and(|name| name.parse::<ContainerName>().is_ok());
    !is_container && (is_system_name(name) || is_of_desktop || text.starts_with("._"))
}

/// The path without links, the same before and after the folder is created.
fn lasting_path(folder: &Path) -> io::Result<PathBuf> {
    let absolute = std::path::absolute(folder)?;
    for ancestor in absolute.ancestors() {
        if let (Ok(real), Ok(missing)) =
            (system::real_path(ancestor), absolute.strip_prefix(ancestor))
        {
            return Ok(real.components().chain(missing.components()).collect());
        }
    }
    Ok(absolute)
}
