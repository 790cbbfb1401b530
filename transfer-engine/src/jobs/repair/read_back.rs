//! Checks that the disk has kept what a repair wrote, since a sector that died once may again.

use std::sync::Arc;

use manifest_core::{Extent, SideFile};

use crate::api::Fault;
use crate::base::threads::blocking;
use crate::drive::read::{Drive, ManifestEntry, SideFileReader, check_manifests};
use crate::run::{Batcher, Job, Origin};

pub(super) struct ReadBack<'a> {
    job: &'a Job,
    /// It bypasses the cache.
    drive: &'a Drive,
    /// The blobs that are repaired at about the same time share one sync.
    syncs: Batcher<(), Result<(), Fault>>,
}

impl<'a> ReadBack<'a> {
    pub fn new(job: &'a Job, drive: &'a Drive) -> Self {
        let tree = drive.files.tree.clone();
        let syncs = Batcher::new(1 << 14, 1, move |waiting: Vec<()>| {
            let tree = Arc::clone(&tree);
            blocking(move || {
                let synced = tree.sync().map_err(|error| Fault::writing(tree.path(), &error));
                // The job has warned already if this cannot be done.
                let _ = tree.file_system().drop_shared_cache();
                vec![synced; waiting.len()]
            })
        });
        Self { job, drive, syncs }
    }

    /// Reads these parts of a blob from the disk, once they are on it.
    pub async fn check(
        &self,
        entry: &ManifestEntry,
        extents: &[Extent],
        side_files: &[&SideFile],
    ) -> Result<(), Fault> {
        self.syncs.ask(()).await??;
        let read = async {
            let reader = SideFileReader::new(&self.drive.files);
            for file in side_files {
                reader.bytes(file)?;
            }
            let file = Origin::File(self.drive.file_of(&entry.blob));
            let damaged = file.damaged(&self.job.workers, entry.priority, extents, |_| {}).await?;
            Ok(file.require_intact(&damaged)?)
        };
        match read.await {
            Err(Fault::Blob(mut failure)) => {
                failure.message += "; the disk did not keep the repair, so use another disk";
                Err(failure.into())
            }
            result => result,
        }
    }

    /// Reads a manifest or its copy from the disk, once it has been written again.
    pub async fn check_manifests(&self) -> Result<(), Fault> {
        self.syncs.ask(()).await??;
        check_manifests(&self.drive.files)
    }
}
