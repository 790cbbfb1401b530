//! Fits a blob's blocks or page ranges to what a store can take.

use std::ops::Range;

use bytes::Bytes;
use manifest_core::{BlockId, Content, Extent, Md5};
use md5::Digest;

use crate::api::Failure;
use crate::base::ranges;
use crate::run::pipeline::{Piece, SLAB_LENGTH};
use crate::run::within;
use crate::store::backend::{BlockInfo, Capabilities, Chunk, PageBlobs, Payload};

/// Stands for a blob's bytes, by way of its hashes.
pub(super) fn fingerprint(length: u64, content: &Content) -> Md5 {
    let mut hasher = md5::Md5::new_with_prefix(length.to_le_bytes());
    hasher.update([u8::from(matches!(content, Content::Pages(_)))]);
    for extent in content.extents() {
        hasher.update(extent.offset.to_le_bytes());
        hasher.update(extent.length.to_le_bytes());
        hasher.update(extent.hash.as_bytes());
    }
    Md5::from_bytes(hasher.finalize().into())
}

/// The chunks to upload. No extent is split, so each is read only once.
pub(super) fn plan(
    length: u64,
    content: &Content,
    store: &Capabilities,
) -> Result<Vec<Chunk>, Failure> {
    let extents = content.extents();
    let chunks = match content {
        Content::Pages(_) if store.page_blobs() != PageBlobs::Dense => {
            let chunk = |range: &Extent| Chunk::new(range.range(), None, Some(range.hash));
            return Ok(extents.iter().map(chunk).collect());
        }
        Content::Blocks(_) if store.stages_chunks() => {
            let chunk = |(block, extent): (BlockInfo, &Extent)| {
                Chunk::new(extent.range(), Some(block.id), Some(extent.hash))
            };
            named_blocks(content).into_iter().zip(extents).map(chunk).collect()
        }
        _ => grouped(length, extents, store),
    };
    let is_too_long = |chunk: &Chunk| chunk.length() > store.max_chunk_length();
    if chunks.len() > store.max_chunks() || chunks.iter().any(is_too_long) {
        return Err(Failure::refused("the blob's blocks are too many or too long for this store"));
    }
    Ok(chunks)
}

/// The blocks of a block blob. One that the manifest gives no id gets one that proves its content.
pub(super) fn named_blocks(content: &Content) -> Vec<BlockInfo> {
    let Content::Blocks(extents) = content else { return Vec::new() };
    let block = |(index, extent): (u32, &Extent)| BlockInfo {
        id: extent.id.clone().unwrap_or_else(|| BlockId::proving(index, extent.hash)),
        length: extent.length,
    };
    (0..).zip(extents).map(block).collect()
}

/// Stands for the bytes of `range`, wherever in a blob that lies.
pub(super) fn digest(extents: &[Extent], range: &Range<u64>) -> Md5 {
    let mut hasher = md5::Md5::new_with_prefix((range.end - range.start).to_le_bytes());
    for extent in overlapping(extents, range) {
        hasher.update(extent.offset.wrapping_sub(range.start).to_le_bytes());
        hasher.update(extent.length.to_le_bytes());
        hasher.update(extent.hash.as_bytes());
    }
    Md5::from_bytes(hasher.finalize().into())
}

/// Chunks of one length in place of these, if the store needs that and these are not.
/// An extent may then lie in two chunks, and is read whole for each, so that it can be checked.
pub(super) fn evened(
    chunks: &[Chunk],
    extents: &[Extent],
    store: &Capabilities,
) -> Option<Vec<Chunk>> {
    let [first, middle @ .., last] = chunks else { return None };
    let is_even = middle.iter().all(|chunk| chunk.length() == first.length())
        && last.length() <= first.length();
    if is_even || !store.even_chunks() {
        return None;
    }
    let length = last.range.end;
    let longest = extents.iter().map(|extent| extent.length).max().unwrap_or(1).max(1);
    let step = target_length(length, store).next_multiple_of(longest).min(store.max_chunk_length());
    Some(ranges::cut(0..length, step).map(|range| Chunk::new(range, None, None)).collect())
}

/// The extents that have bytes in `range`.
pub(super) fn overlapping<'a>(extents: &'a [Extent], range: &Range<u64>) -> &'a [Extent] {
    let first = extents.partition_point(|extent| extent.range().end <= range.start);
    let count = extents[first..].partition_point(|extent| extent.offset < range.end);
    &extents[first..first + count]
}

fn target_length(length: u64, store: &Capabilities) -> u64 {
    (SLAB_LENGTH.min(store.max_chunk_length() / 2).max(store.min_chunk_length()))
        .max(length.div_ceil(store.max_chunks().max(1) as u64))
        .max(1)
}

/// Covers the whole blob. Every chunk but the last reaches the target, which bounds their number.
fn grouped(length: u64, extents: &[Extent], store: &Capabilities) -> Vec<Chunk> {
    let target = target_length(length, store);
    let mut chunks = Vec::new();
    let mut start = 0;
    while start < length {
        let cut = start.saturating_add(target).min(length);
        let last = within(extents, &(start..cut)).last();
        let range = start..last.map_or(cut, |last| cut.max(last.range().end));
        let hash = match last {
            Some(last) if last.range() == range => Some(last.hash),
            _ => None,
        };
        start = range.end;
        chunks.push(Chunk::new(range, None, hash));
    }
    chunks
}

/// The bytes of `range`: what the pieces have of it, with zeros between them.
pub(super) fn payload(range: &Range<u64>, mut pieces: Vec<Piece>) -> Payload {
    static ZEROS: [u8; 256 << 10] = [0; 256 << 10];
    let is_whole = |piece: &mut Piece| piece.extent().range() == *range;
    if let Some(whole) = pieces.pop_if(is_whole) {
        return Payload::hashed(whole.data, whole.hash);
    }
    let zeros = |gap: Range<u64>| {
        let parts = ranges::cut(gap, ZEROS.len() as u64);
        parts.map(|part| Bytes::from_static(&ZEROS[..(part.end - part.start) as usize]))
    };
    let mut buffers = Vec::new();
    let mut end = range.start;
    for piece in pieces {
        let (start, data) = piece.within(range);
        buffers.extend(zeros(end..start));
        end = start + data.len() as u64;
        buffers.push(data);
    }
    buffers.extend(zeros(end..range.end));
    Payload::new(buffers)
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    fn extents(count: u64, length: u64, stride: u64) -> Vec<Extent> {
        (0..count)
            .map(|index| Extent::new(index * stride, length, Md5::from_bytes([0; 16])))
            .collect()
    }

    #[test]
    fn s3_parts_are_legal_and_split_no_extent() {
        let s3 = Capabilities::default()
            .with_min_chunk_length(5 * MIB)
            .with_max_chunk_length(5 << 30)
            .with_max_chunks(10_000);
        for (length, content, count) in [
            (12 * MIB, Content::Blocks(extents(3, 4 * MIB, 4 * MIB)), 2),
            (50_000 * 4 * MIB, Content::Blocks(extents(50_000, 4 * MIB, 4 * MIB)), 10_000),
            (50_000 * 100 * MIB, Content::Blocks(extents(50_000, 100 * MIB, 100 * MIB)), 10_000),
            (50_000 * 1000, Content::Blocks(extents(50_000, 1000, 1000)), 10),
            (1 << 40, Content::Pages(extents(1 << 18, 4 * MIB, 4 * MIB)), 9710),
            (1 << 40, Content::Pages(extents(3, 512, 1 << 30)), 10_000),
        ] {
            let chunks = plan(length, &content, &s3).unwrap();
            assert_eq!(chunks.len(), count);
            assert_eq!((chunks[0].range.start, chunks[count - 1].range.end), (0, length));
            for pair in chunks.windows(2) {
                assert!(pair[0].length() >= 5 * MIB && pair[0].range.end == pair[1].range.start);
                let inside = within(content.extents(), &pair[0].range);
                assert!(inside.iter().all(|extent| extent.range().end <= pair[0].range.end));
            }
        }
    }
}
