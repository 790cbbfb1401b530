//! Reading a drive from its disk, and not from what the system remembers of it.
//!
//! Each file's pages are dropped as it is opened. Only written pages can be, so the file system is
//! synced first. A FUSE driver has a second cache below those pages, which is emptied then too.

use std::io;
use std::sync::Arc;

use super::drive::Drive;
use crate::api::Warning;
use crate::base::disk::Tree;
use crate::base::threads::blocking;
use crate::run::Reporter;
use crate::run::pipeline::PathMatcher;

/// The same drive, read from its disk. A warning says so if that cannot be made sure of.
pub(crate) async fn bypass_cache(reporter: &Reporter, mut drive: Drive) -> Drive {
    let tree = drive.files.tree.clone();
    drive.files = PathMatcher::bypassing_cache(tree.clone());
    if let Err(error) = flush_and_drop(tree).await {
        reporter.update(|report| report.findings.read_from_cache = true);
        reporter.warn(Warning::ReadFromCache {
            drive: drive.path().to_owned(),
            cause: error.to_string(),
        });
    }
    drive
}

/// Has what was written since [`bypass_cache`] read from the disk too.
pub(crate) async fn empty_cache(tree: &Arc<Tree>) {
    // A cache that cannot be emptied has had its warning.
    let _ = flush_and_drop(tree.clone()).await;
}

async fn flush_and_drop(tree: Arc<Tree>) -> io::Result<()> {
    blocking(move || {
        tree.file_system().flush()?;
        tree.file_system().drop_shared_cache()
    })
    .await
}
