//! Get Blob and Get Blob Properties.

use std::ops::Range;
use std::sync::Arc;

use axum::body::Body;
use axum::http::StatusCode;
use backend_object_store::azure_wire::METADATA_PREFIX;
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use manifest_core::limits::MAX_EXTENT_LENGTH;
use manifest_core::{BlobKind, BlobPath, Property};
use manifest_io::mtime::http_date;
use transfer_engine::backend::{self, BlobInfo, Bytes, COPY_METADATA, ErrorKind};

use super::buffers::Budgeted;
use super::call::{Call, DEFAULT_CONTENT_TYPE};
use super::error::{ApiError, Result};
use super::reply::Reply;
use super::server::Server;

/// What each connection holds of a download at a time.
const READ_LENGTH: u64 = 512 << 10;
const LONG_READ_LENGTH: u64 = 8 << 20;
const TRIES: usize = 10;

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
    let (asked, store) = (call.range()?, call.server.store.clone());
    let wants_md5 = call
        .header("x-ms-range-get-content-md5")
        .is_some_and(|value| value.eq_ignore_ascii_case("true"));
    if wants_md5 && asked.as_ref().is_none_or(|range| range.end - range.start > MAX_EXTENT_LENGTH) {
        return Err(ApiError::bad_header("x-ms-range-get-content-md5"));
    }
    // Until the first bytes are in hand, a blob that is replaced can still be answered anew.
    for _ in 0..TRIES {
        let blob = call.blob(&path).await?;
        let range =
            asked.as_ref().map_or(0..blob.length, |range| range.start..range.end.min(blob.length));
        let reply = match &asked {
            None => describe(call, Reply::ok(), &blob, "content-md5"),
            Some(_) if range.is_empty() => {
                return Err(ApiError::new(
                    416,
                    "InvalidRange",
                    "the range starts past the blob's end",
                ));
            }
            Some(_) => describe(
                call,
                Reply::new(StatusCode::PARTIAL_CONTENT),
                &blob,
                "x-ms-blob-content-md5",
            )
            .header(
                "content-range",
                format!("bytes {}-{}/{}", range.start, range.end - 1, blob.length),
            ),
        };
        let reply = reply.header("content-length", range.end - range.start);
        if range.is_empty() {
            return Ok(reply);
        }
        let first_end =
            if wants_md5 { range.end } else { range.end.min(range.start + READ_LENGTH) };
        let share = if wants_md5 {
            call.server.buffers.reserve(first_end - range.start).await
        } else {
            None
        };
        let first = match store.read(&blob, range.start..first_end).await {
            Err(error)
                if matches!(error.kind(), ErrorKind::ConditionFailed | ErrorKind::NotFound) =>
            {
                continue;
            }
            first => Bytes::from_owner(Budgeted { data: first?, _share: share }),
        };
        let md5 = if wants_md5 {
            Some(call.server.buffers.hasher.md5(&first).await.to_base64())
        } else {
            None
        };
        let rest = stream(call.server, blob, first_end..range.end);
        return Ok(reply
            .optional("content-md5", md5)
            .body(Body::from_stream(stream::iter([Ok(first)]).chain(rest))));
    }
    Err(ApiError::new(503, "ServerBusy", "the blob keeps changing"))
}

/// The bytes of one version of a blob. Each read of a remote store costs a round trip, so those are
/// longer while there is room for them.
pub(super) fn stream(
    server: &Server,
    blob: BlobInfo,
    range: Range<u64>,
) -> BoxStream<'static, backend::Result<Bytes>> {
    let (store, room, blob) = (server.store.clone(), server.long_reads.clone(), Arc::new(blob));
    let next = move |rest: Range<u64>| {
        let (store, blob) = (store.clone(), blob.clone());
        let share =
            if store.folder().is_none() { room.clone().try_acquire_owned().ok() } else { None };
        let length = if share.is_some() { LONG_READ_LENGTH } else { READ_LENGTH };
        let end = rest.end.min(rest.start + length);
        async move {
            if rest.is_empty() {
                return Ok(None);
            }
            let data = store.read(&blob, rest.start..end).await?;
            Ok(Some((Bytes::from_owner(Budgeted { data, _share: share }), end..rest.end)))
        }
    };
    stream::try_unfold(range, next).boxed()
}

/// A blob's metadata, without what this server keeps there.
pub(super) fn own_metadata(blob: &BlobInfo) -> impl Iterator<Item = (&str, &str)> {
    blob.attributes.metadata.iter().filter(|(name, _)| *name != COPY_METADATA)
}

/// `md5_header` is where the whole blob's MD5 goes.
fn describe(call: &Call<'_>, reply: Reply, blob: &BlobInfo, md5_header: &str) -> Reply {
    let (lease_state, lease_status) = call.server.leases.describe(&blob.path);
    let mut reply = reply
        .version(Some(&blob.version))
        .header("content-type", DEFAULT_CONTENT_TYPE)
        .header("accept-ranges", "bytes")
        .header("x-ms-blob-type", type_name(blob.kind))
        .header("x-ms-creation-time", http_date(blob.version.modified))
        .header("x-ms-lease-state", lease_state)
        .header("x-ms-lease-status", lease_status)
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
