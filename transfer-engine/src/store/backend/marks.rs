//! What a store keeps on a blob to say which upload wrote it, or that it stands for a folder.

use manifest_core::{Md5, Metadata};

/// The metadata by which an account with a hierarchical namespace shows a folder as an empty blob.
pub const FOLDER_METADATA: &str = "hdi_isfolder";

/// The metadata that says that a blob has no blocks, in a store whose listings do not show that. Its
/// value is the Content-MD5, so it lapses when other bytes are written under it.
pub const PLAIN_METADATA: &str = "drivelift_plain";

/// The content type of an empty object `NAME/` that stands for a folder, as s3fs writes it.
pub const FOLDER_TYPE: &str = "application/x-directory";

/// Whether a blob of this length and metadata stands for a folder.
pub fn is_folder(length: u64, metadata: &Metadata) -> bool {
    length == 0
        && metadata.get(FOLDER_METADATA).is_some_and(|value| value.eq_ignore_ascii_case("true"))
}

/// What a store has kept of a write's [`Target::fingerprint`](super::Target::fingerprint).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mark {
    /// All of it.
    Whole(Md5),
    /// Only its [`Mark::number`].
    Number(u32),
}

impl Mark {
    /// The name for a store that keeps the mark as metadata. It is never a blob's own.
    pub const METADATA: &str = "drivelift_upload";

    /// An odd number below 2³¹ that stands for a fingerprint.
    pub fn number(fingerprint: Md5) -> u32 {
        u128::from_le_bytes(*fingerprint.as_bytes()) as u32 >> 1 | 1
    }

    /// Whether a write with this fingerprint left the mark.
    pub fn is_of(self, fingerprint: Md5) -> bool {
        match self {
            Self::Whole(kept) => kept == fingerprint,
            Self::Number(kept) => kept == Self::number(fingerprint),
        }
    }
}
