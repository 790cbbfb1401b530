//! Tells a disk that is gone from files that fail, so that a job stops once and with that cause.

use std::cell::RefCell;
use std::sync::Arc;

use crate::api::JobError;
use crate::base::disk::{Tree, system};

/// One folder on each of the file systems that a job depends on.
#[derive(Default)]
pub(super) struct Watched {
    trees: RefCell<Vec<Arc<Tree>>>,
}

impl Watched {
    pub fn add(&self, tree: &Arc<Tree>) {
        let mut trees = self.trees.borrow_mut();
        if !trees.iter().any(|other| system::are_on_one_file_system(other.path(), tree.path())) {
            tree.file_system().remember_disk();
            trees.push(tree.clone());
        }
    }

    pub fn clear(&self) {
        self.trees.take();
    }

    pub fn disconnected(&self) -> Option<JobError> {
        let trees = self.trees.borrow();
        let gone = trees.iter().find(|tree| tree.file_system().is_disconnected(tree.root()))?;
        Some(JobError::Disconnected { path: gone.path().to_owned() })
    }
}
