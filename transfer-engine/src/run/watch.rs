//! Tells a disk that is gone from files that fail, so that a job stops once and with that cause.

use std::cell::RefCell;
use std::sync::Arc;

use crate::disk::{Tree, system};
use crate::job::{Stop, StopReason};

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

    pub fn disconnected(&self) -> Option<Stop> {
        let trees = self.trees.borrow();
        let gone = trees.iter().find(|tree| tree.file_system().is_disconnected(tree.root()))?;
        let message =
            format!("the disk of {} is unplugged, or no longer answers", gone.path().display());
        Some(Stop::new(StopReason::Disconnected, message))
    }
}
