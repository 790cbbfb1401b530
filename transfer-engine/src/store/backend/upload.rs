//! Uploads in chunks.

use std::collections::BTreeSet;
use std::ops::Range;

use async_trait::async_trait;
use manifest_core::{BlobKind, BlockId, Md5};

use super::body::Payload;
use super::conditions::Target;
use super::error::Result;
use super::info::{BlobInfo, BlockInfo, Version};

/// A stretch of a blob that is sent in one call.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Chunk {
    /// The bytes of the blob that it holds.
    pub range: Range<u64>,
    /// The block's id. It is set for every chunk of a block blob, in a store with named blocks
    /// that does not merge them.
    pub id: Option<BlockId>,
    /// The MD5, which is known if the chunk is exactly one block or page range.
    pub hash: Option<Md5>,
    /// Stands for the bytes, in a store that merges blocks: chunks with one digest have the same.
    pub digest: Option<Md5>,
}

impl Chunk {
    /// A chunk from its parts.
    pub fn new(range: Range<u64>, id: Option<BlockId>, hash: Option<Md5>) -> Self {
        Self { range, id, hash, digest: hash }
    }

    /// The number of bytes.
    pub fn length(&self) -> u64 {
        self.range.end - self.range.start
    }

    /// Whether any stored block with this chunk's id must have this chunk's bytes.
    pub fn id_proves_content(&self) -> bool {
        self.hash.is_some() && self.id.as_ref().and_then(BlockId::proven_hash) == self.hash
    }
}

/// All that is known of an upload before its first byte.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct UploadPlan {
    /// The blob to write.
    pub target: Target,
    /// Its type.
    pub kind: BlobKind,
    /// Its length in bytes.
    pub length: u64,
    /// The chunks in order. They cover the blob, but for the holes of a sparse page blob.
    pub chunks: Vec<Chunk>,
    /// The blob's blocks in order, for a store that merges them, unless each chunk is one.
    pub blocks: Vec<BlockInfo>,
    /// Stands for the blob's bytes: two plans with one fingerprint upload the same.
    pub fingerprint: Md5,
    /// The [`Upload::token`] of an earlier try.
    pub token: Option<String>,
    /// The chunks that an earlier try is on record as having written. A store that cannot tell
    /// what is in a staged block may take this as proof.
    pub written: BTreeSet<usize>,
}

impl UploadPlan {
    /// A plan for a first try.
    pub fn new(
        target: Target,
        kind: BlobKind,
        length: u64,
        chunks: Vec<Chunk>,
        fingerprint: Md5,
    ) -> Self {
        let (blocks, token, written) = Default::default();
        Self { target, kind, length, chunks, blocks, fingerprint, token, written }
    }
}

/// Whether a store had a chunk's bytes when an upload began.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Held {
    /// It must be written.
    No,
    /// An earlier try wrote it.
    Staged,
    /// The blob being replaced has it.
    Committed,
}

/// A blob on its way into a store. Dropping it leaves the written chunks for a later try.
#[async_trait]
pub trait Upload: Send + Sync {
    /// What another process needs in order to carry on, if anything. It holds no secret.
    fn token(&self) -> Option<String> {
        None
    }

    /// Whether the chunk at this index of the plan can be left out.
    fn holds(&self, _index: usize) -> Held {
        Held::No
    }

    /// Writes a chunk. Chunks come in any order, several at once, and may come twice.
    async fn write(&self, index: usize, data: Payload) -> Result<()>;

    /// Fills a chunk from exactly this version of a blob, from `offset` on, for
    /// [`copies_chunks`](super::Capabilities::copies_chunks). A chunk that the store cannot copy is
    /// [`Unsupported`](super::ErrorKind::Unsupported), and can still be written.
    async fn copy(&self, _index: usize, _source: &BlobInfo, _offset: u64) -> Result<()> {
        Err(super::error::unsupported("way to copy a chunk"))
    }

    /// Does now whatever a chunk that is [`Held::Committed`] would leave to the commit.
    async fn take_over(&self, _index: usize) -> Result<()> {
        Ok(())
    }

    /// Makes the blob visible, whole, if the target's conditions hold. Fails if a chunk is missing.
    async fn commit(&self) -> Result<Version>;

    /// Gives the upload up, and frees what it can.
    async fn abort(&self) -> Result<()>;
}
