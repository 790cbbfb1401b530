//! Tells whether an item has the bytes of an earlier manifest's blob, reading as little as it can.

use manifest_core::{Blob, BlobKind, Content, Md5};
use manifest_io::{read_etag, read_properties};

use super::item::Item;
use crate::backend::{BlobInfo, ETag};
use crate::drive::SideFileReader;
use crate::job::Fault;
use crate::run::{Job, Origin};

/// `side_files` reads those of the old blob, which are absent if only its manifest was kept.
pub(super) async fn has_bytes_of(
    job: &Job,
    priority: u64,
    item: &Item,
    old: &Blob,
    side_files: &SideFileReader,
) -> Result<bool, Fault> {
    if old.length != item.length || old.content.kind() != item.kind() {
        return Ok(false);
    }
    if let Origin::Blob(_, stored) = &item.origin
        && let Some(is_same) = by_hashes_or_tag(item, stored, old, side_files)
    {
        return Ok(is_same);
    }
    item.origin.has_content(job, priority, old).await
}

/// The answer, where the store's own records give it.
fn by_hashes_or_tag(
    item: &Item,
    stored: &BlobInfo,
    old: &Blob,
    side_files: &SideFileReader,
) -> Option<bool> {
    let extents = old.content.extents();
    if item.shape.proves(extents) {
        return Some(item.shape.first_rotten(extents).is_none());
    }
    // An export's properties file holds the tag, so its hash in the manifest is enough.
    let old_file = old.side_files.properties.as_ref();
    let new_bytes = item.properties_file(&item.properties);
    if old_file.zip(new_bytes).is_some_and(|(old, new)| old.hash == Md5::of(&new)) {
        return Some(true);
    }
    let old_bytes = old_file.and_then(|file| side_files.bytes(file).ok()).unwrap_or_default();
    if let Ok(Some(etag)) = read_etag(&old_bytes)
        && ETag::new(&etag) == stored.version.etag
    {
        return Some(true);
    }
    // Writing pages leaves a Content-MD5 as it was.
    if stored.kind == BlobKind::Page {
        return None;
    }
    let stored_md5 = stored.attributes.properties.content_md5()?;
    if let Content::Blocks(blocks) = &old.content
        && let [only] = &blocks[..]
    {
        return Some(only.hash == stored_md5);
    }
    let (old_properties, _) = read_properties(&old_bytes).ok()?;
    Some(old_properties.content_md5()? == stored_md5)
}
