//! Copy Blob, Put Blob From URL and Put Block From URL.
//!
//! A source's URL is only a name for a blob of this store. Nothing is ever fetched from it.

use std::ops::Range;

use axum::http::StatusCode;
use futures::{StreamExt, TryStreamExt, stream};
use manifest_core::limits::MAX_LARGE_BLOCK_LENGTH;
use manifest_core::{BlobPath, Properties};
use transfer_engine::backend::{
    Availability, BackendError, BlobInfo, Body, COPY_METADATA, ErrorKind,
};

use super::address::Address;
use super::blocks::block_id;
use super::call::Call;
use super::crc::{self, SOURCE_CRC};
use super::error::{ApiError, Result};
use super::grant::{Grant, Needs};
use super::headers::new_id;
use super::operation::{COPY_SOURCE, refuse_extra_parameters};
use super::query::Query;
use super::reply::Reply;
use super::sas;
use super::versions::download;
use super::write::MAX_PUT_LENGTH;

const SOURCE_MD5: &str = "x-ms-source-content-md5";
const UNUSABLE_SOURCE: &str = "CannotVerifyCopySource";

/// The copy is whole when the reply is sent.
pub(super) async fn copy_blob(call: &Call<'_>, grant: &Grant, path: BlobPath) -> Result<Reply> {
    let (store, source) = (&call.server.store, find_source(call, grant).await?);
    let mut target = call.target(path, source.attributes.properties.clone())?;
    if target.attributes.metadata.is_empty() {
        target.attributes.metadata = source.attributes.metadata.clone();
        target.attributes.metadata.remove(COPY_METADATA);
        target.attributes.extensions.names = source.attributes.extensions.names.clone();
    }
    // Some clients go by what the blob's properties say of the copy, and may ask another server.
    let (id, mut with_id) = (new_id(), target.attributes.clone());
    if with_id.metadata.set(COPY_METADATA, &id).is_ok()
        && store.check(&target.path, &with_id).is_ok()
    {
        target.attributes = with_id;
    }

    let md5 = call.md5_in(SOURCE_MD5)?;
    let _slot = call.server.copies.acquire().await;
    let copied = if md5.is_some() || call.has_header(SOURCE_CRC) {
        store.put(&target, body_of(call, &source, 0..source.length)?).await
    } else {
        store.service()?.copy(&source, &target).await
    };
    let version = explained(call, &source, copied).await?;
    Ok(Reply::new(StatusCode::ACCEPTED)
        .version(Some(&version))
        .header("x-ms-copy-id", id)
        .header("x-ms-copy-status", "success")
        .optional("content-md5", md5.map(|md5| md5.to_base64())))
}

pub(super) async fn put_blob(call: &Call<'_>, grant: &Grant, path: BlobPath) -> Result<Reply> {
    if call.header("x-ms-blob-type") != Some("BlockBlob") {
        return Err(ApiError::bad_header("x-ms-blob-type"));
    }
    let source = find_source(call, grant).await?;
    let range = source_range(&source, None, MAX_PUT_LENGTH)?;
    let mut properties = match call.header("x-ms-copy-source-blob-properties") {
        Some(value) if value.eq_ignore_ascii_case("false") => Properties::default(),
        _ => source.attributes.properties.clone(),
    };
    properties.merge(&call.properties(&[])?);
    let (target, md5) = (call.target(path, properties)?, call.md5_in(SOURCE_MD5)?);
    let _slot = call.server.copies.acquire().await;
    let written = call.server.store.put(&target, body_of(call, &source, range)?).await;
    let version = explained(call, &source, written).await?;
    Ok(Reply::created()
        .version(Some(&version))
        .optional("content-md5", md5.map(|md5| md5.to_base64())))
}

pub(super) async fn put_block(call: &Call<'_>, grant: &Grant, path: BlobPath) -> Result<Reply> {
    let (id, source) = (block_id(call)?, find_source(call, grant).await?);
    let range = source_range(&source, call.range_in("x-ms-source-range")?, MAX_LARGE_BLOCK_LENGTH)?;
    let body = body_of(call, &source, range)?;
    let _slot = call.server.copies.acquire().await;
    let staged = call.server.store.service()?.stage_block(&path, &id, body).await;
    Ok(Reply::created().header("content-md5", explained(call, &source, staged).await?.to_base64()))
}

/// The source, if it is in this store, the client may read it, and its conditions hold.
async fn find_source(call: &Call<'_>, grant: &Grant) -> Result<BlobInfo> {
    if call.header("content-length").is_some_and(|length| length != "0") {
        return Err(ApiError::bad_header("content-length"));
    }
    let (address, query) = source_address(call)?;
    let may_read = match grant {
        _ if query.has_sas() => sas::check(call, &query, &address),
        Grant::Owner => Ok(Grant::Owner),
        // The request's own SAS may cover the source too.
        _ => sas::check(call, &call.query, &address),
    };
    may_read.and_then(|grant| grant.require(Needs::on_blob("r"))).map_err(|refusal| {
        ApiError::new(403, UNUSABLE_SOURCE, format!("the source may not be read: {refusal}"))
    })?;
    refuse_extra_parameters(&query)?;

    let source = call.server.store.stat(&address.path()?).await?;
    let source =
        source.ok_or_else(|| ApiError::new(404, UNUSABLE_SOURCE, "the source does not exist"))?;
    if matches!(source.availability, Availability::Incomplete(_)) {
        return Err(ApiError::new(409, UNUSABLE_SOURCE, "the source's import has not ended"));
    }
    call.conditions_in("x-ms-source-")?.check(Some(&source.version)).map_err(|_| {
        ApiError::new(
            412,
            "SourceConditionNotMet",
            "the source is not in the state that the request expects",
        )
    })?;
    call.server.leases.check_read(&source.path, call.header("x-ms-source-lease-id"))?;
    Ok(source)
}

/// No error quotes the URL, which may hold a SAS.
fn source_address(call: &Call<'_>) -> Result<(Address, Query)> {
    let url = call.header(COPY_SOURCE).unwrap_or_default();
    let (url, query) = url.split_once('?').unwrap_or((url, ""));
    let rest = url.strip_prefix("http://").or(url.strip_prefix("https://"));
    let (host, path) = rest
        .and_then(|rest| rest.split_once('/'))
        .ok_or_else(|| ApiError::bad_header(COPY_SOURCE))?;
    let elsewhere = || {
        let message = "drivelift fetches no URL; the source must have the host, port and account of the request";
        ApiError::new(400, UNUSABLE_SOURCE, message)
    };
    let bare =
        |host: &str| host.trim_end_matches(":80").trim_end_matches(":443").to_ascii_lowercase();
    if bare(host) != bare(call.header("host").unwrap_or_default()) {
        return Err(elsewhere());
    }
    let query = Query::new(query);
    let address = Address::parse(call, path, &query).map_err(|_| elsewhere())?;
    Ok((address, query))
}

fn source_range(
    source: &BlobInfo,
    asked: Option<Range<u64>>,
    max_length: u64,
) -> Result<Range<u64>> {
    let range = match asked {
        Some(asked) if asked.start >= source.length => {
            return Err(ApiError::new(
                416,
                UNUSABLE_SOURCE,
                "the range starts past the source's end",
            ));
        }
        Some(asked) => asked.start..asked.end.min(source.length),
        None => 0..source.length,
    };
    if range.end - range.start > max_length {
        let message = format!("this operation takes at most {max_length} bytes of its source");
        return Err(ApiError::new(409, UNUSABLE_SOURCE, message));
    }
    Ok(range)
}

fn body_of(call: &Call<'_>, source: &BlobInfo, range: Range<u64>) -> Result<Body> {
    let (md5, claimed) = (call.md5_in(SOURCE_MD5)?, call.crc_in(SOURCE_CRC, SOURCE_MD5)?);
    let bytes = stream::once(download(call.server.store.clone(), source.clone(), range));
    let mismatch = || BackendError::new(ErrorKind::ChecksumMismatch, "the CRC-64 is wrong");
    Ok(Body::Streamed { stream: crc::checked(bytes.try_flatten().boxed(), claimed, mismatch), md5 })
}

/// A source that has changed midway is no fault of the request, and another try may succeed.
async fn explained<T>(
    call: &Call<'_>,
    source: &BlobInfo,
    result: std::result::Result<T, BackendError>,
) -> Result<T> {
    if let Err(error) = &result
        && matches!(error.kind(), ErrorKind::ConditionFailed | ErrorKind::NotFound)
        && call
            .server
            .store
            .stat(&source.path)
            .await?
            .is_none_or(|now| now.version.etag != source.version.etag)
    {
        return Err(ApiError::new(503, "ServerBusy", "the source changed while it was copied"));
    }
    match result {
        Err(error)
            if error.kind() == ErrorKind::ChecksumMismatch && call.has_header(SOURCE_CRC) =>
        {
            Err(ApiError::wrong_crc())
        }
        result => Ok(result?),
    }
}
