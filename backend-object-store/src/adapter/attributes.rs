//! A blob's attributes as those of `object_store`.

use std::time::SystemTime;

use manifest_core::{Attributes, BlobKind, BlobPath, Property};
use object_store::{Attribute, GetResult};
use transfer_engine::backend::{BackendError, BlobInfo, ETag, ErrorKind, Result, Target, Version};

use crate::metadata;

const PROPERTIES: [(Property, Attribute); 5] = [
    (Property::CacheControl, Attribute::CacheControl),
    (Property::ContentDisposition, Attribute::ContentDisposition),
    (Property::ContentEncoding, Attribute::ContentEncoding),
    (Property::ContentLanguage, Attribute::ContentLanguage),
    (Property::ContentType, Attribute::ContentType),
];

pub(super) fn check(attributes: &Attributes) -> Result<()> {
    let refuse = |why: String| Err(BackendError::new(ErrorKind::Refused, why));
    // Tags can be written, but never read, and some stores drop them.
    if !attributes.extensions.tags.is_empty() || !attributes.extensions.headers.is_empty() {
        return refuse("the store keeps no tags, and no further headers".to_owned());
    }
    for (property, value) in attributes.properties.iter() {
        if !value.bytes().all(|byte| (b' '..=b'~').contains(&byte)) {
            return refuse(format!("the store's {} must be printable ASCII", property.as_str()));
        }
    }
    metadata::check(attributes)
}

pub(super) fn of_target(target: &Target, kind: BlobKind) -> Result<object_store::Attributes> {
    let mut all = object_store::Attributes::new();
    for (property, attribute) in PROPERTIES {
        if let Some(value) = target.attributes.properties.get(property) {
            all.insert(attribute, value.to_owned().into());
        }
    }
    for (name, value) in metadata::pairs(&target.attributes, kind, target.fingerprint)? {
        all.insert(Attribute::Metadata(name.into()), value.into());
    }
    Ok(all)
}

pub(super) fn blob_info(path: &BlobPath, found: &GetResult) -> Result<BlobInfo> {
    let version = version(found.meta.e_tag.as_deref(), found.meta.last_modified.into())?;
    let mut blob = BlobInfo::new(
        path.clone(),
        BlobKind::Block,
        found.meta.size,
        version,
        Attributes::default(),
    );
    for (property, attribute) in PROPERTIES {
        if let Some(value) = found.attributes.get(&attribute) {
            // A value that no manifest can hold is left out.
            let _ = blob.attributes.properties.set(property, value);
        }
    }
    let mut pairs = Vec::new();
    for (attribute, value) in &found.attributes {
        if let Attribute::Metadata(name) = attribute {
            pairs.push((name.as_ref(), value.to_string()));
        }
    }
    metadata::read(&mut blob, pairs)?;
    Ok(blob)
}

pub(super) fn version(etag: Option<&str>, modified: SystemTime) -> Result<Version> {
    match etag {
        Some(etag) => Ok(Version::new(ETag::new(etag), modified)),
        None => Err(BackendError::new(
            ErrorKind::Misconfigured,
            "the store gives no ETag, without which a changed object cannot be told",
        )),
    }
}
