//! Amazon S3 and compatible stores.

mod attributes;
mod builder;
mod client;
mod listing;
mod upload;

use std::ops::Range;
use std::sync::Arc;

use http::Method;
use manifest_core::{Attributes, BlobKind, BlobPath, ContainerName, Md5};
use transfer_engine::backend::*;

pub use self::builder::S3Builder;
use self::client::{Client, with_conditions};
use crate::Variables;
use crate::transport::check_name;

/// A [`BlobBackend`] on S3. Clones share their connections.
///
/// S3 has no block ids or holes. A blob's type, its Content-MD5 and the letter case of its metadata
/// names are kept in metadata that starts with `drivelift-`.
#[derive(Clone)]
pub struct S3Store(Arc<Client>);

impl S3Store {
    /// Starts to set up a store. With a `location` of `BUCKET` or `BUCKET/PREFIX`, a container is
    /// the next segment of the key. With an empty one, containers are buckets.
    pub fn builder(location: impl Into<String>, variables: Variables) -> S3Builder {
        S3Builder::new(location.into(), variables)
    }
}

impl std::fmt::Debug for S3Store {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("S3Store").field(&self.address()).finish()
    }
}

#[async_trait]
impl BlobBackend for S3Store {
    fn address(&self) -> String {
        self.0.address()
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities::default()
            .with_min_chunk_length(5 << 20)
            .with_max_chunk_length(5 << 30)
            .with_max_chunks(10_000)
    }

    fn check(&self, path: &BlobPath, attributes: &Attributes) -> Result<()> {
        let (bucket, key) = self.0.locate(path.container_str(), path.name());
        let refuse = |why: &str| Err(BackendError::new(ErrorKind::Refused, why));
        if bucket.starts_with('$') {
            return refuse("no bucket can have this container's name; use s3://BUCKET");
        }
        if key.len() > 1024 {
            return refuse("an S3 key may have at most 1,024 bytes");
        }
        // The longest headers that a write could add must fit too.
        let mut attributes = attributes.clone();
        attributes.properties.set_content_md5(Md5::from_bytes([0; 16]));
        check_name(&key).and(attributes::headers(&attributes, BlobKind::Page).map(drop))
    }

    async fn create_container(&self, name: &ContainerName) -> Result<()> {
        self.0.create_container(name).await
    }

    async fn containers(&self) -> Result<Vec<ContainerEntry>> {
        self.0.containers().await
    }

    async fn list(&self, query: &ListQuery) -> Result<Page> {
        self.0.list(query).await
    }

    async fn stat(&self, path: &BlobPath) -> Result<Option<BlobInfo>> {
        match self.0.send(self.0.on_blob(Method::HEAD, path)).await {
            Err(error)
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ContainerNotFound) =>
            {
                Ok(None)
            }
            response => attributes::blob_info(path, &response?).map(Some),
        }
    }

    async fn read(&self, blob: &BlobInfo, range: Range<u64>) -> Result<Bytes> {
        let request = self
            .0
            .on_blob(Method::GET, &blob.path)
            .conditions(&Conditions::matching(blob.version.etag.clone()));
        self.0.send(request.range(&range)).await?.pinned_to(blob)
    }

    async fn put(&self, target: &Target, body: Body) -> Result<Version> {
        self.check(&target.path, &target.attributes)?;
        let data = body.collect().await?;
        let md5 = data.md5().await;
        let attributes = target.clone().with_default_md5(md5).attributes;
        let request =
            self.0.on_new_blob(Method::PUT, &target.path, &attributes, BlobKind::Block)?;
        self.0.send(with_conditions(request, &target.conditions)?.body(data, md5)).await?.version()
    }

    async fn begin(&self, plan: UploadPlan) -> Result<Box<dyn Upload>> {
        self.check(&plan.target.path, &plan.target.attributes)?;
        Ok(Box::new(upload::Multipart::begin(self.0.clone(), plan).await?))
    }

    async fn delete(&self, path: &BlobPath, conditions: &Conditions) -> Result<()> {
        self.0
            .send(with_conditions(self.0.on_blob(Method::DELETE, path), conditions)?)
            .await
            .map(drop)
    }
}
