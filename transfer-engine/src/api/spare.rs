//! What a spare holds.

use manifest_core::Md5;
use serde::Serialize;

/// A disk from which any one of its drives can be rebuilt, given all the others.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct SpareReport {
    /// Its folder.
    pub path: String,
    /// The length of its longest drive's data.
    pub bytes: u64,
    /// The drives that are folded into it.
    pub drives: Vec<SpareDrive>,
}

/// A drive as it was last folded into a spare.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct SpareDrive {
    /// Its number, unless it is all of its shipment.
    pub number: Option<u32>,
    /// The drive id of its manifest.
    pub id: String,
    /// The MD5 of that manifest.
    pub manifest_md5: Md5,
    /// The blobs in it.
    pub blobs: u64,
    /// Their total length.
    pub bytes: u64,
    /// Whether the spare has all of it. If not, it must be folded again.
    pub whole: bool,
    /// Whether it was on the spare's own disk, so that the two would be lost together.
    pub on_spares_disk: bool,
}

impl SpareDrive {
    /// What messages call it.
    pub fn name(&self) -> String {
        match self.number {
            Some(number) => format!("drive {number} (id {})", self.id),
            None => format!("the drive with the id {}", self.id),
        }
    }
}
