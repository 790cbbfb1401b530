//! The open folders through which a job reads its sources.
//!
//! A [`Tree`] keeps files open, and follows no link. So the sources of a long dataset, and the files
//! behind links, are read by their real paths in one tree of the whole volume that they are on.

use std::cell::RefCell;
use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::base::disk::{FileSystem, Tree, system};
use crate::fill::key_of;

/// Up to this many folders get a tree of their own.
const OWN_TREES: usize = 32;

#[derive(Default)]
pub(super) struct Trees {
    by_path: RefCell<HashMap<PathBuf, Arc<Tree>>>,
    volume_keys: RefCell<HashMap<PathBuf, Option<i64>>>,
}

impl Trees {
    /// A tree that holds a folder, and the folder's path within it. `real` has no links.
    pub fn of_folder(&self, real: &Path) -> io::Result<(Arc<Tree>, PathBuf)> {
        let has_room = self.by_path.borrow().len() < OWN_TREES;
        if !has_room
            && let Ok((tree, inside)) = self.of_volume(real)
            && tree.folder(&inside).is_ok()
        {
            return Ok((tree, inside));
        }
        Ok((self.open(real)?, PathBuf::new()))
    }

    /// The tree of the volume that a file or folder is on, and its path there. `real` has no links.
    pub fn of_volume(&self, real: &Path) -> io::Result<(Arc<Tree>, PathBuf)> {
        let mut folders = real.ancestors().skip(usize::from(!real.is_dir()));
        let top = folders.find(|folder| system::is_top_of_volume(folder));
        let top = top.ok_or(io::ErrorKind::NotFound)?;
        Ok((self.open(top)?, real.strip_prefix(top).unwrap_or(real).to_owned()))
    }

    /// Stands for the volume that a tree is on, where the system tells.
    pub fn volume_key(&self, tree: &Tree) -> Option<i64> {
        let ask = || volume_key_of(tree.file_system());
        *self.volume_keys.borrow_mut().entry(tree.path().to_owned()).or_insert_with(ask)
    }

    fn open(&self, folder: &Path) -> io::Result<Arc<Tree>> {
        let mut by_path = self.by_path.borrow_mut();
        if let Some(tree) = by_path.get(folder) {
            return Ok(tree.clone());
        }
        let tree = Arc::new(Tree::open(folder)?);
        by_path.insert(folder.to_owned(), tree.clone());
        Ok(tree)
    }
}

pub(super) fn volume_key_of(file_system: &FileSystem) -> Option<i64> {
    Some(key_of(&[file_system.volume_id()?.as_bytes()]))
}
