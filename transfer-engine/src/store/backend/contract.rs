//! What a store must do for the jobs, and what it may do for `serve`.

use async_trait::async_trait;
use bytes::Bytes;
use futures::stream::BoxStream;
use manifest_core::{
    Attributes, BlobPath, BlockId, BlockRef, ContainerName, Md5, Metadata, Properties, Tags,
};
use std::fmt::Debug;
use std::ops::Range;
use std::path::{Path, PathBuf};

use super::body::{Body, Payload};
use super::capabilities::Capabilities;
use super::conditions::{Conditions, Target};
use super::error::{Result, unsupported};
use super::info::{BlobInfo, BlockInfo, Layout, Version};
use super::listing::{ContainerEntry, ListQuery, Page};
use super::tree::TreeBackend;
use super::upload::{Upload, UploadPlan};

/// A blob store.
///
/// These docs are the contract, and the `conformance` feature checks it. For every method:
///
/// - A write that returns `Ok` is durable. One that fails or is dropped has either happened whole
///   or not at all.
/// - [`Conditions`] are checked atomically with their write, unless
///   [`has_atomic_conditions`](Self::has_atomic_conditions) says otherwise.
/// - Nothing is retried. The error's [`Action`](super::Action) tells the engine whether to try again.
/// - Names are kept exactly. One that the store cannot hold is refused, never altered.
/// - No error and no `Debug` output holds a secret.
///
/// Methods with a body are optional, or are needed only with the capability that they name.
#[async_trait]
pub trait BlobBackend: Debug + Send + Sync {
    /// Names the store, the same way in every run. Job state is filed under it.
    fn address(&self) -> String;

    /// The folder of a store that lies on a local disk. A job stops if that disk is unplugged.
    fn folder(&self) -> Option<&Path> {
        None
    }

    /// The file of a blob that a store on a local disk keeps elsewhere than under its name.
    fn unusual_place(&self, _path: &BlobPath) -> Option<PathBuf> {
        None
    }

    /// What the store can do. The engine plans from this alone.
    fn capabilities(&self) -> Capabilities;

    /// The store's [`BlobService`], if it has one.
    fn service(&self) -> Result<&dyn BlobService> {
        Err(unsupported("way to be served"))
    }

    /// The store as a tree of real files, if it is one. In any other, the engine keeps times, modes,
    /// links and folders as metadata and objects.
    fn tree(&self) -> Option<&dyn TreeBackend> {
        None
    }

    /// Refuses a name or attributes that the store cannot hold, without a request.
    fn check(&self, _path: &BlobPath, _attributes: &Attributes) -> Result<()> {
        Ok(())
    }

    /// Makes sure that a container exists. A store that has real containers answers
    /// [`ErrorKind::AlreadyExists`](super::ErrorKind::AlreadyExists) if it did; one whose containers are mere prefixes always does.
    async fn create_container(&self, name: &ContainerName) -> Result<()>;

    /// Whether conditions are sure to be checked together with their write. If not, they are checked
    /// just before it, which two writers can both pass. Finding out may take writes to `container`,
    /// which exists, and must leave nothing there.
    async fn has_atomic_conditions(&self, _container: &ContainerName) -> Result<bool> {
        Ok(true)
    }

    /// All containers, ordered by name.
    async fn containers(&self) -> Result<Vec<ContainerEntry>>;

    /// One page of a listing, in byte order of the names unless the store is a
    /// [file tree](Capabilities::file_tree). A page may be empty and still have a next.
    async fn list(&self, query: &ListQuery) -> Result<Page>;

    /// The blob at `path`, or `None` if it or its container does not exist.
    async fn stat(&self, path: &BlobPath) -> Result<Option<BlobInfo>>;

    /// [`stat`](Self::stat) for each path, in order. See [`Capabilities::batch_length`].
    async fn stat_many(&self, paths: Vec<BlobPath>) -> Vec<Result<Option<BlobInfo>>> {
        futures::future::join_all(paths.iter().map(|path| self.stat(path))).await
    }

    /// What [`stat`](Self::stat) says of a blob that was [listed](super::Listed::Sized) with this
    /// length, which is not 0, and all its bytes, from one request. With `None`, the engine asks for
    /// each by itself.
    async fn stat_and_read(
        &self,
        _path: &BlobPath,
        _length: u64,
    ) -> Result<Option<(BlobInfo, Bytes)>> {
        Ok(None)
    }

    /// All the tags of a blob that [has unread ones](BlobInfo::has_unread_tags).
    async fn tags(&self, blob: &BlobInfo) -> Result<Tags> {
        Ok(blob.attributes.extensions.tags.clone())
    }

    /// The blocks or occupied pages of exactly this version of the blob.
    async fn layout(&self, _blob: &BlobInfo) -> Result<Layout> {
        Ok(Layout::Plain)
    }

    /// The stored bytes of exactly this version of the blob, never decompressed. `range` is not
    /// empty and lies within it. Once the blob has changed, the error is
    /// [`ErrorKind::ConditionFailed`](super::ErrorKind::ConditionFailed) or [`ErrorKind::NotFound`](super::ErrorKind::NotFound).
    async fn read(&self, blob: &BlobInfo, range: Range<u64>) -> Result<Bytes>;

    /// Writes a block blob in one go, and drops any blocks staged for it. Unless the target has a
    /// Content-MD5, the blob gets that of `body`.
    async fn put(&self, target: &Target, body: Body) -> Result<Version>;

    /// [`put`](Self::put) for each pair, in order. See [`Capabilities::batch_length`].
    async fn put_many(&self, puts: Vec<(Target, Payload)>) -> Vec<Result<Version>> {
        let puts = puts.iter().map(|(target, payload)| self.put(target, payload.clone().into()));
        futures::future::join_all(puts).await
    }

    /// Starts an upload in chunks, or takes one up again. If the upload that the plan's token
    /// names is gone, a new one starts.
    async fn begin(&self, plan: UploadPlan) -> Result<Box<dyn Upload>>;

    /// Removes a blob. One that does not exist is [`ErrorKind::NotFound`](super::ErrorKind::NotFound), unless the store cannot
    /// tell.
    async fn delete(&self, path: &BlobPath, conditions: &Conditions) -> Result<()>;

    /// Replaces a blob's metadata and nothing else, for [`Capabilities::named_blocks`].
    async fn set_metadata(
        &self,
        _path: &BlobPath,
        _metadata: &Metadata,
        _conditions: &Conditions,
    ) -> Result<Version> {
        Err(unsupported("way to change metadata"))
    }

    /// Writes `range` of a page blob in place, or with `None` clears it. The range is aligned to
    /// 512 bytes, and has at most 4 MiB of data.
    async fn write_pages(
        &self,
        _path: &BlobPath,
        _range: Range<u64>,
        _data: Option<Payload>,
        _conditions: &Conditions,
    ) -> Result<Version> {
        Err(unsupported("page blobs"))
    }
}

/// The bytes of a [`BlobService::download`], as they come.
pub type Download = BoxStream<'static, Result<Bytes>>;

/// What only `drivelift serve` asks of a store. No job calls it.
///
/// The rules of [`BlobBackend`] hold here too.
#[async_trait]
pub trait BlobService: BlobBackend {
    /// Whether [`delete_container`](Self::delete_container) works.
    fn deletes_containers(&self) -> bool {
        false
    }

    /// Whether [`set_properties`](Self::set_properties) works.
    fn sets_properties(&self) -> bool {
        false
    }

    /// Comes before a server takes its first write. It refuses a store that could not be served well.
    async fn prepare_for_writes(&self) -> Result<()> {
        Ok(())
    }

    /// Like [`read`](BlobBackend::read), as a stream. Once that is open, it gives this version to its
    /// end, even if the blob is replaced. If it cannot, it fails, and never gives another's bytes.
    async fn download(&self, blob: &BlobInfo, range: Range<u64>) -> Result<Download>;

    /// Removes a container with all that it holds. If that is cut off, some of the blobs may be left.
    async fn delete_container(&self, _name: &ContainerName) -> Result<()> {
        Err(unsupported("way to delete a container"))
    }

    /// Makes the target a copy of exactly this version of `source`, with its type and any blocks or
    /// holes, but with the target's attributes. [`copy_by_reading`](super::copy_by_reading) will do.
    async fn copy(&self, source: &BlobInfo, target: &Target) -> Result<Version>;

    /// Put Block, for [`Capabilities::named_blocks`]. Returns the MD5 of `body`. All the staged
    /// blocks of a blob have ids of one length, and a block staged again replaces the first.
    async fn stage_block(&self, _path: &BlobPath, _id: &BlockId, _body: Body) -> Result<Md5> {
        Err(unsupported("named blocks"))
    }

    /// The staged blocks of a blob in order of id, for [`Capabilities::named_blocks`].
    async fn staged_blocks(&self, _path: &BlobPath) -> Result<Vec<BlockInfo>> {
        Err(unsupported("named blocks"))
    }

    /// Put Block List, for [`Capabilities::named_blocks`]. The blob becomes the listed blocks with
    /// the target's attributes, and all other blocks, staged or committed, are dropped.
    async fn commit_blocks(&self, _target: &Target, _list: &[BlockRef]) -> Result<Version> {
        Err(unsupported("named blocks"))
    }

    /// Replaces a blob's properties and nothing else.
    async fn set_properties(
        &self,
        _path: &BlobPath,
        _properties: &Properties,
        _conditions: &Conditions,
    ) -> Result<Version> {
        Err(unsupported("way to change properties"))
    }

    /// Creates a page blob of zeros, where [`Capabilities::page_blobs`] is not `Dense`.
    async fn create_page_blob(&self, _target: &Target, _length: u64) -> Result<Version> {
        Err(unsupported("page blobs"))
    }
}
