//! The folder, and what is opened in it on first use.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, OnceLock, PoisonError};

use manifest_core::ContainerName;
use transfer_engine::backend::{BackendError, ContainerEntry, ErrorKind, Result};
use transfer_engine::disk::{FileStamp, Tree, system};

use crate::catalog::{Catalog, plain_version};
use crate::error::{InStore, no_container};
use crate::folders::FolderCache;
use crate::writer::Writer;

pub(crate) const OWN_FOLDER: &str = ".drivelift";

pub(crate) struct Store {
    pub path: PathBuf,
    tree: OnceLock<Tree>,
    /// Connections for reading. They close before the writer's, which then folds the log away.
    pub idle_catalogs: Mutex<Vec<Catalog>>,
    writer: OnceLock<Writer>,
    opening: Mutex<()>,
    pub folders: FolderCache,
}

impl Store {
    pub fn new(folder: &Path) -> Result<Self> {
        // The address must be the same before and after the folder is created.
        let absolute = std::path::absolute(folder).map_err(|error| unusable(folder, &error))?;
        let real = absolute.ancestors().find_map(|existing| {
            let missing = absolute.strip_prefix(existing).ok()?;
            Some(existing.canonicalize().ok()?.components().chain(missing.components()).collect())
        });
        let (tree, idle_catalogs, writer, opening, folders) = Default::default();
        let store =
            Self { path: real.unwrap_or(absolute), tree, idle_catalogs, writer, opening, folders };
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

    /// The folder and the means to write to it, both created if need be.
    pub fn writer(&self) -> Result<(&Tree, &Writer)> {
        if let (Some(tree), Some(writer)) = (self.tree.get(), self.writer.get()) {
            return Ok((tree, writer));
        }
        let _alone = self.opening.lock().unwrap_or_else(PoisonError::into_inner);
        let created = Tree::create(&self.path).map_err(|error| unusable(&self.path, &error))?;
        let tree = self.tree.get_or_init(|| created);
        match self.writer.get() {
            Some(writer) => Ok((tree, writer)),
            None => Writer::open(tree).map(|writer| (tree, self.writer.get_or_init(|| writer))),
        }
    }

    /// Like [`Store::writer`], for a write into a container that must exist.
    pub fn writer_for(&self, container: &str) -> Result<(&Tree, &Writer)> {
        self.require_container(container)?;
        self.writer()
    }

    pub fn require_container(&self, name: &str) -> Result<&Tree> {
        let has_it =
            |tree: &&Tree| tree.root().symlink_metadata(name).is_ok_and(|found| found.is_dir());
        self.tree()?.filter(has_it).ok_or_else(|| no_container(name))
    }

    pub fn create_container(&self, name: &ContainerName) -> Result<()> {
        let root = self.writer()?.0.root();
        match root.create_dir(name.as_str()) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                Err(match self.require_container(name.as_str()) {
                    Ok(_) => {
                        BackendError::new(ErrorKind::AlreadyExists, "the container exists already")
                    }
                    Err(_) => {
                        let message = format!(
                            "{} is a file or a link, not a folder",
                            self.path.join(name.as_str()).display()
                        );
                        BackendError::new(ErrorKind::Refused, message)
                    }
                })
            }
            created => created.and_then(|()| system::sync_folder(root)).in_store(),
        }
    }

    pub fn containers(&self) -> Result<Vec<ContainerEntry>> {
        let Some(tree) = self.tree()? else { return Ok(Vec::new()) };
        let names =
            tree.root().entries().and_then(|all| all.map(|entry| Ok(entry?.file_name())).collect());
        let mut names: Vec<_> = names.in_store()?;
        names.retain(|name| name != OWN_FOLDER && name != "lost+found");
        names.sort();
        let entry = |name: &std::ffi::OsString| {
            let found = tree.root().symlink_metadata(name).ok()?;
            let name = name.to_string_lossy().into_owned();
            Some(match found.is_dir() {
                true => ContainerEntry::new(&name, Some(plain_version(&FileStamp::from(&found)))),
                false => ContainerEntry::Unusable {
                    name,
                    reason: "it lies outside any container's folder".into(),
                },
            })
        };
        Ok(names.iter().filter_map(entry).collect())
    }
}

pub(crate) fn unusable(folder: &Path, error: &io::Error) -> BackendError {
    let kind = if system::is_full(error) { ErrorKind::Full } else { ErrorKind::Misconfigured };
    BackendError::new(kind, format!("cannot use {} as a store: {error}", folder.display()))
}
