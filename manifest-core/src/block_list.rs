//! How Put Block List finds the blocks that it is asked to commit.

use std::collections::HashMap;

use super::block_id::BlockId;
use crate::limits::MAX_BLOCKS;

/// Where Put Block List looks for a block.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum BlockSource {
    /// Among the blocks of the current blob.
    Committed,
    /// Among the staged blocks.
    Uncommitted,
    /// Among the staged blocks first, then in the current blob.
    Latest,
}

impl BlockSource {
    /// The name of the XML element.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Committed => "Committed",
            Self::Uncommitted => "Uncommitted",
            Self::Latest => "Latest",
        }
    }
}

/// One entry of a Put Block List request.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct BlockRef {
    /// Where to look.
    pub source: BlockSource,
    /// What to look for.
    pub id: BlockId,
}

/// Why a block list cannot be committed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum BlockListError {
    /// The list has over 50,000 entries.
    #[error("a block list may have at most {MAX_BLOCKS} blocks")]
    TooLong,
    /// A block is not where its entry says to look.
    #[error("the block {} was not found as {}", .0.id, .0.source.as_str())]
    NotFound(BlockRef),
    /// One id appears under two kinds of entry.
    #[error("the block {0} is listed under more than one of Committed, Uncommitted and Latest")]
    MixedSources(BlockId),
}

/// Finds each entry of `list` with the two look-ups, and returns the blocks in the list's order.
pub fn resolve_block_list<T>(
    list: &[BlockRef],
    committed: impl Fn(&BlockId) -> Option<T>,
    staged: impl Fn(&BlockId) -> Option<T>,
) -> Result<Vec<T>, BlockListError> {
    if list.len() > MAX_BLOCKS {
        return Err(BlockListError::TooLong);
    }
    let mut sources = HashMap::new();
    let resolve = |entry: &BlockRef| match entry.source {
        BlockSource::Committed => committed(&entry.id),
        BlockSource::Uncommitted => staged(&entry.id),
        BlockSource::Latest => staged(&entry.id).or_else(|| committed(&entry.id)),
    };
    list.iter()
        .map(|entry| {
            if *sources.entry(&entry.id).or_insert(entry.source) != entry.source {
                return Err(BlockListError::MixedSources(entry.id.clone()));
            }
            resolve(entry).ok_or_else(|| BlockListError::NotFound(entry.clone()))
        })
        .collect()
}
