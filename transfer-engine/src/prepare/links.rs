//! Reaches the files that a source's symbolic links lead to.
//!
//! A [`Tree`] never follows a link. So a file behind one is read by its real path, in a tree of the
//! whole disk that it is on.

use std::cell::RefCell;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::disk::{Tree, real_path, system};

#[derive(Default)]
pub(super) struct LinkedDisks {
    trees: RefCell<Vec<Arc<Tree>>>,
}

impl LinkedDisks {
    /// The tree and the path within it that `path` in `source` really is.
    pub fn locate(&self, source: &Arc<Tree>, path: &Path) -> io::Result<(Arc<Tree>, PathBuf)> {
        let real = real_path(source.path().join(path))?;
        if let Ok(inside) = real.strip_prefix(source.path()) {
            return Ok((source.clone(), inside.to_owned()));
        }
        let mut folders = real.ancestors().skip(usize::from(!real.is_dir()));
        let top = folders.find(|folder| system::is_top_of_volume(folder));
        let top = top.ok_or(io::ErrorKind::NotFound)?;
        let mut trees = self.trees.borrow_mut();
        let tree = match trees.iter().find(|tree| tree.path() == top) {
            Some(known) => known.clone(),
            None => trees.push_mut(Arc::new(Tree::open(top)?)).clone(),
        };
        Ok((tree, real.strip_prefix(top).unwrap_or(&real).to_owned()))
    }
}
