//! What a job asks to have on its drives.

use std::path::Path;
use std::rc::Rc;

use manifest_core::{
    BlobKind, BlobPath, Disposition, DrivePath, Md5, Metadata, Properties, Property, Snapshot,
};
use manifest_io::companions::{FileFacts, SourceId};
use manifest_io::{FileHash, mtime, write_metadata, write_properties};
use serde::{Deserialize, Serialize};

use crate::run::{Origin, Shape};
use crate::seal::write::HeadStartQueue;

/// Blobs that share a `BlobList` and a source.
pub(crate) struct Group {
    /// A blob of the same path from the same source is a newer version. From another source it is
    /// another blob.
    pub source: SourceId,
    pub side_files: SideContents,
    /// The Content-MD5 that the list's properties give every blob.
    pub claimed_md5: Option<Md5>,
    pub disposition: Option<Disposition>,
    pub wants_content_md5: bool,
    /// Stands for all that the group decides about an entry.
    key: i64,
}

/// What goes into a metadata file and a properties file.
#[derive(Clone, Default)]
pub(crate) struct SideContents {
    pub metadata: Option<Vec<u8>>,
    pub properties: Option<Vec<u8>>,
}

impl SideContents {
    pub fn iter(&self) -> impl Iterator<Item = &Vec<u8>> {
        self.metadata.iter().chain(&self.properties)
    }
}

impl Group {
    pub fn new(
        source: SourceId,
        metadata: Option<&Metadata>,
        properties: Option<&Properties>,
        disposition: Option<Disposition>,
        wants_content_md5: bool,
    ) -> Rc<Self> {
        let side_files = SideContents {
            metadata: metadata.map(write_metadata),
            properties: properties.map(|properties| write_properties(properties, None)),
        };
        let claimed_md5 = properties.and_then(Properties::content_md5);
        let mut group =
            Self { source, side_files, claimed_md5, disposition, wants_content_md5, key: 0 };
        group.key = group.key_at(source.place);
        Rc::new(group)
    }

    fn key_at(&self, place: i64) -> i64 {
        key_of(&[
            &place.to_le_bytes(),
            self.side_files.metadata.as_deref().unwrap_or_default(),
            self.side_files.properties.as_deref().unwrap_or_default(),
            self.disposition.map_or("", Disposition::as_str).as_bytes(),
            &[u8::from(self.wants_content_md5)],
        ])
    }
}

/// A short, stable stand-in for some values. It keeps paths and addresses off the drive.
pub(crate) fn key_of(parts: &[&[u8]]) -> i64 {
    let bytes = *Md5::of(&parts.join(&0)).as_bytes();
    u128::from_le_bytes(bytes) as i64
}

/// The [`SourceId::place`] of a file or folder. `name` is that of a single file's blob.
pub(crate) fn place_key(path: &Path, container: &str, prefix: &str, name: &str) -> i64 {
    let path = crate::base::disk::system::exact_path(path);
    let path = path.as_os_str().as_encoded_bytes();
    key_of(&[path, container.as_bytes(), prefix.as_bytes(), name.as_bytes()])
}

/// A hash that a list gives for a file.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct ExpectedHash {
    /// The ways to read it, the likeliest first.
    pub any_of: Vec<FileHash>,
    /// Whether the list may use yet another function.
    pub is_guess: bool,
    /// Whether the user has named the list, which the job has otherwise found in the source.
    pub is_asked_for: bool,
    /// The list and its line, for a message.
    pub place: String,
}

/// One blob to put on a drive.
#[derive(Clone)]
pub(crate) struct Item {
    pub group: Rc<Group>,
    pub path: BlobPath,
    pub snapshot: Option<Snapshot>,
    pub length: u64,
    /// Changes whenever the source's bytes may have.
    pub version: i64,
    pub origin: Origin,
    /// All its bytes, if they came with its description.
    pub fetched: Option<Origin>,
    pub shape: Shape,
    pub metadata: Metadata,
    pub properties: Properties,
    /// What the catalogue is to say of it.
    pub facts: FileFacts,
    /// Where the file is, if it is on the drive already.
    pub in_place: Option<DrivePath>,
    /// Set if the read that hashes it in place is to serve the seal too.
    pub head_start: Option<HeadStartQueue>,
    /// The hashes that the whole file must have.
    pub expected: Vec<ExpectedHash>,
    /// Set for a file on a camera's card or in an erased source, whose earlier versions are others.
    pub may_reuse_names: bool,
}

impl Item {
    /// Equal stamps mean that an entry on a drive is still right for this item.
    pub(super) fn stamp(&self) -> i64 {
        self.stamp_with(self.group.key)
    }

    /// Whether a version was made of this very file, when its source was at another place.
    pub(super) fn has_moved_from(&self, source: SourceId, stamp: Option<i64>) -> bool {
        source.is_same_as(SourceId { place: source.place, ..self.group.source })
            && stamp == Some(self.stamp_with(self.group.key_at(source.place)))
    }

    /// Whether it is the very version of a stored blob that `old` was exported from.
    pub(super) fn is_exported_as(&self, old: &FileFacts) -> bool {
        old.stored.is_some() && old.stored == self.facts.stored
    }

    fn stamp_with(&self, group_key: i64) -> i64 {
        let flags = u8::from(self.shape.is_pages())
            | u8::from(self.metadata.get(mtime::NAME).is_some()) << 1;
        let proofs = self.expected.iter().filter(|it| !it.is_asked_for).flat_map(|it| &it.any_of);
        let proofs = proofs.fold(0i64, |sum, hash| sum.wrapping_add(key_of(&[&hash.bytes])));
        self.version ^ group_key.wrapping_add(flags.into()) ^ proofs
    }

    /// Whether the user has asked for its bytes to be checked, even if they need no copying.
    pub(super) fn is_always_checked(&self) -> bool {
        self.expected.iter().any(|it| it.is_asked_for)
    }

    /// Whether it has a proof of its own, which a version that was listed with this stamp may not have
    /// been held to.
    pub(super) fn is_unproven_by(&self, stamp: Option<i64>) -> bool {
        !self.expected.is_empty() && stamp != Some(self.stamp())
    }

    pub(super) fn kind(&self) -> BlobKind {
        if self.shape.is_pages() { BlobKind::Page } else { BlobKind::Block }
    }

    pub(super) fn is_download(&self) -> bool {
        matches!(self.origin, Origin::Blob(..))
    }

    /// The blob's own side files.
    pub(super) fn side_files(&self) -> SideContents {
        let metadata =
            if self.metadata.is_empty() { None } else { Some(write_metadata(&self.metadata)) };
        SideContents { metadata, properties: self.properties_file(&self.properties) }
    }

    pub(super) fn properties_file(&self, properties: &Properties) -> Option<Vec<u8>> {
        let mut properties = properties.clone();
        // An import takes that of a single block from the manifest. Without it, blobs share a file.
        if self.is_download() && self.is_one_block() {
            let _ = properties.set(Property::ContentMd5, "");
        }
        if properties.is_empty() { None } else { Some(write_properties(&properties, None)) }
    }

    /// The tag of a cloud's blob whose hashes that cloud cannot confirm. With it, a manifest that was
    /// kept without its catalogue still spares the next shipment a download.
    pub(super) fn tag_note(&self) -> Option<String> {
        match &self.origin {
            Origin::Blob(store, stored) if !store.is_local() && !self.is_one_block() => {
                Some(format!("ETag {}", stored.version.etag.as_str()))
            }
            _ => None,
        }
    }

    fn is_one_block(&self) -> bool {
        !self.shape.is_pages() && self.shape.ranges.len() <= 1
    }
}
