//! Metadata and properties as Azure's headers.

use http::{HeaderMap, Method};
use manifest_core::{Attributes, BlobKind, BlobPath, Md5, Metadata};
use transfer_engine::backend::*;

use super::request::on_blob;
use super::tier::Tier;
use crate::azure_wire::{METADATA_PREFIX, property_header, set_header};
use crate::tags;
use crate::transport::{Request, Response};

/// The metadata that marks a blob as unfinished. Its value is the upload's fingerprint.
const INCOMPLETE: &str = "drivelift_incomplete";

pub(super) fn metadata_headers(metadata: &Metadata) -> Result<HeaderMap> {
    let mut headers = HeaderMap::new();
    // A mark that has come along as plain metadata says nothing of this write.
    for (name, value) in
        metadata.iter().filter(|(name, _)| ![Mark::METADATA, PLAIN_METADATA].contains(name))
    {
        // HTTP drops outer spaces, and the signature would then not match.
        set_header(&mut headers, &format!("{METADATA_PREFIX}{name}"), value.trim())?;
    }
    Ok(headers)
}

pub(super) fn headers(attributes: &Attributes) -> Result<HeaderMap> {
    let mut headers = metadata_headers(&attributes.metadata)?;
    for (property, value) in attributes.properties.iter() {
        set_header(&mut headers, &property_header(property), value)?;
    }
    let extensions = &attributes.extensions;
    if let Some(name) = extensions.names.values().chain(extensions.headers.keys()).next() {
        return Err(BackendError::new(
            ErrorKind::Refused,
            format!("Azure has no place for {name}"),
        ));
    }
    let is_legal = |c: char| c.is_ascii_alphanumeric() || " +-./:=_".contains(c);
    if let Some(tags) = tags::header_value(&extensions.tags, is_legal)? {
        set_header(&mut headers, "x-ms-tags", &tags)?;
    }
    Ok(headers)
}

/// A write with the target's attributes and conditions, and its marks if the metadata has room.
/// `one_put` is the MD5 of the body, if the write is a Put Blob.
pub(super) fn on_target(
    target: &Target,
    tier: Option<Tier>,
    one_put: Option<Md5>,
) -> Result<Request> {
    let mut request = on_blob(Method::PUT, &target.path).headers(headers(&target.attributes)?);
    let one_put = one_put.filter(|_| target.may_note_layout);
    let mut metadata = target.attributes.metadata.clone();
    for (name, value) in [(Mark::METADATA, target.fingerprint), (PLAIN_METADATA, one_put)] {
        if let Some(value) = value
            && metadata.set(name, &value.to_string()).is_ok()
        {
            request = request.header(&format!("{METADATA_PREFIX}{name}"), value);
        }
    }
    Ok(request
        .conditions(&target.conditions)
        .optional_header("x-ms-access-tier", tier.map(Tier::as_str)))
}

/// The target with nothing but the mark of an unfinished upload as its metadata.
pub(super) fn marked_incomplete(target: &Target, fingerprint: Md5) -> Target {
    let mut target = target.clone();
    target.fingerprint = None;
    target.attributes.metadata =
        Metadata::try_from(vec![(INCOMPLETE.to_owned(), fingerprint.to_string())])
            .unwrap_or_default();
    target
}

pub(super) fn blob_info(path: &BlobPath, response: &Response) -> Result<BlobInfo> {
    let mut blob = response.blob_info(path, BlobKind::Block)?;
    let header = |name| response.header(name).unwrap_or_default();
    blob.has_unread_tags = tags::are_any(header("x-ms-tag-count"));
    set_type(&mut blob, header("x-ms-blob-type"), header("x-ms-blob-sequence-number"));
    set_metadata(
        &mut blob,
        response.prefixed(METADATA_PREFIX),
        response.header("x-ms-access-tier"),
    )?;
    Ok(blob)
}

pub(super) fn type_name(kind: BlobKind) -> &'static str {
    match kind {
        BlobKind::Block => "BlockBlob",
        BlobKind::Page => "PageBlob",
    }
}

/// Sets a blob's type. A page blob's sequence number is its mark.
pub(super) fn set_type(blob: &mut BlobInfo, blob_type: &str, sequence_number: &str) {
    blob.is_append_blob = blob_type == "AppendBlob";
    if blob_type == type_name(BlobKind::Page) {
        blob.kind = BlobKind::Page;
        if let Ok(number @ 1..) = sequence_number.parse() {
            blob.mark = Some(Mark::Number(number));
        }
    }
}

/// Sets a blob's metadata, and its mark and availability from that and the tier.
pub(super) fn set_metadata<'a>(
    blob: &mut BlobInfo,
    pairs: impl Iterator<Item = (&'a str, String)>,
    tier: Option<&str>,
) -> Result<()> {
    for (name, value) in pairs {
        match value.parse() {
            Ok(fingerprint) if name == INCOMPLETE => {
                blob.availability = Availability::Incomplete(fingerprint)
            }
            Ok(fingerprint) if name == Mark::METADATA => blob.mark = Some(Mark::Whole(fingerprint)),
            Ok(md5) if name == PLAIN_METADATA => {
                blob.is_plain = blob.kind == BlobKind::Block
                    && blob.attributes.properties.content_md5() == Some(md5)
            }
            _ => blob
                .attributes
                .metadata
                .set(name, &value)
                .map_err(|invalid| BackendError::new(ErrorKind::Refused, invalid.to_string()))?,
        }
    }
    if tier == Some("Archive") {
        blob.availability = Availability::Archived;
    }
    Ok(())
}
