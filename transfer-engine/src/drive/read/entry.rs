//! A blob of a manifest, with its place there.

use std::rc::Rc;

use manifest_core::{Blob, BlobList};

use crate::run::Work;

/// One blob of a manifest, with its list.
pub(crate) struct ListedBlob {
    pub list: Rc<BlobList>,
    /// The list's place among the lists.
    pub list_index: usize,
    pub blob: Blob,
}

/// One blob of a manifest, with its place in it.
pub(crate) struct ManifestEntry {
    pub index: u64,
    /// Its place in the order in which the job reads.
    pub priority: u64,
    /// The total length of the blobs before it.
    pub position: u64,
    pub list: Rc<BlobList>,
    pub blob: Blob,
}

impl Work for ManifestEntry {
    fn name(&self) -> &str {
        self.blob.path.as_str()
    }

    fn length(&self) -> u64 {
        self.blob.length
    }

    fn extent_count(&self) -> usize {
        self.blob.content.extents().len()
    }
}
