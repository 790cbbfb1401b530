//! A blob store in a local folder.
//!
//! A blob is the plain file `STORE/CONTAINER/NAME`, and any folder of plain files is a store. Block
//! lists, staged blocks, metadata and properties are kept under `STORE/.drivelift/`. Several
//! processes may write to one store at once.
//!
//! ```
//! use backend_fs::LocalStore;
//! use transfer_engine::backend::{BlobBackend, BlobService, copy_by_reading, Target};
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let scratch = tempfile::tempdir()?;
//! # let folder = scratch.path();
//! let store = LocalStore::new(folder)?;
//! store.create_container(&"notes".parse()?).await?;
//! store.put(&Target::new("notes/a.txt".parse()?), b"hello".to_vec().into()).await?;
//! assert_eq!(std::fs::read(folder.join("notes/a.txt"))?, b"hello");
//! # Ok(()) }
//! ```

mod attributes;
mod block_list;
mod blocks;
mod catalog;
mod commit;
mod drafts;
mod error;
mod escape;
mod finder;
mod folders;
mod hard_links;
mod in_place;
mod link_notes;
mod listing;
mod locks;
mod names;
mod nodes;
mod open_blob;
mod page_write;
mod page_writer;
mod put;
mod read;
mod reader;
mod scratch;
mod staging;
mod store;
mod time;
mod upload;
mod writer;

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;
use std::sync::{Arc, OnceLock};

use futures::executor::ThreadPool;
use futures::{FutureExt, StreamExt, stream};
use manifest_core::limits::{MAX_BLOCKS, MAX_LARGE_BLOCK_LENGTH};
use manifest_core::{BlobPath, BlockId, BlockRef, ContainerName, Md5, Metadata, Properties};
use transfer_engine::backend::{
    BlobBackend, BlobInfo, BlobService, BlockInfo, Body, Bytes, Capabilities, Conditions,
    ContainerEntry, Download, Layout, ListQuery, Page, PageBlobs, Payload, Result, Target,
    TreeBackend, Upload, UploadPlan, Version, async_trait, copy_by_reading,
};
use transfer_engine::base::ranges;
use transfer_engine::base::threads::blocking;

use crate::put::receive;
use crate::store::Store;

/// Reads are many and short. More threads would only switch more, and each keep spare memory.
const READERS: usize = 4;
/// What a download holds in memory.
const DOWNLOAD_STEP: u64 = 512 << 10;

/// A [`BlobBackend`] on a folder. Clones share their state.
#[derive(Clone)]
pub struct LocalStore {
    store: Arc<Store>,
    /// Started at the first read. `None` if the system had no threads to give.
    readers: Arc<OnceLock<Option<ThreadPool>>>,
}

impl LocalStore {
    /// A store in `folder`. Nothing is created until the first write, and until then a missing
    /// folder is an empty store.
    pub fn new(folder: impl AsRef<Path>) -> Result<Self> {
        let store = Arc::new(Store::new(folder.as_ref())?);
        Ok(Self { store, readers: Arc::default() })
    }

    /// Whether drivelift has written to `folder` as a store. Any folder can be read as one.
    pub fn is_at(folder: impl AsRef<Path>) -> bool {
        folder.as_ref().join(names::OWN_FOLDER).join(names::LOCK_FILE).exists()
    }

    async fn run<T: Send + 'static>(&self, work: impl FnOnce(&Store) -> T + Send + 'static) -> T {
        let store = self.store.clone();
        blocking(move || work(&store)).await
    }

    async fn run_read<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Store) -> T + Send + 'static,
    ) -> T {
        let start =
            || ThreadPool::builder().pool_size(READERS).name_prefix("store-reader-").create().ok();
        let Some(readers) = self.readers.get_or_init(start) else { return self.run(work).await };
        let store = self.store.clone();
        let (task, result) = async move { work(&store) }.remote_handle();
        readers.spawn_ok(task);
        result.await
    }
}

impl std::fmt::Debug for LocalStore {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("LocalStore").field(&self.store.path).finish()
    }
}

#[async_trait]
impl BlobBackend for LocalStore {
    fn address(&self) -> String {
        self.store.path.display().to_string()
    }

    fn folder(&self) -> Option<&Path> {
        Some(&self.store.path)
    }

    fn unusual_place(&self, path: &BlobPath) -> Option<PathBuf> {
        // An import asks this of every blob, and nearly no store has such a one.
        if !self.store.folders.has_met_escapes.load(Ordering::Acquire) {
            return None;
        }
        Some(self.folder()?.join(escape::escaped(path))).filter(|place| place.is_file())
    }

    fn tree(&self) -> Option<&dyn TreeBackend> {
        Some(&*self.store)
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities::default()
            .with_folder_blobs(false)
            .with_extensions(true)
            .with_max_chunk_length(MAX_LARGE_BLOCK_LENGTH)
            .with_max_chunks(MAX_BLOCKS)
            .with_named_blocks(true)
            .with_reuses_blocks(true)
            .with_page_blobs(PageBlobs::Staged)
            .with_date_conditions(true)
            .with_batch_length(2048)
    }

    async fn create_container(&self, name: &ContainerName) -> Result<()> {
        let name = name.clone();
        self.run(move |store| store.create_container(&name)).await
    }

    async fn containers(&self) -> Result<Vec<ContainerEntry>> {
        self.run(Store::containers).await
    }

    async fn list(&self, query: &ListQuery) -> Result<Page> {
        let query = query.clone();
        self.run(move |store| store.list(&query)).await
    }

    async fn stat(&self, path: &BlobPath) -> Result<Option<BlobInfo>> {
        let path = path.clone();
        self.run(move |store| store.stat(&path)).await
    }

    async fn stat_many(&self, paths: Vec<BlobPath>) -> Vec<Result<Option<BlobInfo>>> {
        self.run(move |store| store.stat_many(&paths)).await
    }

    async fn layout(&self, blob: &BlobInfo) -> Result<Layout> {
        let (path, etag) = (blob.path.clone(), blob.version.etag.clone());
        self.run_read(move |store| store.layout(&path, &etag)).await
    }

    async fn read(&self, blob: &BlobInfo, range: Range<u64>) -> Result<Bytes> {
        let (path, etag) = (blob.path.clone(), blob.version.etag.clone());
        // Allocators keep spare memory for each thread, so the reading threads allocate none.
        let buffer =
            Vec::with_capacity(range.end.min(blob.length).saturating_sub(range.start) as usize);
        self.run_read(move |store| store.read(&*store.open(&path, &etag)?, range, buffer)).await
    }

    async fn put(&self, target: &Target, body: Body) -> Result<Version> {
        let target = target.clone();
        let path = target.path.clone();
        let received = receive(self.store.clone(), path, body, u64::MAX).await?;
        self.run(move |store| store.put(target, received)).await
    }

    async fn put_many(&self, puts: Vec<(Target, Payload)>) -> Vec<Result<Version>> {
        let count = puts.len();
        let results = self.run(move |store| store.put_many(puts)).await;
        results.unwrap_or_else(|error| vec![Err(error); count])
    }

    async fn begin(&self, plan: UploadPlan) -> Result<Box<dyn Upload>> {
        let store = self.store.clone();
        Ok(Box::new(blocking(move || upload::LocalUpload::begin(store, plan)).await?))
    }

    async fn delete(&self, path: &BlobPath, conditions: &Conditions) -> Result<()> {
        let (path, conditions) = (path.clone(), conditions.clone());
        self.run(move |store| store.delete(&path, &conditions)).await
    }

    async fn set_metadata(
        &self,
        path: &BlobPath,
        metadata: &Metadata,
        conditions: &Conditions,
    ) -> Result<Version> {
        let (path, metadata, conditions) = (path.clone(), metadata.clone(), conditions.clone());
        self.run(move |store| {
            store.change_attributes(&path, &conditions, |it| it.metadata = metadata)
        })
        .await
    }

    async fn write_pages(
        &self,
        path: &BlobPath,
        range: Range<u64>,
        data: Option<Payload>,
        conditions: &Conditions,
    ) -> Result<Version> {
        let (path, conditions) = (path.clone(), conditions.clone());
        self.run(move |store| store.write_pages(&path, range, data, &conditions)).await
    }

    fn service(&self) -> Result<&dyn BlobService> {
        Ok(self)
    }
}

#[async_trait]
impl BlobService for LocalStore {
    fn deletes_containers(&self) -> bool {
        true
    }

    fn sets_properties(&self) -> bool {
        true
    }

    async fn prepare_for_writes(&self) -> Result<()> {
        self.run(|store| {
            // A writer finishes what a crash has left.
            if let Some(reader) = store.reader()?
                && reader.has_unfinished_writes()?
            {
                store.writer()?;
            }
            Ok(())
        })
        .await
    }

    async fn download(&self, blob: &BlobInfo, range: Range<u64>) -> Result<Download> {
        let (path, etag, this) = (blob.path.clone(), blob.version.etag.clone(), self.clone());
        let open = self.run_read(move |store| store.open(&path, &etag)).await?;
        let read = move |part: Range<u64>| {
            let (this, open) = (this.clone(), open.clone());
            let buffer = Vec::with_capacity((part.end - part.start) as usize);
            async move { this.run_read(move |store| store.read(&open, part, buffer)).await }
        };
        Ok(stream::iter(ranges::cut(range, DOWNLOAD_STEP)).then(read).boxed())
    }

    async fn delete_container(&self, name: &ContainerName) -> Result<()> {
        let name = name.clone();
        self.run(move |store| store.delete_container(&name)).await
    }

    async fn stage_block(&self, path: &BlobPath, id: &BlockId, body: Body) -> Result<Md5> {
        let (path, id) = (path.clone(), id.clone());
        match body {
            Body::Buffered(data) if data.length() <= MAX_LARGE_BLOCK_LENGTH => {
                self.run(move |store| store.stage_payload(&path, &id, &data)).await
            }
            body => {
                let received =
                    receive(self.store.clone(), path.clone(), body, MAX_LARGE_BLOCK_LENGTH).await?;
                self.run(move |store| store.stage_received(&path, &id, received)).await
            }
        }
    }

    async fn staged_blocks(&self, path: &BlobPath) -> Result<Vec<BlockInfo>> {
        let path = path.clone();
        self.run(move |store| store.staged_blocks(&path)).await
    }

    async fn commit_blocks(&self, target: &Target, list: &[BlockRef]) -> Result<Version> {
        let (target, list) = (target.clone(), list.to_vec());
        self.run(move |store| store.commit_blocks(&target, &list)).await
    }

    async fn set_properties(
        &self,
        path: &BlobPath,
        properties: &Properties,
        conditions: &Conditions,
    ) -> Result<Version> {
        let (path, properties, conditions) = (path.clone(), properties.clone(), conditions.clone());
        self.run(move |store| {
            store.change_attributes(&path, &conditions, |it| it.properties = properties)
        })
        .await
    }

    async fn create_page_blob(&self, target: &Target, length: u64) -> Result<Version> {
        let target = target.clone();
        self.run(move |store| store.create_page_blob(target, length)).await
    }

    async fn copy(&self, source: &BlobInfo, target: &Target) -> Result<Version> {
        copy_by_reading(self, source, target).await
    }
}
