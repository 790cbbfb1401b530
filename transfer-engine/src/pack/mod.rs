//! Puts blobs onto a set of drives. `prepare` and `export` differ only in where the blobs come from.

mod attempt;
mod copy;
mod ledger;
mod packer;
mod placement;
mod publish;
mod volume;

use std::path::PathBuf;
use std::rc::Rc;
use std::time::SystemTime;

use manifest_core::{
    BlobPath, Credential, Disposition, DriveId, DrivePath, Md5, Metadata, Properties, Snapshot,
};
use manifest_io::ExportFacts;

pub(crate) use packer::{Mode, Packer};
pub(crate) use publish::PARTIAL_MANIFEST_NAME;

use crate::run::{Origin, Shape};

/// The drives that a job fills. Each blob goes whole onto the first that has room for it, and each
/// drive gets a manifest of its own.
#[derive(Debug, Clone)]
#[must_use]
pub struct DriveSet {
    pub(crate) folders: Vec<PathBuf>,
    size: Option<u64>,
    ids: Vec<DriveId>,
    credential: Option<Credential>,
    pub(crate) large_blocks: bool,
}

impl DriveSet {
    /// The folders where the drives are mounted. One that is missing is created.
    pub fn new(folders: impl IntoIterator<Item = impl Into<PathBuf>>) -> Self {
        let folders = folders.into_iter().map(Into::into).collect();
        Self { folders, size: None, ids: Vec::new(), credential: None, large_blocks: false }
    }

    /// Puts at most this many bytes on each drive, even if it has room for more.
    /// A dry run then adds as many drives as are needed.
    pub fn size(mut self, bytes: u64) -> Self {
        self.size = Some(bytes);
        self
    }

    /// The drives' ids, in order. A drive without one keeps that of its manifest, or gets its
    /// disk's serial number, or else its folder's name.
    pub fn ids(mut self, ids: impl IntoIterator<Item = DriveId>) -> Self {
        self.ids = ids.into_iter().collect();
        self
    }

    /// Writes a credential into each manifest. Whoever finds a drive can then use it.
    pub fn credential(mut self, credential: Credential) -> Self {
        self.credential = Some(credential);
        self
    }

    /// Allows blocks of up to 100 MiB, for blobs over 195 GiB. That is beyond the 2014 format.
    pub fn large_blocks(mut self, allowed: bool) -> Self {
        self.large_blocks = allowed;
        self
    }
}

/// Blobs that share a `BlobList` and a source.
pub(crate) struct Group {
    /// Stands for where the blobs come from and go. A blob of the same path from the same source is
    /// a newer version; from another source it is another blob.
    pub source: i64,
    /// The list's metadata file and properties file.
    pub metadata: Option<Vec<u8>>,
    pub properties: Option<Vec<u8>>,
    pub disposition: Option<Disposition>,
    pub wants_content_md5: bool,
}

impl Group {
    /// Stands for all that the group decides about an entry.
    pub fn key(&self) -> i64 {
        let disposition = self.disposition.map_or("", Disposition::as_str);
        key_of(&[
            &self.source.to_le_bytes(),
            self.metadata.as_deref().unwrap_or_default(),
            self.properties.as_deref().unwrap_or_default(),
            disposition.as_bytes(),
            &[u8::from(self.wants_content_md5)],
        ])
    }
}

/// A short, stable stand-in for some values. It keeps paths and addresses off the drive.
pub(crate) fn key_of(parts: &[&[u8]]) -> i64 {
    let bytes = *Md5::of(&parts.join(&0)).as_bytes();
    u128::from_le_bytes(bytes) as i64
}

/// One blob to put on a drive.
pub(crate) struct Item {
    /// The group, and its [`Group::key`].
    pub group: Rc<(Group, i64)>,
    pub path: BlobPath,
    pub snapshot: Option<Snapshot>,
    pub length: u64,
    /// Changes whenever the source's bytes may have.
    pub version: i64,
    pub origin: Origin,
    pub shape: Shape,
    pub metadata: Metadata,
    pub properties: Properties,
    pub facts: Option<Box<ExportFacts>>,
    /// The time to give the file on the drive.
    pub modified: Option<SystemTime>,
    /// Where the file is, if it is on the drive already.
    pub in_place: Option<DrivePath>,
}

impl Item {
    fn group(&self) -> &Group {
        &self.group.0
    }

    /// Equal stamps mean that an entry on a drive is still right for this item.
    fn stamp(&self) -> i64 {
        let flags = u8::from(self.shape.is_pages()) | u8::from(self.modified.is_some()) << 1;
        self.version ^ self.group.1.wrapping_add(flags.into())
    }

    /// Tells a blob from its snapshots. No path holds a line feed.
    fn identity(&self) -> String {
        identity(&self.path, self.snapshot.as_ref())
    }
}

fn identity(path: &BlobPath, snapshot: Option<&Snapshot>) -> String {
    snapshot.map_or_else(|| path.as_str().to_owned(), |snapshot| format!("{path}\n{snapshot}"))
}
