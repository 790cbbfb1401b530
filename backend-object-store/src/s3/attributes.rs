//! Metadata, properties and the blob's type as S3's headers.

use http::HeaderMap;
use manifest_core::{Attributes, BlobKind, BlobPath, Md5, Property};
use transfer_engine::backend::*;

use super::folder_markers::take_metadata_from_type;
use crate::headers::set;
use crate::transport::Response;
use crate::{metadata, tags};

const PREFIX: &str = "x-amz-meta-";
pub(super) const REDIRECT: &str = "x-amz-website-redirect-location";
/// A drive is untrusted, so it may set no other header, such as one that grants access.
const FURTHER_HEADERS: [&str; 2] = ["expires", REDIRECT];
/// The headers that say how an object is kept, in a reply as in a request.
const STORAGE: [&str; 7] = [
    "x-amz-storage-class",
    "x-amz-server-side-encryption",
    "x-amz-server-side-encryption-aws-kms-key-id",
    "x-amz-server-side-encryption-bucket-key-enabled",
    "x-amz-object-lock-mode",
    "x-amz-object-lock-retain-until-date",
    "x-amz-object-lock-legal-hold",
];

pub(super) fn headers(
    attributes: &Attributes,
    kind: BlobKind,
    fingerprint: Option<Md5>,
) -> Result<HeaderMap> {
    let mut headers = HeaderMap::new();
    for (property, value) in attributes.properties.iter() {
        if property != Property::ContentMd5 {
            set(&mut headers, property.as_str(), value)?;
        }
    }
    for (name, value) in &attributes.extensions.headers {
        if !FURTHER_HEADERS.contains(&name.as_str()) {
            return Err(BackendError::new(
                ErrorKind::Refused,
                format!("S3 has no place for {name}"),
            ));
        }
        set(&mut headers, name, value)?;
    }
    for (name, value) in metadata::pairs(attributes, kind, fingerprint)? {
        set(&mut headers, &format!("{PREFIX}{name}"), &value)?;
    }
    Ok(headers)
}

pub(super) fn blob_info(path: &BlobPath, response: &Response) -> Result<BlobInfo> {
    let mut blob = response.blob_info(path, BlobKind::Block)?;
    metadata::read(&mut blob, response.prefixed(PREFIX).collect())?;
    let header = |name: &str| Some((name.to_owned(), response.header(name)?.to_owned()));
    blob.attributes.extensions.headers = FURTHER_HEADERS.into_iter().filter_map(header).collect();
    blob.storage = Some(STORAGE.into_iter().filter_map(header).collect());
    blob.is_plain = true;
    blob.has_unread_tags = response.header("x-amz-tagging-count").is_some_and(tags::are_any);

    if path.name().ends_with('/') {
        take_metadata_from_type(&mut blob.attributes);
    }

    let is_cold =
        matches!(response.header("x-amz-storage-class"), Some("GLACIER" | "DEEP_ARCHIVE"));
    let is_restored = response
        .header("x-amz-restore")
        .is_some_and(|state| state.contains("ongoing-request=\"false\""));
    if (is_cold && !is_restored) || response.header("x-amz-archive-status").is_some() {
        blob.availability = Availability::Archived;
    }
    Ok(blob)
}
