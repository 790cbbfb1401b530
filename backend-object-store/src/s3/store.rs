//! The backend's calls.

use std::ops::Range;
use std::sync::Arc;

use http::Method;
use manifest_core::{Attributes, BlobKind, BlobPath, ContainerName, Property, Tags};
use transfer_engine::backend::*;

use super::address::Root;
use super::client::Client;
use super::conditions::PROBE;
use super::folder_markers::{is_marker, put_metadata_in_type};
use super::provider::Support;
use super::{attributes, upload};
use crate::file_tree::FileTree;
use crate::transport::{Request, check_name};
use crate::{metadata, tags};

/// A [`BlobBackend`] on S3. Clones share their connections.
///
/// S3 has no block ids or holes. A blob's type, its Content-MD5 and the letter case of its metadata
/// names are kept in metadata that starts with `drivelift-`.
#[derive(Clone)]
pub struct S3Store(pub(super) Arc<Client>);

impl std::fmt::Debug for S3Store {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("S3Store").field(&self.address()).finish()
    }
}

impl S3Store {
    fn reading(&self, blob: &BlobInfo, range: &Range<u64>) -> Result<Request> {
        let mut request = self
            .0
            .on_blob(Method::GET, &blob.path)?
            .conditions(&Conditions::matching(blob.version.etag.clone()));
        // Some stores would otherwise unpack such an object, and others would pack any other.
        request.accepts_gzip =
            blob.attributes.properties.get(Property::ContentEncoding) == Some("gzip");
        Ok(request.range(range))
    }

    fn is_real_folder(&self, target: &Target) -> bool {
        self.0.provider().is_file_tree && is_marker(&target.path, &target.attributes)
    }
}

fn folder_with_bytes() -> BackendError {
    BackendError::new(
        ErrorKind::Refused,
        "SeaweedFS keeps no bytes under a name that ends in a slash",
    )
}

#[async_trait]
impl BlobBackend for S3Store {
    fn address(&self) -> String {
        self.0.service.address(&self.0.root)
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities::default()
            .with_min_chunk_length(5 << 20)
            .with_max_chunk_length(5 << 30)
            .with_max_chunks(10_000)
            .with_even_chunks(true)
            .with_copies_chunks(true)
            .with_folder_blobs(false)
            .with_extensions(true)
            .with_file_tree(self.0.provider().is_file_tree)
    }

    fn check(&self, path: &BlobPath, attributes: &Attributes) -> Result<()> {
        let (bucket, key) = self.0.root.locate(path.container_str(), path.name())?;
        let refuse = |why: &str| Err(BackendError::new(ErrorKind::Refused, why));
        if bucket.starts_with('$') {
            return refuse("no bucket can have this container's name; use s3://BUCKET");
        }
        if key.len() > 1024 {
            return refuse("an S3 key may have at most 1,024 bytes");
        }
        if path.name() == PROBE {
            return refuse("drivelift keeps this name for trying out conditional writes");
        }
        if self.0.provider().is_file_tree {
            let is_folder = is_marker(path, attributes);
            FileTree::check(if is_folder { &key[..key.len() - 1] } else { &key })?;
        }
        self.0.tags_header(attributes)?;
        check_name(&key)?;
        metadata::check(attributes)?;
        attributes::headers(attributes, BlobKind::Block, None).map(drop)
    }

    async fn create_container(&self, name: &ContainerName) -> Result<()> {
        self.0.create_container(name).await
    }

    async fn has_atomic_conditions(&self, container: &ContainerName) -> Result<bool> {
        Ok(self.0.support(container).await? == Support::Honoured)
    }

    async fn containers(&self) -> Result<Vec<ContainerEntry>> {
        self.0.containers().await
    }

    async fn list(&self, query: &ListQuery) -> Result<Page> {
        self.0.list(query).await
    }

    async fn stat(&self, path: &BlobPath) -> Result<Option<BlobInfo>> {
        match self.0.head(path).await? {
            Some(response) => attributes::blob_info(path, &response).map(Some),
            None => Ok(None),
        }
    }

    async fn stat_and_read(
        &self,
        path: &BlobPath,
        length: u64,
    ) -> Result<Option<(BlobInfo, Bytes)>> {
        // With a range, an object that has grown since the listing takes no more memory.
        let request = self.0.on_blob(Method::GET, path)?.range(&(0..length));
        let response = match self.0.send(request).await {
            Ok(response) => response,
            Err(error) if matches!(error.action(), Action::Retry | Action::SlowDown) => {
                return Err(error);
            }
            // Only `stat` can say that an object is gone or archived.
            Err(_) => return Ok(None),
        };
        let whole = format!("bytes 0-{}/{length}", length.saturating_sub(1));
        let is_whole = response.body.len() as u64 == length
            && response.header("content-range").is_none_or(|range| range == whole);
        // A store may pack or unpack an encoded object on the way.
        let is_encoded = response.header("content-encoding").is_some()
            || response.header("x-goog-stored-content-encoding") == Some("gzip");
        if !is_whole || is_encoded || response.content_length().is_err() {
            return Ok(None);
        }
        Ok(Some((attributes::blob_info(path, &response)?, response.body)))
    }

    async fn tags(&self, blob: &BlobInfo) -> Result<Tags> {
        let request = self.0.on_blob(Method::GET, &blob.path)?.query("tagging", "");
        tags::in_reply(&self.0.send(request).await?)
    }

    async fn read(&self, blob: &BlobInfo, range: Range<u64>) -> Result<Bytes> {
        self.0.send(self.reading(blob, &range)?).await?.range_of(blob, range)
    }

    async fn put(&self, target: &Target, body: Body) -> Result<Version> {
        self.check(&target.path, &target.attributes)?;
        let data = body.collect().await?;
        let md5 = data.md5().await;
        let mut target = target.clone().with_default_md5(md5);
        if self.is_real_folder(&target) {
            if data.length() > 0 {
                return Err(folder_with_bytes());
            }
            put_metadata_in_type(&mut target.attributes)?;
        }
        let request = self.0.on_new_blob(Method::PUT, &target, BlobKind::Block)?.body(data, md5);
        self.0.write(request, &target).await?.version()
    }

    async fn begin(&self, plan: UploadPlan) -> Result<Box<dyn Upload>> {
        self.check(&plan.target.path, &plan.target.attributes)?;
        if self.is_real_folder(&plan.target) {
            return Err(folder_with_bytes());
        }
        // What would refuse the commit should do so before the parts are sent.
        self.0.reserve(&plan.target.path).await?;
        self.0.check_sight(&plan.target).await?;
        Ok(Box::new(upload::Multipart::begin(self.0.clone(), plan).await?))
    }

    async fn delete(&self, path: &BlobPath, conditions: &Conditions) -> Result<()> {
        self.0.delete(path, conditions).await
    }

    fn service(&self) -> Result<&dyn BlobService> {
        Ok(self)
    }
}

#[async_trait]
impl BlobService for S3Store {
    fn deletes_containers(&self) -> bool {
        !matches!(self.0.root, Root::Container { .. })
    }

    async fn prepare_for_writes(&self) -> Result<()> {
        match &self.0.root {
            Root::Prefix { bucket, prefix } | Root::Container { bucket, prefix, .. } => {
                self.0.require_freeing(bucket, prefix).await
            }
            Root::Buckets => Ok(()),
        }
    }

    async fn download(&self, blob: &BlobInfo, range: Range<u64>) -> Result<Download> {
        self.0.send(self.reading(blob, &range)?.streamed()).await?.into_download(blob, range)
    }

    async fn delete_container(&self, name: &ContainerName) -> Result<()> {
        self.0.delete_container(name).await
    }

    async fn copy(&self, source: &BlobInfo, target: &Target) -> Result<Version> {
        copy_by_reading(self, source, target).await
    }
}
