//! The contract between the jobs and a blob store.

mod body;
mod bookkeeping;
mod capabilities;
mod conditions;
mod copy;
mod error;
mod info;
mod listing;
mod marks;
mod upload;

use std::fmt::Debug;
use std::ops::Range;
use std::path::{Path, PathBuf};

/// The attribute that implementations of [`BlobBackend`] and [`Upload`] need.
pub use async_trait::async_trait;
pub use bytes::Bytes;
use manifest_core::{
    Attributes, BlobPath, BlockId, BlockRef, ContainerName, Md5, Metadata, Properties,
};

pub use body::{Body, Payload};
pub(crate) use bookkeeping::refuse_bookkeeping;
pub use bookkeeping::{BOOKKEEPING_FOLDER, COPY_METADATA, STAMP_METADATA, is_bookkeeping};
pub use capabilities::{Capabilities, PageBlobs};
pub use conditions::{Conditions, TagMatch, Target};
pub(crate) use copy::copy_by_reading;
pub use error::{Action, BackendError, ErrorKind, Result};
pub use info::{Availability, BlobInfo, BlockInfo, ETag, Layout, Version};
pub use listing::{ContainerEntry, ListQuery, Listed, Page};
pub use marks::{FOLDER_METADATA, Mark, is_folder};
pub use upload::{Chunk, Held, Upload, UploadPlan};

/// A blob store.
///
/// These docs are the contract, and the `conformance` feature checks it. For every method:
///
/// - A write that returns `Ok` is durable. One that fails or is dropped has either happened whole
///   or not at all.
/// - [`Conditions`] are checked atomically with their write, unless
///   [`has_atomic_conditions`](Self::has_atomic_conditions) says otherwise.
/// - Nothing is retried. The error's [`Action`] tells the engine whether to try again.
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

    /// Refuses a name or attributes that the store cannot hold, without a request.
    fn check(&self, _path: &BlobPath, _attributes: &Attributes) -> Result<()> {
        Ok(())
    }

    /// Makes sure that a container exists. A store that has real containers answers
    /// [`ErrorKind::AlreadyExists`] if it did; one whose containers are mere prefixes always does.
    async fn create_container(&self, name: &ContainerName) -> Result<()>;

    /// Removes a container with all that it holds, for [`Capabilities::deletes_containers`]. If that
    /// is cut off, some of the blobs may be left.
    async fn delete_container(&self, _name: &ContainerName) -> Result<()> {
        Err(unsupported("way to delete a container"))
    }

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

    /// The blocks or occupied pages of exactly this version of the blob.
    async fn layout(&self, _blob: &BlobInfo) -> Result<Layout> {
        Ok(Layout::Plain)
    }

    /// The stored bytes of exactly this version of the blob, never decompressed. `range` is not
    /// empty and lies within it. Once the blob has changed, the error is
    /// [`ErrorKind::ConditionFailed`] or [`ErrorKind::NotFound`].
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

    /// Makes the target a copy of exactly this version of `source`, with its type and any blocks or
    /// holes, but with the target's attributes. By default it is read and written again.
    async fn copy(&self, source: &BlobInfo, target: &Target) -> Result<Version> {
        copy_by_reading(self, source, target).await
    }

    /// Removes a blob. One that does not exist is [`ErrorKind::NotFound`], unless the store cannot
    /// tell.
    async fn delete(&self, path: &BlobPath, conditions: &Conditions) -> Result<()>;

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

    /// Replaces a blob's metadata and nothing else, for [`Capabilities::named_blocks`].
    async fn set_metadata(
        &self,
        _path: &BlobPath,
        _metadata: &Metadata,
        _conditions: &Conditions,
    ) -> Result<Version> {
        Err(unsupported("way to change metadata"))
    }

    /// Replaces a blob's properties and nothing else, for [`Capabilities::sets_properties`].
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

    /// Writes `range` of a page blob in place, or with `None` clears it. The range is aligned to
    /// 512 bytes, and has at most 4 MiB of data. A write that is cut off may be left half done.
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

fn unsupported(what: &str) -> BackendError {
    BackendError::new(ErrorKind::Unsupported, format!("this store has no {what}"))
}
