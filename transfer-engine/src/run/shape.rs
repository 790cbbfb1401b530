//! How a blob is cut into blocks or page ranges before it is read.

use std::cell::RefCell;
use std::collections::HashMap;
use std::ops::Range;

use manifest_core::limits::{
    MAX_BLOCKS, MAX_EXTENT_LENGTH, MAX_LARGE_BLOCK_LENGTH, MAX_PAGE_BLOB_LENGTH, PAGE_LENGTH,
};
use manifest_core::{BlockId, Content, Extent};

use super::origin::{Origin, groups};
use crate::api::{Failure, Fault, Remedy};
use crate::base::ranges;
use crate::run::pipeline::{Cut, KeepHashes, Request, Workers};
use crate::store::backend::BlockInfo;

#[derive(Clone)]
pub(crate) struct Shape {
    /// The blocks, or the stretches of a page blob that may hold data.
    pub ranges: Vec<Range<u64>>,
    kind: Kind,
}

#[derive(Clone)]
enum Kind {
    /// Blocks that get our own ids.
    Blocks,
    KeptBlocks(Vec<BlockId>),
    Pages {
        zero_gap: u64,
    },
}

impl Shape {
    /// Blocks of 4 MiB, or with `large_blocks` as large as it takes to need only 50,000.
    pub fn even_blocks(length: u64, large_blocks: bool) -> Result<Self, Failure> {
        let ranges = ranges::cut(0..length, Self::block_length(length, large_blocks)?).collect();
        Ok(Self { ranges, kind: Kind::Blocks })
    }

    pub fn block_length(length: u64, large_blocks: bool) -> Result<u64, Failure> {
        let needed = length.div_ceil(MAX_BLOCKS as u64).max(1).next_multiple_of(MAX_EXTENT_LENGTH);
        let refuse = |why| Failure::refused(format!("it has {length} bytes, {why}"));
        match needed {
            MAX_EXTENT_LENGTH => Ok(needed),
            _ if needed > MAX_LARGE_BLOCK_LENGTH => {
                Err(refuse("more than a blob of 50,000 blocks of 100 MiB can hold; split the file"))
            }
            _ if large_blocks => Ok(needed),
            _ => Err(refuse("more than the 2014 format's 50,000 blocks of 4 MiB")
                .remedy(Remedy::LargeBlocks)),
        }
    }

    /// Exactly these ranges.
    pub fn of_ranges(ranges: Vec<Range<u64>>) -> Self {
        Self { ranges, kind: Kind::Blocks }
    }

    /// A stored blob's own blocks, if a manifest can hold them.
    pub fn kept_blocks(length: u64, blocks: Vec<BlockInfo>, large_blocks: bool) -> Option<Self> {
        let longest = if large_blocks { MAX_LARGE_BLOCK_LENGTH } else { MAX_EXTENT_LENGTH };
        let id_length = blocks.first()?.id.byte_length();
        let mut ranges = Vec::new();
        let mut ids = Vec::new();
        let mut end = 0;
        for block in blocks {
            if !(1..=longest).contains(&block.length) || block.id.byte_length() != id_length {
                return None;
            }
            ranges.push(end..end + block.length);
            ids.push(block.id);
            end += block.length;
        }
        if end != length || ids.len() > MAX_BLOCKS {
            return None;
        }
        Some(Self { ranges, kind: Kind::KeptBlocks(ids) })
    }

    pub fn check_page_length(length: u64) -> Result<(), Failure> {
        let why = match length {
            _ if length > MAX_PAGE_BLOB_LENGTH => "more than the format's 1 TiB for a page blob",
            _ if !length.is_multiple_of(PAGE_LENGTH) => "and a page blob needs a multiple of 512",
            _ => return Ok(()),
        };
        Err(Failure::refused(format!("it has {length} bytes, {why}")))
    }

    /// The ranges of a page blob, of which only `occupied` can hold data.
    pub fn pages(length: u64, mut occupied: Vec<Range<u64>>) -> Self {
        // Shorter runs of zeros cost less to send than a range of their own. The gap grows with
        // the blob, which keeps the ranges to about a million.
        let zero_gap = (length >> 20).max(4096);
        occupied.dedup_by(|next, kept| {
            let is_close = next.start - kept.end < zero_gap && length >> 20 > 4096;
            if is_close {
                kept.end = next.end;
            }
            is_close
        });
        let ranges = occupied.into_iter().flat_map(|range| ranges::cut(range, MAX_EXTENT_LENGTH));
        Self { ranges: ranges.collect(), kind: Kind::Pages { zero_gap } }
    }

    pub fn is_pages(&self) -> bool {
        matches!(self.kind, Kind::Pages { .. })
    }

    /// The ranges in groups that are worth one request each.
    pub fn parts(&self) -> impl Iterator<Item = &[Range<u64>]> {
        groups(&self.ranges, |range| range.end - range.start)
    }

    pub fn request(&self, priority: u64, part: &[Range<u64>]) -> Request {
        let cut = match self.kind {
            Kind::Pages { zero_gap } => Cut::Pages { zero_gap },
            _ => Cut::Whole,
        };
        Request { priority, ranges: part.to_vec(), cut }
    }

    /// The manifest's list, from the hashed extents in any order.
    pub fn content(&self, mut extents: Vec<Extent>) -> Content {
        extents.sort_unstable_by_key(|extent| extent.offset);
        match &self.kind {
            Kind::Pages { .. } => return Content::Pages(extents),
            // An id that vouches for other bytes must not be passed on.
            Kind::KeptBlocks(ids) if self.first_rotten(&extents).is_none() => {
                for (block, id) in extents.iter_mut().zip(ids) {
                    block.id = Some(id.clone());
                }
            }
            _ if extents.len() == 1 => extents[0].id = None,
            _ => {
                for (index, block) in (0..).zip(&mut extents) {
                    block.id = Some(BlockId::proving(index, block.hash));
                }
            }
        }
        Content::Blocks(extents)
    }

    /// The offset of the first block whose hash is not the one that the store's id for it implies.
    pub fn first_rotten(&self, blocks: &[Extent]) -> Option<u64> {
        let Kind::KeptBlocks(ids) = &self.kind else { return None };
        if !self.has_ranges_of(blocks) {
            return None;
        }
        let mut hashes = HashMap::new();
        for (block, id) in blocks.iter().zip(ids) {
            if block.hash != *hashes.entry(id).or_insert(id.proven_hash().unwrap_or(block.hash)) {
                return Some(block.offset);
            }
        }
        None
    }

    /// Whether the store's ids hold an MD5 for every one of these blocks.
    pub fn proves(&self, blocks: &[Extent]) -> bool {
        let Kind::KeptBlocks(ids) = &self.kind else { return false };
        self.has_ranges_of(blocks) && ids.iter().all(|id| id.proven_hash().is_some())
    }

    fn has_ranges_of(&self, blocks: &[Extent]) -> bool {
        blocks.iter().map(Extent::range).eq(self.ranges.iter().cloned())
    }

    /// Hashes an origin of this shape without writing it anywhere.
    pub async fn hash(
        &self,
        workers: &Workers,
        priority: u64,
        origin: &Origin,
    ) -> Result<Content, Fault> {
        let extents = RefCell::new(Vec::new());
        let hash_part = async |part: &[Range<u64>]| {
            let hashed = origin.read(workers, self.request(priority, part), KeepHashes).await?;
            extents.borrow_mut().extend(hashed);
            Ok::<_, Fault>(())
        };
        workers.each_part(self.parts(), hash_part).await?;
        Ok(self.content(extents.into_inner()))
    }
}

/// The extents that start within `range`.
pub(crate) fn within<'a>(extents: &'a [Extent], range: &Range<u64>) -> &'a [Extent] {
    let from = |offset| extents.partition_point(|extent| extent.offset < offset);
    &extents[from(range.start)..from(range.end)]
}

#[cfg(test)]
mod tests {
    use manifest_core::limits::MAX_LARGE_BLOCK_BLOB_LENGTH;

    use super::*;

    #[test]
    fn blocks_grow_only_when_they_must_and_may() {
        let full = 50_000 * MAX_EXTENT_LENGTH;
        assert_eq!(Shape::block_length(full, true), Ok(4 << 20));
        assert_eq!(
            Shape::block_length(full + 1, false).unwrap_err().remedy,
            Some(Remedy::LargeBlocks)
        );
        assert_eq!(Shape::block_length(full + 1, true), Ok(8 << 20));
        assert_eq!(Shape::block_length(MAX_LARGE_BLOCK_BLOB_LENGTH, true), Ok(100 << 20));
        assert!(Shape::block_length(MAX_LARGE_BLOCK_BLOB_LENGTH + 1, true).is_err());
    }
}
