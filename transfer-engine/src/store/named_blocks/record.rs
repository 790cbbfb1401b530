//! What is kept of one version of a blob: its block list, and the digests of its chunks.
//!
//! A record is written before its object, so that no crash leaves a blob without it. It is written
//! again afterwards, with the object's tag. That shows when another program has replaced the object
//! but carried its metadata over.

use manifest_core::{BlobPath, BlockId, Md5};
use serde::{Deserialize, Serialize};

use super::names::record_path;
use super::stamp::Stored;
use super::wrapper::NamedBlocks;
use crate::store::backend::{BackendError, BlockInfo, ErrorKind, Result, Target};

const FORMAT: u32 = 1;
/// Twice that of a record with the most blocks and the longest ids.
const MAX_LENGTH: u64 = 16 << 20;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Record {
    format: u32,
    /// The blob's name within its container.
    pub name: String,
    length: u64,
    /// The object's tag, once that is known.
    pub tag: Option<String>,
    /// The id and the length of each.
    pub blocks: Vec<(BlockId, u64)>,
    /// The offset, the length and the digest of each.
    pub chunks: Vec<(u64, u64, Md5)>,
}

impl Record {
    /// `None` if there is nothing to keep.
    pub fn new(
        blob: &BlobPath,
        length: u64,
        blocks: Vec<(BlockId, u64)>,
        chunks: Vec<(u64, u64, Md5)>,
    ) -> Option<Self> {
        if blocks.is_empty() && chunks.is_empty() {
            return None;
        }
        Some(Self { format: FORMAT, name: blob.name().into(), length, tag: None, blocks, chunks })
    }

    /// The record of a copy of the blob.
    pub fn moved_to(self, blob: &BlobPath) -> Option<Self> {
        Self::new(blob, self.length, self.blocks, self.chunks)
    }

    pub fn block_infos(&self) -> Vec<BlockInfo> {
        self.blocks
            .iter()
            .map(|(id, length)| BlockInfo { id: id.clone(), length: *length })
            .collect()
    }

    fn describes(&self, stored: &Stored) -> bool {
        let object = &stored.object;
        let total = self.blocks.iter().try_fold(0u64, |sum, (_, length)| sum.checked_add(*length));
        let is_inside = |&(offset, length, _): &(u64, u64, Md5)| {
            offset.checked_add(length).is_some_and(|end| end <= object.length)
        };
        self.length == object.length
            && self.tag.as_ref().is_none_or(|tag| tag == object.version.etag.as_str())
            && (self.blocks.is_empty() || total == Some(object.length))
            && self.chunks.iter().all(is_inside)
    }
}

impl NamedBlocks {
    /// The record of exactly this version of the blob, if it has one.
    pub(super) async fn record_of(&self, stored: &Stored) -> Result<Option<Record>> {
        let Some(stamp) = stored.stamp else { return Ok(None) };
        let path = record_path(&stored.object.path, stamp.revision)?;
        match self.read_record(&path).await? {
            Some(record) if record.describes(stored) => Ok(Some(record)),
            Some(_) => Ok(None),
            // A later write deletes the record, and that must not pass for a blob without blocks.
            None => self.require_unchanged(stored).await.map(|()| None),
        }
    }

    /// `None` if it is missing, damaged, or of a later format.
    pub(super) async fn read_record(&self, path: &BlobPath) -> Result<Option<Record>> {
        // Its second write may come between the look and the read, but no third.
        for _ in 0..2 {
            let Some(object) = self.inner.stat(path).await? else { break };
            if !(1..=MAX_LENGTH).contains(&object.length) {
                break;
            }
            match self.inner.read(&object, 0..object.length).await {
                Err(error)
                    if matches!(error.kind(), ErrorKind::ConditionFailed | ErrorKind::NotFound) => {
                }
                bytes => {
                    let record = serde_json::from_slice::<Record>(&bytes?).ok();
                    return Ok(record.filter(|record| record.format == FORMAT));
                }
            }
        }
        Ok(None)
    }

    pub(super) async fn write_record(&self, path: BlobPath, record: &Record) -> Result<()> {
        let text = serde_json::to_vec(record)
            .map_err(|error| BackendError::new(ErrorKind::Other, error.to_string()))?;
        self.inner.put(&Target::new(path), text.into()).await.map(drop)
    }
}
