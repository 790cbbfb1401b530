//! The objects that stand for folders on SeaweedFS.
//!
//! It makes a real folder for a key that ends in a slash, and drops all that came with it but the
//! content type. So the metadata travels as a parameter of that type.

use manifest_core::{Attributes, BlobPath, Property};
use transfer_engine::backend::{BackendError, ErrorKind, FOLDER_TYPE, Result};
use url::form_urlencoded;

const PARAMETER: &str = "; drivelift-metadata=";

pub(super) fn is_marker(path: &BlobPath, attributes: &Attributes) -> bool {
    path.name().ends_with('/')
        && attributes.properties.get(Property::ContentType) == Some(FOLDER_TYPE)
}

pub(super) fn put_metadata_in_type(attributes: &mut Attributes) -> Result<()> {
    let pairs = form_urlencoded::Serializer::new(String::new())
        .extend_pairs(attributes.metadata.iter())
        .finish();
    let set = attributes
        .properties
        .set(Property::ContentType, &format!("{FOLDER_TYPE}{PARAMETER}\"{pairs}\""));
    set.map_err(|invalid| BackendError::new(ErrorKind::Refused, invalid.to_string()))
}

pub(super) fn take_metadata_from_type(attributes: &mut Attributes) {
    let content_type =
        attributes.properties.get(Property::ContentType).unwrap_or_default().to_owned();
    let Some((FOLDER_TYPE, pairs)) = content_type.split_once(PARAMETER) else { return };
    for (name, value) in form_urlencoded::parse(pairs.trim_matches('"').as_bytes()) {
        // A later SeaweedFS may keep the metadata itself.
        let _ = attributes.metadata.add(&name, &value);
    }
    let _ = attributes.properties.set(Property::ContentType, FOLDER_TYPE);
}
