//! What a store says of a blob.

use std::fmt;
use std::ops::Range;
use std::time::SystemTime;

use manifest_core::{Attributes, BlobKind, BlobPath, BlockId, FileAttributes, Md5, Snapshot};

use super::marks::Mark;

/// A token that changes whenever a blob's bytes do. It is kept without HTTP's quotes.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ETag(String);

impl ETag {
    /// Takes a tag with or without quotes.
    pub fn new(text: &str) -> Self {
        Self(text.trim().trim_matches('"').to_owned())
    }

    /// The tag without quotes.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

/// Shows the tag in quotes, as HTTP has it.
impl fmt::Display for ETag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", self.0)
    }
}

/// One state of a blob.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Version {
    /// Its tag.
    pub etag: ETag,
    /// When it was written.
    pub modified: SystemTime,
}

impl Version {
    /// A version from its parts.
    pub fn new(etag: ETag, modified: SystemTime) -> Self {
        Self { etag, modified }
    }
}

/// Whether a blob's bytes can be used.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Availability {
    /// They can.
    Ready,
    /// They are in an offline tier.
    Archived,
    /// An in-place upload with this [fingerprint](super::UploadPlan::fingerprint) has not ended.
    Incomplete(Md5),
}

/// One version of one blob.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct BlobInfo {
    /// Its name.
    pub path: BlobPath,
    /// Set if this is a snapshot and not the live blob.
    pub snapshot: Option<Snapshot>,
    /// Its type.
    pub kind: BlobKind,
    /// Its length in bytes.
    pub length: u64,
    /// Its tag and time.
    pub version: Version,
    /// Its metadata, properties and extensions.
    pub attributes: Attributes,
    /// Whether its bytes can be used.
    pub availability: Availability,
    /// What the store finds amiss with the blob, though it can be read. Jobs pass it on.
    pub warning: Option<String>,
    /// What the store has kept of the fingerprint of the write that made it.
    pub mark: Option<Mark>,
    /// Set for an append blob. It is read like a block blob, but one can replace it only after it
    /// has been deleted.
    pub is_append_blob: bool,
    /// Set if its [layout](super::BlobBackend::layout) is known to be plain, which saves an export
    /// asking. It may rest on the blob's metadata, so it proves nothing of the bytes.
    pub is_plain: bool,
    /// What its file has, in a store that is a [tree](super::TreeBackend).
    pub file: FileAttributes,
    /// Set if it has tags that its attributes lack, and that [`tags`](super::BlobBackend::tags) gives.
    pub has_unread_tags: bool,
    /// How the store keeps it, if writing it anew would change that.
    pub storage: Option<Storage>,
}

/// How a store keeps a blob, such as its class and its key, as names and values that only that store reads.
pub type Storage = Vec<(String, String)>;

impl BlobInfo {
    /// A live blob that is ready to be read.
    pub fn new(
        path: BlobPath,
        kind: BlobKind,
        length: u64,
        version: Version,
        attributes: Attributes,
    ) -> Self {
        let availability = Availability::Ready;
        Self {
            path,
            snapshot: None,
            kind,
            length,
            version,
            attributes,
            availability,
            warning: None,
            mark: None,
            is_append_blob: false,
            is_plain: false,
            file: FileAttributes::default(),
            has_unread_tags: false,
            storage: None,
        }
    }
}

/// A committed or staged block.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct BlockInfo {
    /// Its name.
    pub id: BlockId,
    /// Its length in bytes.
    pub length: u64,
}

/// How a blob's bytes are arranged.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Layout {
    /// One stretch with no named blocks or known holes.
    Plain,
    /// The committed blocks, in order.
    Blocks(Vec<BlockInfo>),
    /// The occupied pages: in order, with touching ranges joined.
    Pages(Vec<Range<u64>>),
}
