//! Copies a blob within any store, by reading and writing it.

use std::ops::Range;

use futures::stream::{self, StreamExt};
use manifest_core::limits::MAX_EXTENT_LENGTH;
use manifest_core::{BlobKind, BlockId, Md5};

use super::body::Payload;
use super::capabilities::{Capabilities, PageBlobs};
use super::conditions::Target;
use super::contract::BlobBackend;
use super::error::{BackendError, ErrorKind, Result};
use super::info::{BlobInfo, Layout, Version};
use super::spool::Received;
use super::upload::{Chunk, UploadPlan};
use crate::base::ranges;

/// A longer block passes through a temporary file. Azure's may have 4,000 MiB.
const LONGEST_READ: u64 = 8 << 20;

/// Copies a blob within a store, as [`BlobService::copy`](super::BlobService::copy) asks.
pub async fn copy_by_reading(
    store: &dyn BlobBackend,
    source: &BlobInfo,
    target: &Target,
) -> Result<Version> {
    let capabilities = store.capabilities();
    let is_page_blob = source.kind == BlobKind::Page;
    if is_page_blob && source.path == target.path && capabilities.page_blobs() == PageBlobs::InPlace
    {
        let message = "this store would destroy a page blob that is copied onto itself";
        return Err(BackendError::new(ErrorKind::Refused, message));
    }
    let read = |range| read_range(store, source, range);
    let layout = store.layout(source).await?;
    if layout == Layout::Plain && !is_page_blob && source.length <= MAX_EXTENT_LENGTH {
        return store.put(target, read(0..source.length).await?.into()).await;
    }

    let chunks = chunks_of(source, layout, &capabilities);
    let fingerprint = Md5::of(format!("{}\n{}", source.path, source.version.etag).as_bytes());
    let plan = UploadPlan::new(target.clone(), source.kind, source.length, chunks, fingerprint);
    let upload = store.begin(plan.clone()).await?;
    let fill_and_commit = async {
        for (index, chunk) in plan.chunks.iter().enumerate() {
            upload.write(index, read(chunk.range.clone()).await?).await?;
        }
        upload.commit().await
    };
    let result = fill_and_commit.await;
    if result.is_err() {
        let _ = upload.abort().await;
    }
    result
}

async fn read_range(
    store: &dyn BlobBackend,
    blob: &BlobInfo,
    range: Range<u64>,
) -> Result<Payload> {
    if range.is_empty() {
        return Ok(Payload::new(Vec::new()));
    }
    if range.end - range.start <= LONGEST_READ {
        return Ok(Payload::new(vec![store.read(blob, range).await?]));
    }
    let parts = stream::iter(ranges::cut(range, LONGEST_READ)).then(|part| store.read(blob, part));
    Received::of_stream(parts.boxed(), None, u64::MAX).await?.into_payload()
}

fn chunks_of(source: &BlobInfo, layout: Layout, store: &Capabilities) -> Vec<Chunk> {
    let mut chunks = Vec::new();
    match layout {
        Layout::Blocks(blocks) => {
            let mut start = 0;
            for block in blocks {
                chunks.push(Chunk::new(start..start + block.length, Some(block.id), None));
                start += block.length;
            }
        }
        Layout::Pages(occupied) => {
            let parts =
                occupied.into_iter().flat_map(|range| ranges::cut(range, MAX_EXTENT_LENGTH));
            chunks.extend(parts.map(|range| Chunk::new(range, None, None)));
        }
        Layout::Plain => {
            let needs_ids = store.named_blocks() && source.kind == BlobKind::Block;
            let step = store.chunk_length_for(source.length, 1);
            for (number, range) in (0u32..).zip(ranges::cut(0..source.length, step)) {
                let id =
                    if needs_ids { BlockId::from_bytes(&number.to_be_bytes()).ok() } else { None };
                chunks.push(Chunk::new(range, id, None));
            }
        }
    }
    chunks
}
