//! The backend's calls.

use std::ops::Range;
use std::sync::Arc;
use std::time::SystemTime;

use http::Method;
use manifest_core::limits::{MAX_BLOCKS, MAX_LARGE_BLOCK_LENGTH};
use manifest_core::{
    Attributes, BlobKind, BlobPath, BlockId, BlockRef, BlockSource, ContainerName, Md5, Metadata,
    Properties, Tags,
};
use transfer_engine::backend::*;

use super::auth::Auth;
use super::client::Client;
use super::request::{on_blob, on_version};
use super::{attributes, block_upload, pages};
use crate::tags;
use crate::transport::{Request, check_name};

/// A [`BlobBackend`] on an Azure storage account. Clones share their connections.
///
/// Metadata names are written in lower case, and values without their outer spaces.
#[derive(Clone)]
pub struct AzureStore(pub(super) Arc<Client>);

impl AzureStore {
    /// When the first of the SAS tokens in use expires.
    pub fn expiry(&self) -> Option<SystemTime> {
        let all = self.0.general.iter().chain(self.0.by_container.values());
        all.filter_map(Auth::expiry).min()
    }
}

impl std::fmt::Debug for AzureStore {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("AzureStore").field(&self.0.endpoint).finish()
    }
}

fn reading(blob: &BlobInfo, range: &Range<u64>) -> Request {
    on_version(blob).conditions(&Conditions::matching(blob.version.etag.clone())).range(range)
}

#[async_trait]
impl BlobBackend for AzureStore {
    fn address(&self) -> String {
        self.0.endpoint.clone()
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities::default()
            .with_max_chunk_length(MAX_LARGE_BLOCK_LENGTH)
            .with_max_chunks(MAX_BLOCKS)
            .with_named_blocks(true)
            .with_reuses_blocks(true)
            .with_page_blobs(PageBlobs::InPlace)
            .with_snapshots(true)
            .with_azcopy_metadata(true)
            .with_extensions(true)
            .with_lowers_names(true)
            .with_date_conditions(true)
    }

    fn check(&self, path: &BlobPath, attributes: &Attributes) -> Result<()> {
        self.0.check_container(path.container_str())?;
        check_name(path.name())?;
        let refuse = |why| Err(BackendError::new(ErrorKind::Refused, why));
        if path.name().contains('\\') {
            return refuse("Azure would turn the '\\' in the name into '/'");
        }
        if path.name().split('/').any(|segment| segment.ends_with('.')) {
            return refuse("Azure would drop the '.' at the end of the name or of a folder's");
        }
        attributes::headers(attributes).map(drop)
    }

    async fn create_container(&self, name: &ContainerName) -> Result<()> {
        self.0
            .send(Request::new(Method::PUT, name.as_str(), None).query("restype", "container"))
            .await
            .map(drop)
    }

    async fn containers(&self) -> Result<Vec<ContainerEntry>> {
        self.0.containers().await
    }

    async fn list(&self, query: &ListQuery) -> Result<Page> {
        self.0.list(query).await
    }

    async fn stat(&self, path: &BlobPath) -> Result<Option<BlobInfo>> {
        self.0.stat(path).await
    }

    async fn tags(&self, blob: &BlobInfo) -> Result<Tags> {
        tags::in_reply(&self.0.send(on_version(blob).query("comp", "tags")).await?)
    }

    async fn layout(&self, blob: &BlobInfo) -> Result<Layout> {
        match blob.kind {
            BlobKind::Page => self.0.page_ranges(blob).await.map(Layout::Pages),
            BlobKind::Block => self.0.block_layout(blob).await,
        }
    }

    async fn read(&self, blob: &BlobInfo, range: Range<u64>) -> Result<Bytes> {
        self.0.send(reading(blob, &range)).await?.range_of(blob, range)
    }

    async fn put(&self, target: &Target, body: Body) -> Result<Version> {
        self.check(&target.path, &target.attributes)?;
        let data = body.collect().await?;
        let md5 = data.md5().await;
        if target.attributes.properties.content_md5().is_some_and(|wanted| wanted != md5) {
            // Put Blob checks this property against the body, and Put Block List does not.
            let block = (data.length() > 0)
                .then(|| BlockRef { source: BlockSource::Latest, id: BlockId::proving(0, md5) });
            let write = || async {
                if let Some(block) = &block {
                    self.0.put_block(&target.path, &block.id, data.clone()).await?;
                }
                self.0.put_block_list(target, block.as_slice(), self.0.tier).await
            };
            return self.0.replace_any_kind(target, BlobKind::Block, write).await;
        }
        let request = attributes::on_target(target, self.0.tier, Some(md5))?
            .header("x-ms-blob-type", "BlockBlob")
            .body(data, md5);
        let write = || self.0.send(request.clone());
        self.0.replace_any_kind(target, BlobKind::Block, write).await?.version()
    }

    async fn begin(&self, plan: UploadPlan) -> Result<Box<dyn Upload>> {
        self.check(&plan.target.path, &plan.target.attributes)?;
        Ok(match plan.kind {
            BlobKind::Block => {
                self.0.check_tier(&plan.target.path).await?;
                Box::new(block_upload::BlockUpload::begin(self.0.clone(), plan).await?)
            }
            BlobKind::Page => Box::new(pages::PageUpload::begin(self.0.clone(), plan).await?),
        })
    }

    async fn delete(&self, path: &BlobPath, conditions: &Conditions) -> Result<()> {
        self.0.send(on_blob(Method::DELETE, path).conditions(conditions)).await.map(drop)
    }

    async fn set_metadata(
        &self,
        path: &BlobPath,
        metadata: &Metadata,
        conditions: &Conditions,
    ) -> Result<Version> {
        // A real folder shows this metadata, but will not have it set.
        if is_folder(0, metadata) && self.0.facts(path).await?.is_hierarchical {
            let mut own = Metadata::default();
            for (name, value) in metadata.iter().filter(|(name, _)| *name != FOLDER_METADATA) {
                let _ = own.set(name, value);
            }
            return self.0.set_metadata(path, &own, conditions).await;
        }
        self.0.set_metadata(path, metadata, conditions).await
    }

    async fn write_pages(
        &self,
        path: &BlobPath,
        range: Range<u64>,
        data: Option<Payload>,
        conditions: &Conditions,
    ) -> Result<Version> {
        self.0
            .send(pages::put_page(path, &range, data).await?.conditions(conditions))
            .await?
            .version()
    }

    fn service(&self) -> Result<&dyn BlobService> {
        Ok(self)
    }
}

#[async_trait]
impl BlobService for AzureStore {
    fn deletes_containers(&self) -> bool {
        true
    }

    fn sets_properties(&self) -> bool {
        true
    }

    async fn download(&self, blob: &BlobInfo, range: Range<u64>) -> Result<Download> {
        self.0.send(reading(blob, &range).streamed()).await?.into_download(blob, range)
    }

    async fn delete_container(&self, name: &ContainerName) -> Result<()> {
        let request = Request::new(Method::DELETE, name.as_str(), None);
        self.0.send(request.query("restype", "container")).await.map(drop)
    }

    async fn stage_block(&self, path: &BlobPath, id: &BlockId, body: Body) -> Result<Md5> {
        self.0.put_block(path, id, body.collect().await?).await
    }

    async fn staged_blocks(&self, path: &BlobPath) -> Result<Vec<BlockInfo>> {
        Ok(self.0.block_lists(path).await?.staged)
    }

    async fn commit_blocks(&self, target: &Target, list: &[BlockRef]) -> Result<Version> {
        self.0.put_block_list(target, list, self.0.tier).await
    }

    async fn set_properties(
        &self,
        path: &BlobPath,
        properties: &Properties,
        conditions: &Conditions,
    ) -> Result<Version> {
        let mut attributes = Attributes::default();
        attributes.properties = properties.clone();
        let request = on_blob(Method::PUT, path).query("comp", "properties");
        let request = request.headers(attributes::headers(&attributes)?).conditions(conditions);
        self.0.send(request).await?.version()
    }

    async fn create_page_blob(&self, target: &Target, length: u64) -> Result<Version> {
        self.0.create_page_blob(target, length, 0).await
    }

    async fn copy(&self, source: &BlobInfo, target: &Target) -> Result<Version> {
        copy_by_reading(self, source, target).await
    }
}
