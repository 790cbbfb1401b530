//! Tells which version some bytes are, and reads as little as it can for that.

use manifest_core::{BlobKind, Content, Md5};
use manifest_io::companions::Contents;

use crate::api::Fault;
use crate::run::client::Store;
use crate::run::pipeline::Workers;
use crate::run::{Origin, Shape};
use crate::store::backend::{BlobInfo, Layout};

/// The index of the first of the `versions` that `origin` has, whose length is `length`.
pub(crate) async fn which_has(
    workers: &Workers,
    priority: u64,
    origin: &Origin,
    length: u64,
    versions: &[&Contents],
) -> Result<Option<usize>, Fault> {
    // Nearly all versions are cut alike, so one reading serves them all.
    let mut last_read: Option<(&Contents, Content)> = None;
    for (index, &version) in versions.iter().enumerate() {
        if version.length != length {
            continue;
        }
        if length == 0 {
            return Ok(Some(index));
        }
        if let Origin::Blob(store, stored) = origin {
            match by_records(store, stored, version).await? {
                Some(true) => return Ok(Some(index)),
                Some(false) => continue,
                None => {}
            }
        }
        let hashed = match last_read.take() {
            Some((other, hashed)) if other.ranges == version.ranges => hashed,
            _ => Box::pin(Shape::of_ranges(version.cut()).hash(workers, priority, origin)).await?,
        };
        let extents = hashed.extents();
        if Contents::digest_of(extents.iter().map(|extent| extent.hash)) == version.digest
            && (!version.is_paged
                || Box::pin(origin.stray_ranges(workers, priority, length, extents))
                    .await?
                    .is_empty())
        {
            return Ok(Some(index));
        }
        last_read = Some((version, hashed));
    }
    Ok(None)
}

/// What a cloud's own checks say. A local file can rot under its record, and costs little to read.
async fn by_records(
    store: &Store,
    stored: &BlobInfo,
    version: &Contents,
) -> Result<Option<bool>, Fault> {
    // Writing pages leaves a Content-MD5 as it was.
    if store.is_local() || version.is_paged || stored.kind == BlobKind::Page {
        return Ok(None);
    }
    let ranges = version.cut();
    if ranges.len() == 1 {
        if stored.attributes.properties.content_md5().is_some_and(|md5| md5 != version.digest) {
            return Ok(Some(false));
        }
        if store.has_checked(stored, version.digest).await? {
            return Ok(Some(true));
        }
    }
    let Layout::Blocks(blocks) = store.layout(stored).await? else { return Ok(None) };
    let lengths = ranges.iter().map(|range| range.end - range.start);
    if !blocks.iter().map(|block| block.length).eq(lengths) {
        return Ok(None);
    }
    let hashes: Option<Vec<Md5>> = blocks.iter().map(|block| block.id.proven_hash()).collect();
    Ok(hashes.map(|hashes| Contents::digest_of(hashes.into_iter()) == version.digest))
}
