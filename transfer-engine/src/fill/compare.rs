//! Tells whether an item has the bytes of an earlier manifest's blob, reading as little as it can.

use manifest_core::{Blob, BlobKind};
use manifest_io::companions::FileFacts;
use manifest_io::{read_etag, read_properties};

use super::item::Item;
use crate::api::Fault;
use crate::drive::read::SideFileReader;
use crate::run::Origin;
use crate::run::pipeline::Workers;
use crate::store::backend::{BlobInfo, ETag};

/// `side_files` reads those of the old blob, which are absent if only its manifest was kept.
pub(super) async fn has_bytes_of(
    workers: &Workers,
    priority: u64,
    item: &Item,
    old: &Blob,
    facts: &FileFacts,
    side_files: &SideFileReader,
) -> Result<bool, Fault> {
    if old.length != item.length || old.content.kind() != item.kind() {
        return Ok(false);
    }
    if let Origin::Blob(store, stored) = &item.origin {
        if has_other_hashes(item, stored, old, side_files) {
            return Ok(false);
        }
        // A file can rot under its record, and costs little to read.
        if !store.is_local() {
            let extents = old.content.extents();
            let is_same = item.shape.proves(extents)
                || (old.client_data.is_some() && old.client_data == item.tag_note())
                || has_same_tag(stored, old, facts, side_files)
                || matches!(extents, [only] if store.has_checked(stored, only.hash).await?);
            if is_same {
                return Ok(true);
            }
        }
    }
    item.origin.has_content(workers, priority, old).await
}

/// Whether the item is the very version of a stored blob that `old` was exported from.
pub(super) fn has_tag_of(item: &Item, old: &FileFacts) -> bool {
    old.stored.is_some() && old.stored == item.facts.stored
}

/// An export without a catalogue has the tag in the blob's properties file.
fn has_same_tag(
    stored: &BlobInfo,
    old: &Blob,
    facts: &FileFacts,
    side_files: &SideFileReader,
) -> bool {
    let etag = match &facts.stored {
        Some(version) => Some(version.etag.clone()),
        None => read_etag(&old_properties(old, side_files)).unwrap_or(None),
    };
    etag.is_some_and(|etag| ETag::new(&etag) == stored.version.etag)
}

/// Whether the store's records show other bytes. If one of them is wrong, the blob is only
/// shipped once more.
fn has_other_hashes(
    item: &Item,
    stored: &BlobInfo,
    old: &Blob,
    side_files: &SideFileReader,
) -> bool {
    let extents = old.content.extents();
    if item.shape.proves(extents) {
        return item.shape.first_rotten(extents).is_some();
    }
    // Writing pages leaves a Content-MD5 as it was.
    let (Some(stored_md5), BlobKind::Block) =
        (stored.attributes.properties.content_md5(), stored.kind)
    else {
        return false;
    };
    let old_md5 = match extents {
        [only] => Some(only.hash),
        _ => read_properties(&old_properties(old, side_files))
            .ok()
            .and_then(|(it, _)| it.content_md5()),
    };
    old_md5.is_some_and(|old_md5| old_md5 != stored_md5)
}

fn old_properties(old: &Blob, side_files: &SideFileReader) -> Vec<u8> {
    let file = old.side_files.properties.as_ref();
    file.and_then(|file| side_files.bytes(file).ok()).unwrap_or_default()
}
