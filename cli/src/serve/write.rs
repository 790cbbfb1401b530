//! Put Blob, Set Blob Metadata, Set Blob Properties and Delete Blob.

use axum::http::StatusCode;
use manifest_core::{BlobKind, BlobPath, Property};
use transfer_engine::backend::Body;

use super::call::{Call, with_content_type};
use super::error::{ApiError, Result};
use super::lease_table::Admission;
use super::reply::Reply;

pub(super) const MAX_PUT_LENGTH: u64 = 5000 << 20;
/// Put Blob takes these from their standard headers too.
const FALLBACKS: &[Property] = &[
    Property::ContentType,
    Property::ContentEncoding,
    Property::ContentLanguage,
    Property::CacheControl,
];

pub(super) async fn put_blob(call: &Call<'_>, path: BlobPath) -> Result<Reply> {
    let (store, target) = (&call.server.store, call.target(path, call.properties(FALLBACKS)?)?);
    let length = call.content_length(MAX_PUT_LENGTH)?;
    match call.header("x-ms-blob-type") {
        Some("BlockBlob") => {
            // In this operation alone, the blob's MD5 is checked too.
            let claimed = match (call.content_md5()?, target.attributes.properties.content_md5()) {
                (of_body, Some(of_blob)) => Some(Body::check_md5(of_body, of_blob)?),
                (of_body, None) => of_body,
            };
            let (version, mut md5) =
                call.write_body(length, claimed, |body| store.put(&target, body)).await?;
            if md5.is_none() {
                let blob = store
                    .stat(&target.path)
                    .await
                    .ok()
                    .flatten()
                    .filter(|blob| blob.version.etag == version.etag);
                md5 = blob.and_then(|blob| blob.attributes.properties.content_md5());
            }
            Ok(Reply::created()
                .version(Some(&version))
                .optional("content-md5", md5.map(|md5| md5.to_base64())))
        }
        Some("PageBlob") if length > 0 => Err(ApiError::bad_header("content-length")),
        Some("PageBlob")
            if call.header("x-ms-blob-sequence-number").is_some_and(|number| number != "0") =>
        {
            Err(ApiError::unsupported("sequence numbers"))
        }
        Some("PageBlob") => {
            const NAME: &str = "x-ms-blob-content-length";
            let length = call.read_header(NAME, |text| {
                text.parse().ok().filter(|length: &u64| length.is_multiple_of(512))
            })?;
            let version = store
                .service()?
                .create_page_blob(&target, length.ok_or_else(|| ApiError::missing_header(NAME))?)
                .await?;
            Ok(Reply::created().version(Some(&version)))
        }
        Some("AppendBlob") => Err(ApiError::unsupported("append blobs")),
        Some(_) => Err(ApiError::bad_header("x-ms-blob-type")),
        None => Err(ApiError::missing_header("x-ms-blob-type")),
    }
}

pub(super) async fn set_metadata(call: &Call<'_>, path: BlobPath) -> Result<Reply> {
    let version = call
        .server
        .store
        .set_metadata(&path, &call.metadata()?, &call.conditions()?)
        .await
        .map_err(ApiError::of_change)?;
    Ok(Reply::ok().version(Some(&version)).header("x-ms-request-server-encrypted", false))
}

/// A property that the request leaves out is cleared.
pub(super) async fn set_properties(call: &Call<'_>, path: BlobPath) -> Result<Reply> {
    if call.has_header("x-ms-blob-content-length") {
        return Err(ApiError::unsupported("resizing a page blob"));
    }
    if call.has_header("x-ms-sequence-number-action") {
        return Err(ApiError::unsupported("sequence numbers"));
    }
    let (store, properties) = (&call.server.store, with_content_type(call.properties(&[])?));
    let version = store
        .service()?
        .set_properties(&path, &properties, &call.conditions()?)
        .await
        .map_err(ApiError::of_change)?;
    let is_page_blob =
        matches!(store.stat(&path).await, Ok(Some(blob)) if blob.kind == BlobKind::Page);
    let reply = Reply::ok().version(Some(&version));
    Ok(if is_page_blob { reply.header("x-ms-blob-sequence-number", 0) } else { reply })
}

pub(super) async fn delete(call: &Call<'_>, path: BlobPath) -> Result<Reply> {
    if call.header("x-ms-delete-snapshots").is_some_and(|which| which != "include") {
        return Err(ApiError::unsupported("snapshots"));
    }
    let admission = Admission::new(&call.server.leases, path.clone(), call.lease_id())?;
    admission.enter()?;
    call.server.store.delete(&path, &call.conditions()?).await.map_err(ApiError::of_change)?;
    call.server.leases.forget(&path);
    Ok(Reply::new(StatusCode::ACCEPTED).header("x-ms-delete-type-permanent", true))
}
