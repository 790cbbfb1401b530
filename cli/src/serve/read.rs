//! Get Blob and Get Blob Properties.

use std::ops::Range;

use axum::body::Body;
use axum::http::StatusCode;
use backend_object_store::azure_wire::METADATA_PREFIX;
use futures::{StreamExt, TryStreamExt, stream};
use manifest_core::limits::MAX_EXTENT_LENGTH;
use manifest_core::{BlobKind, BlobPath, Property};
use manifest_io::mtime::http_date;
use transfer_engine::backend::{BlobInfo, COPY_METADATA};

use super::call::{Call, DEFAULT_CONTENT_TYPE};
use super::error::{ApiError, Result};
use super::reply::Reply;
use super::spool::spooled_if_long;
use super::versions::{download, of_one_version, unless_changed};

pub(super) fn type_name(kind: BlobKind) -> &'static str {
    match kind {
        BlobKind::Block => "BlockBlob",
        BlobKind::Page => "PageBlob",
    }
}

pub(super) async fn get_properties(call: &Call<'_>, path: BlobPath) -> Result<Reply> {
    let blob = call.blob(&path).await?;
    let length = (call.head.method == "HEAD").then_some(blob.length);
    Ok(describe(call, Reply::ok(), &blob, "content-md5").optional("content-length", length))
}

pub(super) async fn get_blob(call: &Call<'_>, path: BlobPath) -> Result<Reply> {
    let asked = call.range()?;
    let wants_md5 = call
        .header("x-ms-range-get-content-md5")
        .is_some_and(|value| value.eq_ignore_ascii_case("true"));
    if wants_md5 && asked.as_ref().is_none_or(|range| range.end - range.start > MAX_EXTENT_LENGTH) {
        return Err(ApiError::bad_header("x-ms-range-get-content-md5"));
    }
    // Until the first bytes are in hand, a blob that is replaced can still be answered anew.
    of_one_version(async || {
        let blob = call.blob(&path).await?;
        let range =
            asked.as_ref().map_or(0..blob.length, |range| range.start..range.end.min(blob.length));
        let reply = match &asked {
            None => describe(call, Reply::ok(), &blob, "content-md5"),
            Some(_) if range.is_empty() => {
                return Err(ApiError::past_the_end("InvalidRange", blob.length));
            }
            Some(_) => {
                let last = range.end - 1;
                describe(
                    call,
                    Reply::new(StatusCode::PARTIAL_CONTENT),
                    &blob,
                    "x-ms-blob-content-md5",
                )
                .header("content-range", format!("bytes {}-{last}/{}", range.start, blob.length))
            }
        };
        let reply = reply.header("content-length", range.end - range.start);
        if wants_md5 {
            return with_md5(call, reply, &blob, range).await;
        }
        let open = async {
            let mut rest = download(call.server.store.clone(), blob, range).await?;
            Ok(stream::iter(rest.try_next().await?.map(Ok)).chain(rest))
        };
        Ok(unless_changed(open.await)?.map(|bytes| reply.body(Body::from_stream(bytes))))
    })
    .await
}

async fn with_md5(
    call: &Call<'_>,
    reply: Reply,
    blob: &BlobInfo,
    range: Range<u64>,
) -> Result<Option<Reply>> {
    let buffers = &call.server.buffers;
    let _share = buffers.for_arrived(range.end - range.start).await;
    let Some(data) = unless_changed(call.server.store.read(blob, range).await)? else {
        return Ok(None);
    };
    let md5 = buffers.hasher.md5(&data).await.to_base64();
    spooled_if_long(reply.header("content-md5", md5).body(data)).await.map(Some)
}

/// A blob's metadata, without what this server keeps there.
pub(super) fn own_metadata(blob: &BlobInfo) -> impl Iterator<Item = (&str, &str)> {
    blob.attributes.metadata.iter().filter(|(name, _)| *name != COPY_METADATA)
}

/// `md5_header` is where the whole blob's MD5 goes.
fn describe(call: &Call<'_>, reply: Reply, blob: &BlobInfo, md5_header: &str) -> Reply {
    let lease = call.server.leases.lock().state_of(&blob.path);
    let mut reply = reply
        .version(Some(&blob.version))
        .header("content-type", DEFAULT_CONTENT_TYPE)
        .header("accept-ranges", "bytes")
        .header("x-ms-blob-type", type_name(blob.kind))
        .header("x-ms-creation-time", http_date(blob.version.modified))
        .header("x-ms-lease-state", lease)
        .header("x-ms-lease-status", lease.status())
        .optional("x-ms-lease-duration", lease.duration())
        .header("x-ms-server-encrypted", false)
        .optional("x-ms-blob-sequence-number", (blob.kind == BlobKind::Page).then_some(0));
    for (property, value) in blob.attributes.properties.iter() {
        reply = reply.header(
            if property == Property::ContentMd5 { md5_header } else { property.as_str() },
            value,
        );
    }
    if let Some(id) = blob.attributes.metadata.get(COPY_METADATA) {
        reply = reply
            .header("x-ms-copy-id", id)
            .header("x-ms-copy-status", "success")
            .header("x-ms-copy-progress", format_args!("{0}/{0}", blob.length))
            .header("x-ms-copy-completion-time", http_date(blob.version.modified));
    }
    for (name, value) in own_metadata(blob) {
        reply = reply.header(&format!("{METADATA_PREFIX}{name}"), value);
    }
    reply
}
