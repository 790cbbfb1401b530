//! Put Page and Get Page Ranges.

use std::num::NonZeroUsize;

use manifest_core::limits::MAX_EXTENT_LENGTH;
use manifest_core::{BlobKind, BlobPath};
use transfer_engine::backend::{Layout, Payload};

use super::call::Call;
use super::error::{ApiError, Result};
use super::reply::{Reply, Xml};
use super::versions::{of_one_version, unless_changed};

pub(super) async fn put(call: &Call<'_>, path: BlobPath) -> Result<Reply> {
    let range = call.range()?.ok_or_else(|| ApiError::missing_header("x-ms-range"))?;
    let (conditions, length) = (call.conditions()?, call.content_length(MAX_EXTENT_LENGTH)?);
    let data = match call.header("x-ms-page-write").map(str::to_ascii_lowercase).as_deref() {
        Some("update") if length == range.end - range.start => Some(call.gather(length).await?),
        Some("clear") if length == 0 => None,
        Some("update" | "clear") => return Err(ApiError::bad_header("content-length")),
        Some(_) => return Err(ApiError::bad_header("x-ms-page-write")),
        None => return Err(ApiError::missing_header("x-ms-page-write")),
    };
    let md5 = data.as_ref().map(|(_, md5)| md5.to_base64());
    let data = data.map(|(data, md5)| Payload::hashed(data, md5));
    let version = call
        .server
        .store
        .write_pages(&path, range, data, &conditions)
        .await
        .map_err(ApiError::of_change)?;
    Ok(Reply::created()
        .version(Some(&version))
        .optional("content-md5", md5)
        .header("x-ms-blob-sequence-number", 0))
}

/// A marker is the offset at which the next page of ranges starts.
pub(super) async fn get_ranges(call: &Call<'_>, path: BlobPath) -> Result<Reply> {
    let (blob, layout) = of_one_version(async || {
        let blob = call.blob(&path).await?;
        if blob.kind != BlobKind::Page {
            return Err(ApiError::new(400, "InvalidBlobType", "a block blob has no pages"));
        }
        Ok(unless_changed(call.server.store.layout(&blob).await)?.map(|layout| (blob, layout)))
    })
    .await?;
    let occupied = match layout {
        Layout::Pages(occupied) => occupied,
        // The store keeps no holes.
        _ => Vec::from_iter(std::iter::once(0..blob.length)),
    };
    let window = call.range()?.unwrap_or(0..u64::MAX);
    if window.start > 0 && window.start >= blob.length {
        return Err(ApiError::past_the_end("InvalidPageRange", blob.length));
    }
    let start = window.start.max(call.parsed_parameter("marker")?.unwrap_or(0));
    let limit = call.parsed_parameter("maxresults")?.map_or(usize::MAX, NonZeroUsize::get);
    let clipped =
        occupied.into_iter().map(|range| range.start.max(start)..range.end.min(window.end));
    let mut ranges = clipped.filter(|range| !range.is_empty());

    let mut xml = Xml::new("PageList", &[]);
    for range in ranges.by_ref().take(limit) {
        xml.start("PageRange").leaf("Start", range.start).leaf("End", range.end - 1).end();
    }
    xml.optional("NextMarker", ranges.next().map(|range| range.start));
    Ok(Reply::ok()
        .version(Some(&blob.version))
        .header("x-ms-blob-content-length", blob.length)
        .xml(xml))
}
