//! Gives named blocks to a store that has none.
//!
//! A committed blob is one plain object under its own name. All else is objects in the container's
//! bookkeeping folder (`names`), so no process holds any state that another would need.
//!
//! Each write puts a new stamp in the object's metadata (`stamp`). The stamp names the object's block
//! list (`record`) and the folder of its staged blocks (`staging`). So the one write that lands the
//! object also switches to its list and drops the staged blocks, and what the old stamp named is only
//! garbage (`write`, `collect`). An object is put together from the store's own copies of chunks
//! where that is possible (`assemble`, `upload`).

mod assemble;
mod collect;
mod containers;
mod listing;
mod names;
mod record;
mod rewrite;
mod spool;
mod staging;
mod stamp;
mod upload;
mod write;

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use manifest_core::{
    Attributes, BlobKind, BlobPath, BlockId, BlockRef, ContainerName, Md5, Metadata, Properties,
};

use self::assemble::Budget;
use self::containers::KnownContainers;
use self::staging::StagedCounts;
use self::stamp::{Stamp, Stored};
use self::write::NameLocks;
use crate::store::backend::{
    Action, BlobBackend, BlobInfo, BlockInfo, Body, Bytes, Capabilities, Conditions,
    ContainerEntry, Layout, ListQuery, Page, PageBlobs, Payload, Result, Target, Upload,
    UploadPlan, Version, async_trait, copy_by_reading, is_bookkeeping, refuse_bookkeeping,
};

/// The small requests that one call makes at a time.
const REQUESTS_AT_ONCE: usize = 16;
const PAUSES_BETWEEN_TRIES: [Duration; 2] = [Duration::from_millis(100), Duration::from_secs(1)];

/// A [`BlobBackend`] with Put Block and Put Block List, on one without them.
///
/// Blobs stay plain objects of the inner store. Block lists and staged blocks are kept there too,
/// in each container's [`BOOKKEEPING_FOLDER`](crate::store::backend::BOOKKEEPING_FOLDER), so any number of
/// processes can share them. An object that something else has replaced is a blob without blocks.
///
/// An [`Import`](crate::Import) through it sends only the chunks that the old blob lacks, if that
/// was imported in the same way. A streamed body waits in a temporary file. Unlike other backends,
/// it repeats the requests for single blocks and chunks, twice. Call [`collect`](Self::collect) now and then, to free what was abandoned.
#[derive(Clone)]
pub struct NamedBlocks {
    inner: Arc<dyn BlobBackend>,
    budget: Budget,
    locks: NameLocks,
    known_containers: KnownContainers,
    staged_counts: StagedCounts,
}

impl NamedBlocks {
    /// Wraps a store, without a request.
    pub fn new(inner: Arc<dyn BlobBackend>) -> Self {
        let (budget, locks, known_containers, staged_counts) = Default::default();
        Self { inner, budget, locks, known_containers, staged_counts }
    }

    async fn stored(&self, path: &BlobPath) -> Result<Option<Stored>> {
        if is_bookkeeping(path.name()) {
            return Ok(None);
        }
        Ok(self.inner.stat(path).await?.map(Stored::new))
    }
}

/// A commit can take thousands of requests, and one passing failure should not undo them all.
async fn patiently<T, Call: Future<Output = Result<T>>>(call: impl Fn() -> Call) -> Result<T> {
    for pause in PAUSES_BETWEEN_TRIES {
        match call().await {
            Err(error) if matches!(error.action(), Action::Retry | Action::SlowDown) => {
                tokio::time::sleep(pause).await;
            }
            result => return result,
        }
    }
    call().await
}

impl std::fmt::Debug for NamedBlocks {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("NamedBlocks").field(&self.inner).finish()
    }
}

#[async_trait]
impl BlobBackend for NamedBlocks {
    fn address(&self) -> String {
        self.inner.address()
    }

    fn folder(&self) -> Option<&Path> {
        self.inner.folder()
    }

    fn unusual_place(&self, path: &BlobPath) -> Option<PathBuf> {
        self.inner.unusual_place(path)
    }

    fn capabilities(&self) -> Capabilities {
        self.inner
            .capabilities()
            .with_named_blocks(true)
            .with_merges_blocks(true)
            .with_reuses_blocks(true)
            .with_copies_chunks(false)
            .with_sets_properties(true)
            .with_date_conditions(true)
            .with_batch_length(1)
    }

    fn check(&self, path: &BlobPath, attributes: &Attributes) -> Result<()> {
        refuse_bookkeeping(path.name())?;
        self.inner.check(path, &Stamp::fresh().applied_to(attributes)?)
    }

    async fn create_container(&self, name: &ContainerName) -> Result<()> {
        self.create(name).await
    }

    async fn delete_container(&self, name: &ContainerName) -> Result<()> {
        self.require_existing(name).await?;
        let deleted = self.inner.delete_container(name).await;
        self.known_containers.forget(name);
        deleted
    }

    async fn has_atomic_conditions(&self, container: &ContainerName) -> Result<bool> {
        self.inner.has_atomic_conditions(container).await
    }

    async fn containers(&self) -> Result<Vec<ContainerEntry>> {
        self.inner.containers().await
    }

    async fn list(&self, query: &ListQuery) -> Result<Page> {
        self.list_blobs(query.clone()).await
    }

    async fn stat(&self, path: &BlobPath) -> Result<Option<BlobInfo>> {
        Ok(self.stored(path).await?.map(Stored::into_blob))
    }

    async fn layout(&self, blob: &BlobInfo) -> Result<Layout> {
        let stored = Stored::of_blob(blob);
        if blob.kind == BlobKind::Page {
            return self.inner.layout(&stored.object).await;
        }
        Ok(match self.record_of(&stored).await? {
            Some(record) if !record.blocks.is_empty() => Layout::Blocks(record.block_infos()),
            _ => Layout::Plain,
        })
    }

    async fn read(&self, blob: &BlobInfo, range: Range<u64>) -> Result<Bytes> {
        self.inner.read(&Stored::of_blob(blob).object, range).await
    }

    async fn put(&self, target: &Target, body: Body) -> Result<Version> {
        self.put_body(target, body).await
    }

    async fn begin(&self, plan: UploadPlan) -> Result<Box<dyn Upload>> {
        Ok(Box::new(upload::DeltaUpload::begin(self, plan).await?))
    }

    async fn copy(&self, source: &BlobInfo, target: &Target) -> Result<Version> {
        if source.kind == BlobKind::Page && self.capabilities().page_blobs() != PageBlobs::Dense {
            // That keeps the holes.
            return copy_by_reading(self, source, target).await;
        }
        self.copy_blob(&Stored::of_blob(source), target).await
    }

    async fn delete(&self, path: &BlobPath, conditions: &Conditions) -> Result<()> {
        self.delete_blob(path, conditions).await
    }

    async fn stage_block(&self, path: &BlobPath, id: &BlockId, body: Body) -> Result<Md5> {
        self.stage(path, id, body).await
    }

    async fn staged_blocks(&self, path: &BlobPath) -> Result<Vec<BlockInfo>> {
        self.list_staged(path).await
    }

    async fn commit_blocks(&self, target: &Target, list: &[BlockRef]) -> Result<Version> {
        self.commit_list(target, list).await
    }

    async fn set_metadata(
        &self,
        path: &BlobPath,
        metadata: &Metadata,
        conditions: &Conditions,
    ) -> Result<Version> {
        self.change_attributes(path, conditions, &|it| it.metadata = metadata.clone()).await
    }

    async fn set_properties(
        &self,
        path: &BlobPath,
        properties: &Properties,
        conditions: &Conditions,
    ) -> Result<Version> {
        self.change_attributes(path, conditions, &|it| it.properties = properties.clone()).await
    }

    async fn create_page_blob(&self, target: &Target, length: u64) -> Result<Version> {
        let write = self.start_write(target).await?;
        write.land(self.inner.create_page_blob(&write.inner_target()?, length)).await
    }

    async fn write_pages(
        &self,
        path: &BlobPath,
        range: Range<u64>,
        data: Option<Payload>,
        conditions: &Conditions,
    ) -> Result<Version> {
        let old = self.existing(path, conditions).await?;
        let version = self.inner.write_pages(path, range, data, &old.guard_for(conditions)).await?;
        Ok(stamp::outer_version(&version, old.stamp))
    }
}
