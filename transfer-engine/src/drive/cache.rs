//! Reading a drive from its disk, and not from what the system remembers of it.
//!
//! Each file's pages are dropped as it is opened. Only written pages can be, so the file system is
//! synced first. A FUSE driver has a second cache below those pages, which is emptied then too.

use std::io;
use std::sync::Arc;

use super::manifest::Drive;
use crate::disk::Tree;
use crate::pipeline::PathMatcher;
use crate::run::Job;
use crate::threads::blocking;

impl Drive {
    /// The same drive, read from its disk. A warning says so if that cannot be made sure of.
    pub(crate) async fn bypassing_cache(mut self, job: &Job) -> Self {
        let tree = self.files.tree.clone();
        self.files = PathMatcher::bypassing_cache(tree.clone());
        if let Err(error) = flush_and_drop(tree).await {
            job.add_finding(|found| found.read_from_cache = true);
            let drive = self.path().display();
            job.warn(&format!(
                "{drive} may be read from a cache, which hides a failing disk unless it has just \
                 been mounted: {error}"
            ));
        }
        self
    }

    /// Has what was written since [`Drive::bypassing_cache`] read from the disk too.
    pub(crate) async fn empty_cache(&self) {
        // A cache that cannot be emptied has had its warning.
        let _ = flush_and_drop(self.files.tree.clone()).await;
    }
}

async fn flush_and_drop(tree: Arc<Tree>) -> io::Result<()> {
    blocking(move || {
        tree.file_system().flush()?;
        tree.file_system().drop_shared_cache()
    })
    .await
}
