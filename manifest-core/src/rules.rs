//! The rules that span several values of a blob.

use std::collections::HashMap;

use super::model::{Content, Extent};
use super::problem::{Code, Problem};
use crate::limits::*;

/// The kind of job that a manifest is checked for.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Rules {
    /// Whatever drivelift can read: at most one credential, and large blocks with a warning.
    #[default]
    General,
    /// An import job of the 2014 format: no snapshots, no large blocks, and a credential with a warning.
    Import,
    /// An export job: no credential, dispositions, or list-wide metadata and properties.
    Export,
}

impl Rules {
    /// Checks a blob's blocks or page ranges against each other and against its length.
    ///
    /// `report` gets every problem, with the index of the extent at fault if there is one.
    pub fn check_content(
        self,
        length: u64,
        content: &Content,
        mut report: impl FnMut(Option<usize>, Problem),
    ) {
        let report = &mut |index, code, message| report(index, Problem::new(code, message));
        match content {
            Content::Pages(ranges) => check_pages(length, ranges, report),
            Content::Blocks(blocks) => {
                self.check_block_sizes(length, blocks, report);
                check_coverage(length, blocks, report);
                check_ids(length, blocks, report);
            }
            Content::Unlisted => {
                self.check_block_sizes(length, &[], report);
                if length > 0 {
                    let message = "there is no BlockList or PageRangeList to check the bytes with";
                    report(None, Code::NoList, message.into());
                }
            }
        }
    }

    fn check_block_sizes(self, length: u64, blocks: &[Extent], report: Report<'_>) {
        let first_large = blocks.iter().position(|block| block.length > MAX_EXTENT_LENGTH);
        let (max_block, max_blob) = match first_large {
            Some(index) if self != Self::Import => {
                let message = "blocks over 4 MiB are beyond the 2014 format; drivelift reads them";
                report(Some(index), Code::LargeBlocks, message.into());
                (MAX_LARGE_BLOCK_LENGTH, MAX_LARGE_BLOCK_BLOB_LENGTH)
            }
            _ => (MAX_EXTENT_LENGTH, MAX_BLOCK_BLOB_LENGTH),
        };
        if length > max_blob {
            let message = format!("a block blob may have {max_blob} bytes, not {length}");
            report(None, Code::BlobTooLong, message);
        }
        if blocks.len() > MAX_BLOCKS {
            let message = format!("a blob may have at most {MAX_BLOCKS} blocks");
            report(Some(MAX_BLOCKS), Code::BlockCount, message);
        }
        check_lengths("block", blocks, max_block, report);
    }
}

type Report<'a> = &'a mut dyn FnMut(Option<usize>, Code, String);

fn check_lengths(noun: &str, extents: &[Extent], max: u64, report: Report<'_>) {
    for (index, Extent { length, .. }) in extents.iter().enumerate() {
        if !(1..=max).contains(length) {
            let message = format!("a {noun} must have 1 to {max} bytes, not {length}");
            report(Some(index), Code::ExtentLength, message);
        }
    }
}

fn check_coverage(length: u64, blocks: &[Extent], report: Report<'_>) {
    let mut end = 0;
    for (index, block) in blocks.iter().enumerate() {
        let offset = block.offset;
        if offset < end {
            let message = format!("the block at {offset} follows one that ends at {end}");
            report(Some(index), Code::BlockOrder, message);
        } else if offset > end {
            let message = format!("no block covers the bytes from {end} to {offset}");
            report(Some(index), Code::BlockCoverage, message);
        }
        end = end.max(block.range().end);
    }
    // A reader stops collecting an overlong list, so its end says nothing.
    if end != length && blocks.len() <= MAX_BLOCKS {
        let message = format!("the blocks end at {end}, but Length is {length}");
        report(blocks.len().checked_sub(1), Code::BlockCoverage, message);
    }
}

fn check_ids(length: u64, blocks: &[Extent], report: Report<'_>) {
    let first_id = blocks.iter().find_map(|block| block.id.as_ref());
    if let Some(index) = blocks.iter().position(|block| block.id.is_none()) {
        if first_id.is_some() {
            let message = "either all of a blob's blocks have an Id, or none has";
            report(Some(index), Code::BlockIdMissing, message.into());
        } else if length > MAX_UNNAMED_BLOB_LENGTH {
            let message = "the blocks of a blob over 64 MiB must have an Id";
            report(Some(index), Code::BlockIdMissing, message.into());
        }
    }
    let Some(first_id) = first_id else { return };
    let mut seen = HashMap::new();
    for (index, block) in blocks.iter().enumerate() {
        let Some(id) = &block.id else { continue };
        if id.byte_length() != first_id.byte_length() {
            let message = format!("the id {id} differs in length from the first, {first_id}");
            report(Some(index), Code::BlockIdLength, message);
        }
        let content = (block.length, block.hash);
        if *seen.entry(id).or_insert(content) != content {
            let message = format!("the id {id} already names a block of other content");
            report(Some(index), Code::BlockIdReused, message);
        }
    }
}

fn check_pages(length: u64, ranges: &[Extent], report: Report<'_>) {
    if length > MAX_PAGE_BLOB_LENGTH {
        let message = format!("a page blob may have {MAX_PAGE_BLOB_LENGTH} bytes, not {length}");
        report(None, Code::BlobTooLong, message);
    }
    if !length.is_multiple_of(PAGE_LENGTH) {
        let message = format!("a page blob's length must be a multiple of 512, not {length}");
        report(None, Code::PageAlignment, message);
    }
    check_lengths("page range", ranges, MAX_EXTENT_LENGTH, report);
    let mut end = 0;
    for (index, range) in ranges.iter().enumerate() {
        let offset = range.offset;
        if !offset.is_multiple_of(PAGE_LENGTH) || !range.length.is_multiple_of(PAGE_LENGTH) {
            let message = format!("the range at {offset} must start and end on multiples of 512");
            report(Some(index), Code::PageAlignment, message);
        }
        if offset < end {
            let message = format!("the range at {offset} follows one that ends at {end}");
            report(Some(index), Code::PageOrder, message);
        }
        end = range.range().end;
        if end > length {
            let message = format!("the range at {offset} ends past Length, {length}");
            report(Some(index), Code::PageBounds, message);
        }
    }
}
