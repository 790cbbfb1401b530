//! The stamp in an object's metadata, and the blob that a stamped object is.

use std::fmt;

use manifest_core::{Attributes, Md5};

use crate::store::backend::{
    BackendError, BlobInfo, Conditions, ETag, ErrorKind, Result, STAMP_METADATA, Version,
};

/// The generation of a blob that does not exist.
pub(super) const NO_GENERATION: u64 = 0;
/// Comes between the object's tag and the stamp, in a blob's tag.
const TAG_SEPARATOR: char = '_';

/// Its text is both numbers in hex, with a hyphen between them.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Stamp {
    /// Names the staged blocks. It changes with every write but one of attributes alone.
    pub generation: u64,
    /// Names the block list. It changes with every write.
    pub revision: u64,
}

impl Stamp {
    pub fn fresh() -> Self {
        Self { generation: fastrand::u64(1..), revision: fastrand::u64(..) }
    }

    pub fn parse(text: &str) -> Option<Self> {
        let (generation, revision) = text.split_once('-')?;
        let number = |hex| u64::from_str_radix(hex, 16).ok();
        Some(Self { generation: number(generation)?, revision: number(revision)? })
    }

    pub fn applied_to(self, attributes: &Attributes) -> Result<Attributes> {
        let mut attributes = attributes.clone();
        let added = attributes.metadata.set(STAMP_METADATA, &self.to_string());
        added.map_err(|invalid| BackendError::new(ErrorKind::Refused, invalid.to_string()))?;
        Ok(attributes)
    }
}

impl fmt::Display for Stamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}-{:016x}", self.generation, self.revision)
    }
}

/// A blob as the inner store has it.
#[derive(Clone)]
pub(super) struct Stored {
    /// Its metadata is without the stamp.
    pub object: BlobInfo,
    pub stamp: Option<Stamp>,
}

impl Stored {
    pub fn new(mut object: BlobInfo) -> Self {
        let text = object.attributes.metadata.remove(STAMP_METADATA);
        Self { object, stamp: text.as_deref().and_then(Stamp::parse) }
    }

    /// Undoes [`Stored::into_blob`].
    pub fn of_blob(blob: &BlobInfo) -> Self {
        let tag = blob.version.etag.as_str();
        let (object_tag, stamp) = tag.rsplit_once(TAG_SEPARATOR).unwrap_or((tag, ""));
        let mut object = blob.clone();
        object.version.etag = ETag::new(object_tag);
        Self { object, stamp: Stamp::parse(stamp) }
    }

    pub fn into_blob(mut self) -> BlobInfo {
        self.object.version = self.version();
        // Its blocks are in our own record.
        self.object.is_plain = false;
        self.object
    }

    pub fn version(&self) -> Version {
        outer_version(&self.object.version, self.stamp)
    }

    /// An object without a stamp has the generation that its tag stands for.
    pub fn generation(&self) -> u64 {
        match self.stamp {
            Some(stamp) => stamp.generation,
            None => {
                let hash = Md5::of(self.object.version.etag.as_str().as_bytes());
                u128::from_le_bytes(*hash.as_bytes()) as u64 | 1
            }
        }
    }

    /// What the inner store must check, once `conditions` have been found to hold of this blob.
    pub fn guard_for(&self, conditions: &Conditions) -> Conditions {
        if *conditions == Conditions::default() {
            return Conditions::default();
        }
        Conditions::matching(self.object.version.etag.clone())
    }
}

/// S3 gives the same bytes the same tag, while a blob's tag must change with every write.
pub(super) fn outer_version(object: &Version, stamp: Option<Stamp>) -> Version {
    let stamp = stamp.map_or("0".to_owned(), |stamp| stamp.to_string());
    let tag = format!("{}{TAG_SEPARATOR}{stamp}", object.etag.as_str());
    Version::new(ETag::new(&tag), object.modified)
}
