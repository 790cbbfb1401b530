//! The parts of a manifest: a [`Header`], then each [`BlobList`] with its [`Blob`]s.
//!
//! There is no type for the whole, since a manifest may be larger than memory.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::blob_path::BlobPath;
use super::block_id::BlockId;
use super::credential::Credential;
use super::digest::Md5;
use super::drive_path::DrivePath;
use super::problem::{Code, InvalidValue};
use super::snapshot::Snapshot;
use crate::text::{checked_text, is_outside_xml};

/// What a manifest says of the drive as a whole.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Header {
    /// The drive's serial number.
    pub drive_id: DriveId,
    /// The key or SAS for the job, if the manifest carries one.
    pub credential: Option<Credential>,
    /// The program that wrote the manifest.
    pub creator: Option<String>,
}

impl Header {
    /// A header with no credential.
    pub fn new(drive_id: DriveId) -> Self {
        Self { drive_id, credential: None, creator: None }
    }
}

/// A drive's identifier: text that is not blank and has no control characters.
#[derive(Clone, PartialEq, Eq)]
pub struct DriveId(String);

checked_text!(DriveId);

impl DriveId {
    /// Checks an id, without its outer white space.
    pub fn new(text: impl AsRef<str>) -> Result<Self, InvalidValue> {
        let text = text.as_ref().trim();
        if text.is_empty() || text.contains(|c: char| c.is_control() || is_outside_xml(c)) {
            let message = "a drive id cannot be empty or hold control characters";
            return Err(InvalidValue::new(Code::DriveId, message));
        }
        Ok(Self(text.to_owned()))
    }

    /// The id as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

/// What the blobs of one list share.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct BlobList {
    /// The label that Microsoft's tool gives a list.
    pub id: Option<String>,
    /// Defaults for every blob in the list.
    pub side_files: SideFiles,
}

/// The metadata file and the properties file of a blob or a list.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SideFiles {
    /// `MetadataPath`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub metadata: Option<SideFile>,
    /// `PropertiesPath`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub properties: Option<SideFile>,
}

impl SideFiles {
    /// The files that are named.
    pub fn iter(&self) -> impl Iterator<Item = &SideFile> {
        self.metadata.iter().chain(&self.properties)
    }
}

/// A metadata or properties file on the drive.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct SideFile {
    /// Where it is.
    pub path: DrivePath,
    /// The MD5 of all its bytes.
    pub hash: Md5,
}

/// One blob, and the file that holds its bytes.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Blob {
    /// The blob's name in the store.
    pub path: BlobPath,
    /// The file on the drive.
    pub file: DrivePath,
    /// The length of both, in bytes.
    pub length: u64,
    /// The blob's type and hashes.
    pub content: Content,
    /// The customer's comment.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub client_data: Option<String>,
    /// Set where an export took a snapshot rather than the live blob.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub snapshot: Option<Snapshot>,
    /// What an import does if the name is taken. `None` means [`Disposition::Rename`].
    #[serde(skip_serializing_if = "Option::is_none")]
    pub disposition: Option<Disposition>,
    /// The blob's own metadata and properties, which override the list's by key.
    pub side_files: SideFiles,
}

impl Blob {
    /// A blob with no hashes yet.
    pub fn new(path: BlobPath, file: DrivePath, length: u64) -> Self {
        Self {
            path,
            file,
            length,
            content: Content::Unlisted,
            client_data: None,
            snapshot: None,
            disposition: None,
            side_files: SideFiles::default(),
        }
    }
}

/// The list that describes a blob's bytes.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Content {
    /// A block blob. The blocks cover the file.
    Blocks(Vec<Extent>),
    /// A page blob. Bytes outside the ranges are zeros.
    Pages(Vec<Extent>),
    /// A block blob without hashes, which cannot be checked.
    Unlisted,
}

impl Content {
    /// The blocks or page ranges.
    pub fn extents(&self) -> &[Extent] {
        match self {
            Self::Blocks(extents) | Self::Pages(extents) => extents,
            Self::Unlisted => &[],
        }
    }

    /// The blob's type.
    pub fn kind(&self) -> BlobKind {
        match self {
            Self::Blocks(_) | Self::Unlisted => BlobKind::Block,
            Self::Pages(_) => BlobKind::Page,
        }
    }
}

/// The two types of blob that a manifest can describe.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum BlobKind {
    /// Written whole, from blocks.
    Block,
    /// Sparse, and written in place in 512-byte pages.
    Page,
}

/// A block or a page range: a stretch of a file, with its hash.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Extent {
    /// Where it starts, in the file and in the blob.
    pub offset: u64,
    /// Its length in bytes.
    pub length: u64,
    /// A block's id. Page ranges have none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub id: Option<BlockId>,
    /// The MD5 of its bytes.
    pub hash: Md5,
}

impl Extent {
    /// An extent with no id.
    pub fn new(offset: u64, length: u64, hash: Md5) -> Self {
        Self { offset, length, id: None, hash }
    }

    /// The bytes covered. The end saturates, so that a hostile offset cannot overflow.
    pub fn range(&self) -> Range<u64> {
        self.offset..self.offset.saturating_add(self.length)
    }
}

/// What an import does when the blob's name is taken.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Disposition {
    /// Import under the first free name of `a (2).jpg`, `a (3).jpg` and so on.
    #[default]
    Rename,
    /// Replace the blob that is there.
    Overwrite,
    /// Leave the blob that is there, and skip this one.
    NoOverwrite,
}

impl Disposition {
    /// The keyword of the format.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Rename => "rename",
            Self::Overwrite => "overwrite",
            Self::NoOverwrite => "no-overwrite",
        }
    }
}

impl FromStr for Disposition {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let all = [Self::Rename, Self::Overwrite, Self::NoOverwrite];
        all.into_iter().find(|known| text.eq_ignore_ascii_case(known.as_str())).ok_or_else(|| {
            let message =
                format!("{text:?} is not a disposition: use rename, overwrite or no-overwrite");
            InvalidValue::new(Code::Keyword, message)
        })
    }
}

impl fmt::Display for Disposition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}
