//! A whole reply.

use std::ops::Range;
use std::time::SystemTime;

use http::{HeaderMap, StatusCode, Uri};
use manifest_core::{Attributes, BlobKind, BlobPath, Properties, Property};
use object_store::client::HttpResponseBody;
use serde::de::DeserializeOwned;
use transfer_engine::backend::{BackendError, BlobInfo, Bytes, ETag, ErrorKind, Result, Version};

use crate::headers;

pub(crate) struct Response {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Bytes,
    /// In place of the body, with where it comes from.
    pub(super) stream: Option<(HttpResponseBody, Uri)>,
}

impl Response {
    pub fn header(&self, name: &str) -> Option<&str> {
        headers::text(&self.headers, name)
    }

    pub fn xml<T: DeserializeOwned>(&self) -> Result<T> {
        let text = String::from_utf8_lossy(&self.body);
        quick_xml::de::from_str(text.trim_start_matches('\u{feff}'))
            .map_err(|error| malformed(&error.to_string()))
    }

    pub fn version(&self) -> Result<Version> {
        let etag = self.header("etag").ok_or_else(|| malformed("it has no ETag"))?;
        Ok(self.version_with(etag))
    }

    pub fn version_with(&self, etag: &str) -> Version {
        let modified =
            self.header("last-modified").and_then(|date| httpdate::parse_http_date(date).ok());
        Version::new(ETag::new(etag), modified.unwrap_or_else(SystemTime::now))
    }

    /// What every store says of a blob in the standard headers.
    pub fn blob_info(&self, path: &BlobPath, kind: BlobKind) -> Result<BlobInfo> {
        let (length, version) = (self.content_length()?, self.version()?);
        let mut blob = BlobInfo::new(path.clone(), kind, length, version, Attributes::default());
        blob.attributes.properties = self.properties();
        Ok(blob)
    }

    pub fn content_length(&self) -> Result<u64> {
        // Google gives a gzip-encoded object's length only in a header of its own.
        let length = self.header("x-goog-stored-content-length").or(self.header("content-length"));
        length.and_then(|text| text.parse().ok()).ok_or_else(|| malformed("it has no length"))
    }

    /// The properties in the standard headers. A value that no manifest can hold is left out.
    pub fn properties(&self) -> Properties {
        let mut properties = Properties::default();
        for &property in Property::ALL {
            let _ = properties.set(property, self.header(property.as_str()).unwrap_or_default());
        }
        properties
    }

    /// The headers that start with `prefix`, without it.
    pub fn prefixed<'a>(&'a self, prefix: &'a str) -> impl Iterator<Item = (&'a str, String)> {
        self.headers.iter().filter_map(move |(name, value)| {
            Some((
                name.as_str().strip_prefix(prefix)?,
                String::from_utf8_lossy(value.as_bytes()).into_owned(),
            ))
        })
    }

    /// The body of a read of one version. Not every store honours `If-Match`, so the tag is compared too.
    pub fn pinned_to(self, blob: &BlobInfo) -> Result<Bytes> {
        match self.header("etag").map(ETag::new) {
            Some(etag) if etag != blob.version.etag => {
                Err(BackendError::new(ErrorKind::ConditionFailed, "the blob has changed"))
            }
            _ => Ok(self.body),
        }
    }

    /// The bytes that a ranged read asked for, even from a store that sends the whole blob instead.
    pub fn range_of(self, blob: &BlobInfo, range: Range<u64>) -> Result<Bytes> {
        let is_whole = self.status == StatusCode::OK && self.body.len() as u64 == blob.length;
        let body = self.pinned_to(blob)?;
        if is_whole && range.start <= range.end && range.end <= blob.length {
            return Ok(body.slice(range.start as usize..range.end as usize));
        }
        Ok(body)
    }
}

/// A reply that makes no sense was most likely cut short, so it is worth another try.
pub(crate) fn malformed(why: &str) -> BackendError {
    BackendError::new(ErrorKind::Transient, format!("the store's reply cannot be read: {why}"))
}
