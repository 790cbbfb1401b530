//! Put Blob, Set Blob Metadata and Delete Blob.

use axum::http::StatusCode;
use manifest_core::{BlobPath, Property};

use super::call::Call;
use super::error::{ApiError, Result};
use super::reply::Reply;

const MAX_PUT_LENGTH: u64 = 5000 << 20;
/// Put Blob takes these from their standard headers too.
const FALLBACKS: &[Property] = &[
    Property::ContentType,
    Property::ContentEncoding,
    Property::ContentLanguage,
    Property::CacheControl,
];

pub(super) async fn put_blob(call: &Call<'_>, path: BlobPath) -> Result<Reply> {
    let (store, target) = (&call.server.store, call.target(path, FALLBACKS)?);
    let length = call.content_length(MAX_PUT_LENGTH)?;
    match call.header("x-ms-blob-type") {
        Some("BlockBlob") => {
            let (version, mut md5) =
                call.write_body(length, |body| store.put(&target, body)).await?;
            if md5.is_none() && target.attributes.properties.content_md5().is_none() {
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
    let version =
        call.server.store.set_metadata(&path, &call.metadata()?, &call.conditions()?).await?;
    Ok(Reply::ok().version(Some(&version)))
}

pub(super) async fn delete(call: &Call<'_>, path: BlobPath) -> Result<Reply> {
    if call.header("x-ms-delete-snapshots").is_some_and(|which| which != "include") {
        return Err(ApiError::unsupported("snapshots"));
    }
    call.server.store.delete(&path, &call.conditions()?).await?;
    Ok(Reply::new(StatusCode::ACCEPTED))
}
