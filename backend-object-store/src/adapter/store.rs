//! The backend's calls.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::time::SystemTime;

use futures::TryStreamExt;
use manifest_core::{Attributes, BlobKind, BlobPath, ContainerName};
use object_store::{
    GetOptions, ObjectStore, ObjectStoreExt, PutMode, PutOptions, PutPayload, UpdateVersion,
};
use transfer_engine::backend::*;

use super::attributes;
use super::errors::from_store;
use super::objects::{Objects, locate, parse};
use super::upload::Parts;
use crate::file_tree::FileTree;
use crate::sorted_listings::{SortedListings, folder_of};

/// A [`BlobBackend`] on any [`ObjectStore`] that gives ETags and keeps attributes.
///
/// A container is the first segment of a path, and metadata is spelt as `S3Store` spells it. That
/// trait offers less than Azure and S3 do:
///
/// - No MD5 goes with a write, so only `Verify` against the store shows that the bytes arrived.
/// - An upload in parts is not resumed, and its condition is checked just before it completes.
/// - Tags are not kept.
/// - A listing holds all its names in memory, since they may come in any order.
///
/// ```
/// use std::sync::Arc;
/// use backend_object_store::ObjectStoreAdapter;
/// use object_store::memory::InMemory;
///
/// let backend = ObjectStoreAdapter::new("memory", Arc::new(InMemory::new())).with_flat_names();
/// ```
pub struct ObjectStoreAdapter {
    address: String,
    objects: Objects,
    listings: SortedListings,
}

impl ObjectStoreAdapter {
    /// `address`, such as `gs://bucket`, names the store in reports and in job state. It must be the
    /// same in every run, and hold no secret.
    pub fn new(address: impl Into<String>, store: Arc<dyn ObjectStore>) -> Self {
        let objects = Objects { store, tree: Some(Arc::default()) };
        Self { address: address.into(), objects, listings: SortedListings::default() }
    }

    /// Says that the store can hold `a` beside `a/b`, as Google's and Amazon's can.
    ///
    /// Without this it is taken for a tree of files, in which one would destroy the other. Such
    /// names are then refused, and empty folders are counted as not carried.
    #[must_use]
    pub fn with_flat_names(mut self) -> Self {
        self.objects.tree = None;
        self
    }

    async fn all_names(&self, query: &ListQuery) -> Result<Vec<String>> {
        let start = format!("{}/", query.container);
        let folder = format!("{start}{}", folder_of(query));
        let Ok(folder) = parse(&folder[..folder.len() - 1]) else { return Ok(Vec::new()) };
        let (mut objects, mut names) = (self.objects.store.list(Some(&folder)), Vec::new());
        while let Some(object) = objects.try_next().await.map_err(from_store)? {
            names.extend(object.location.as_ref().strip_prefix(&start).map(str::to_owned));
        }
        Ok(names)
    }

    /// The bytes, unless the object has another version.
    async fn read_version(&self, blob: &BlobInfo, range: Range<u64>) -> Result<Bytes> {
        let (location, options) = (locate(&blob.path)?, GetOptions::new().with_range(Some(range)));
        let found = self.objects.store.get_opts(&location, options).await.map_err(from_store)?;
        let version = attributes::version(found.meta.e_tag.as_deref(), blob.version.modified)?;
        Conditions::matching(blob.version.etag.clone()).check(Some(&version))?;
        found.bytes().await.map_err(from_store)
    }
}

/// The store's own `Debug` may show its credential.
impl fmt::Debug for ObjectStoreAdapter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ObjectStoreAdapter").field(&self.address).finish()
    }
}

#[async_trait]
impl BlobBackend for ObjectStoreAdapter {
    fn address(&self) -> String {
        self.address.clone()
    }

    /// The parts suit the strictest of the stores.
    fn capabilities(&self) -> Capabilities {
        Capabilities::default()
            .with_min_chunk_length(5 << 20)
            .with_max_chunk_length(4000 << 20)
            .with_max_chunks(10_000)
            .with_even_chunks(true)
            .with_extensions(true)
            .with_file_tree(self.objects.tree.is_some())
            .with_folder_blobs(self.objects.tree.is_none())
    }

    fn check(&self, path: &BlobPath, attributes: &Attributes) -> Result<()> {
        let location = locate(path)?;
        if self.objects.tree.is_some() {
            FileTree::check(location.as_ref())?;
        }
        attributes::check(attributes)
    }

    async fn create_container(&self, _name: &ContainerName) -> Result<()> {
        Err(BackendError::new(ErrorKind::AlreadyExists, "the container exists already"))
    }

    async fn has_atomic_conditions(&self, _container: &ContainerName) -> Result<bool> {
        Ok(false)
    }

    async fn containers(&self) -> Result<Vec<ContainerEntry>> {
        let mut top = self.objects.store.list_with_delimiter(None).await.map_err(from_store)?;
        top.common_prefixes.sort();
        let containers =
            top.common_prefixes.iter().map(|it| ContainerEntry::new(it.as_ref(), None));
        let strays = top.objects.iter().map(|object| ContainerEntry::Unusable {
            name: object.location.to_string(),
            reason: "it lies outside any container".to_owned(),
        });
        Ok(containers.chain(strays).collect())
    }

    async fn list(&self, query: &ListQuery) -> Result<Page> {
        let listed = |name: String| match query.container.blob(&name) {
            Ok(path) => Listed::Path(path),
            Err(invalid) => Listed::Unusable { name, reason: invalid.to_string() },
        };
        self.listings.page(query, self.all_names(query), listed).await
    }

    async fn stat(&self, path: &BlobPath) -> Result<Option<BlobInfo>> {
        let Ok(location) = locate(path) else { return Ok(None) };
        match self.objects.head(&location).await? {
            Some(found) => attributes::blob_info(path, &found).map(Some),
            None => Ok(None),
        }
    }

    async fn read(&self, blob: &BlobInfo, range: Range<u64>) -> Result<Bytes> {
        let read = self.read_version(blob, range).await;
        // A range beyond the end of a shorter version has no error of its own.
        if read.as_ref().is_err_and(|error| error.kind() == ErrorKind::Transient) {
            let unchanged = Conditions::matching(blob.version.etag.clone());
            self.objects.require(&locate(&blob.path)?, &unchanged).await?;
        }
        read
    }

    async fn put(&self, target: &Target, body: Body) -> Result<Version> {
        self.check(&target.path, &target.attributes)?;
        let (location, data) = (locate(&target.path)?, body.collect().await?);
        let target = target.clone().with_default_md5(data.md5().await);
        let attributes = attributes::of_target(&target, BlobKind::Block)?;
        let payload = PutPayload::from_iter(data.buffers().iter().cloned());
        let put = |mode| {
            let options = PutOptions { mode, attributes: attributes.clone(), ..Default::default() };
            self.objects.store.put_opts(&location, payload.clone(), options)
        };

        let _reservation = self.objects.reserve(&location).await?;
        let mode = match self.objects.require(&location, &target.conditions).await? {
            Some(old) => PutMode::Update(UpdateVersion { e_tag: old.e_tag, version: old.version }),
            None if target.conditions == Conditions::absent() => PutMode::Create,
            None => PutMode::Overwrite,
        };
        let mut written = put(mode).await;
        if let Err(
            object_store::Error::NotImplemented { .. } | object_store::Error::NotSupported { .. },
        ) = written
        {
            written = put(PutMode::Overwrite).await;
        }
        match written {
            Ok(written) => attributes::version(written.e_tag.as_deref(), SystemTime::now()),
            Err(error) => Err(self.objects.explain(&location, error).await),
        }
    }

    async fn begin(&self, plan: UploadPlan) -> Result<Box<dyn Upload>> {
        self.check(&plan.target.path, &plan.target.attributes)?;
        Ok(Box::new(Parts::begin(self.objects.clone(), plan).await?))
    }

    async fn delete(&self, path: &BlobPath, conditions: &Conditions) -> Result<()> {
        let location = locate(path)?;
        self.objects.require(&location, conditions).await?;
        self.objects.store.delete(&location).await.map_err(from_store)?;
        if let Some(tree) = &self.objects.tree {
            tree.forget("", location.as_ref());
        }
        Ok(())
    }
}
