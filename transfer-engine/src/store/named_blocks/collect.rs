//! Frees staged blocks and records that nothing will use again.

use std::time::{Duration, SystemTime};

use futures::{StreamExt, TryStreamExt, stream};
use manifest_core::{BlobPath, ContainerName};

use super::listing::Pages;
use super::names::{Folder, record_path};
use super::wrapper::{NamedBlocks, REQUESTS_AT_ONCE, patiently};
use crate::store::backend::{Conditions, ContainerEntry, ErrorKind, Result};

impl NamedBlocks {
    /// How long Put Block List's specification lets staged blocks lie idle.
    pub const IDLE_LIMIT: Duration = Duration::from_secs(7 * 24 * 3600);

    /// Deletes the staged blocks of each blob that has had none staged since `cutoff`, and the block
    /// lists from before then whose blobs have been replaced or deleted.
    ///
    /// `cutoff` should be [`IDLE_LIMIT`](Self::IDLE_LIMIT) ago. Each block list takes a few requests.
    /// A container that fails does not stop the next, and the first error is returned.
    pub async fn collect(&self, cutoff: SystemTime) -> Result<()> {
        let mut result = Ok(());
        for entry in self.inner.containers().await? {
            if let ContainerEntry::Container(name, _) = entry {
                result = result.and(self.collect_staged(&name, cutoff).await);
                result = result.and(self.collect_records(&name, cutoff).await);
            }
        }
        result
    }

    async fn collect_staged(&self, container: &ContainerName, cutoff: SystemTime) -> Result<()> {
        let mut pages = Pages::new(self, &Folder::all_staged(container.clone()));
        // The blocks of one folder are neighbours in the listing.
        let mut blocks: Vec<BlobPath> = Vec::new();
        while let Some(page) = pages.next().await? {
            for block in page {
                if blocks.last().is_some_and(|last| Folder::of(last) != Folder::of(&block)) {
                    self.remove_if_idle(std::mem::take(&mut blocks), cutoff).await?;
                }
                blocks.push(block);
            }
        }
        self.remove_if_idle(blocks, cutoff).await
    }

    async fn remove_if_idle(&self, blocks: Vec<BlobPath>, cutoff: SystemTime) -> Result<()> {
        let ages = stream::iter(blocks.clone()).map(|block| self.is_older(block, cutoff));
        let is_idle = ages.buffer_unordered(REQUESTS_AT_ONCE).try_all(std::future::ready).await?;
        if is_idle { self.remove_all(blocks).await } else { Ok(()) }
    }

    async fn collect_records(&self, container: &ContainerName, cutoff: SystemTime) -> Result<()> {
        let mut pages = Pages::new(self, &Folder::all_lists(container.clone()));
        while let Some(page) = pages.next().await? {
            let checks = stream::iter(page).map(|path| self.remove_if_orphaned(path, cutoff));
            checks.buffer_unordered(REQUESTS_AT_ONCE).try_collect::<()>().await?;
        }
        Ok(())
    }

    /// A young record may be that of a write which has yet to land.
    async fn remove_if_orphaned(&self, path: BlobPath, cutoff: SystemTime) -> Result<()> {
        if !self.is_older(path.clone(), cutoff).await? {
            return Ok(());
        }
        let Some(record) = self.read_record(&path).await? else { return Ok(()) };
        let Ok(blob) = path.container().blob(&record.name) else { return Ok(()) };
        match self.stored(&blob).await?.and_then(|stored| stored.stamp) {
            Some(stamp) if record_path(&blob, stamp.revision)? == path => Ok(()),
            _ => self.remove(path).await,
        }
    }

    async fn is_older(&self, path: BlobPath, cutoff: SystemTime) -> Result<bool> {
        Ok(self.inner.stat(&path).await?.is_none_or(|object| object.version.modified < cutoff))
    }

    pub(super) async fn clear(&self, folder: &Folder) -> Result<()> {
        self.remove_all(self.all_in(folder).await?).await
    }

    async fn remove_all(&self, paths: Vec<BlobPath>) -> Result<()> {
        let removals = stream::iter(paths).map(|path| self.remove(path));
        removals.buffer_unordered(REQUESTS_AT_ONCE).try_collect().await
    }

    pub(super) async fn remove(&self, path: BlobPath) -> Result<()> {
        let always = Conditions::default();
        match patiently(|| self.inner.delete(&path, &always)).await {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            result => result,
        }
    }
}
