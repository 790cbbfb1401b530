//! The contract, on top of the inner store.

use std::ops::Range;
use std::path::{Path, PathBuf};

use manifest_core::{
    Attributes, BlobKind, BlobPath, BlockId, BlockRef, ContainerName, Md5, Metadata, Properties,
    Tags,
};

use super::stamp::{self, Stamp, Stored};
use super::upload;
use super::wrapper::NamedBlocks;
use crate::store::backend::{
    BlobBackend, BlobInfo, BlobService, BlockInfo, Body, Bytes, Capabilities, Conditions,
    ContainerEntry, Download, Layout, ListQuery, Page, PageBlobs, Payload, Result, Target,
    TreeBackend, Upload, UploadPlan, Version, async_trait, copy_by_reading, refuse_bookkeeping,
};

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

    fn tree(&self) -> Option<&dyn TreeBackend> {
        self.inner.tree()
    }

    fn capabilities(&self) -> Capabilities {
        self.inner
            .capabilities()
            .with_named_blocks(true)
            .with_merges_blocks(true)
            .with_reuses_blocks(true)
            .with_copies_chunks(false)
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

    async fn tags(&self, blob: &BlobInfo) -> Result<Tags> {
        self.inner.tags(&Stored::of_blob(blob).object).await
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

    async fn delete(&self, path: &BlobPath, conditions: &Conditions) -> Result<()> {
        self.delete_blob(path, conditions).await
    }

    async fn set_metadata(
        &self,
        path: &BlobPath,
        metadata: &Metadata,
        conditions: &Conditions,
    ) -> Result<Version> {
        self.change_attributes(path, conditions, &|it| it.metadata = metadata.clone()).await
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

    fn service(&self) -> Result<&dyn BlobService> {
        Ok(self)
    }
}

#[async_trait]
impl BlobService for NamedBlocks {
    fn deletes_containers(&self) -> bool {
        self.inner.service().is_ok_and(BlobService::deletes_containers)
    }

    fn sets_properties(&self) -> bool {
        true
    }

    async fn prepare_for_writes(&self) -> Result<()> {
        self.inner.service()?.prepare_for_writes().await
    }

    async fn download(&self, blob: &BlobInfo, range: Range<u64>) -> Result<Download> {
        self.inner.service()?.download(&Stored::of_blob(blob).object, range).await
    }

    async fn delete_container(&self, name: &ContainerName) -> Result<()> {
        self.require_existing(name).await?;
        let deleted = self.inner.service()?.delete_container(name).await;
        self.known_containers.forget(name);
        deleted
    }

    async fn copy(&self, source: &BlobInfo, target: &Target) -> Result<Version> {
        if source.kind == BlobKind::Page && self.capabilities().page_blobs() != PageBlobs::Dense {
            // That keeps the holes.
            return copy_by_reading(self, source, target).await;
        }
        self.copy_blob(&Stored::of_blob(source), target).await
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
        write.land(self.inner.service()?.create_page_blob(&write.inner_target()?, length)).await
    }
}
