//! A whole reply.

use std::time::{Duration, SystemTime};

use http::{HeaderMap, StatusCode};
use manifest_core::{Attributes, BlobKind, BlobPath, Properties, Property};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use transfer_engine::backend::{BackendError, BlobInfo, Bytes, ETag, ErrorKind, Result, Version};

use crate::headers;

pub(crate) struct Response {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Bytes,
}

/// The two parts of an error document that never hold a secret.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub(crate) struct ErrorBody {
    pub code: String,
    pub message: String,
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
        self.header("content-length")
            .and_then(|text| text.parse().ok())
            .ok_or_else(|| malformed("it has no length"))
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

    /// The body of a ranged read. Not every store honours `If-Match`, so the tag is compared too.
    pub fn pinned_to(self, blob: &BlobInfo) -> Result<Bytes> {
        match self.header("etag").map(ETag::new) {
            Some(etag) if etag != blob.version.etag => {
                Err(BackendError::new(ErrorKind::ConditionFailed, "the blob has changed"))
            }
            _ => Ok(self.body),
        }
    }

    pub fn error_body(&self) -> ErrorBody {
        self.xml().unwrap_or_default()
    }

    /// The error that this reply is. `kind` comes from the store's own code, if that is known.
    pub fn error(
        &self,
        body: &ErrorBody,
        kind: Option<ErrorKind>,
        wants_absent: bool,
    ) -> BackendError {
        let kind = kind.unwrap_or(match self.status.as_u16() {
            401 | 403 => ErrorKind::Denied,
            404 => ErrorKind::NotFound,
            412 if wants_absent => ErrorKind::AlreadyExists,
            304 | 412 => ErrorKind::ConditionFailed,
            300..=399 => ErrorKind::Misconfigured,
            413 => ErrorKind::Refused,
            416 => ErrorKind::InvalidRange,
            501 => ErrorKind::Unsupported,
            507 => ErrorKind::Full,
            408 | 429 | 500..=599 => ErrorKind::Transient,
            _ => ErrorKind::Other,
        });
        let cause = if body.code.is_empty() {
            self.status.canonical_reason().unwrap_or_default()
        } else {
            &body.code
        };
        let detail = match kind {
            // These messages can quote the request, signature and all.
            ErrorKind::Denied => "the credential is wrong, has expired or may not do this",
            ErrorKind::Misconfigured if body.message.is_empty() => "check the store's address",
            _ => body
                .message
                .lines()
                .next()
                .unwrap_or_default()
                .split('?')
                .next()
                .unwrap_or_default(),
        };
        let message = format!("the store answered {} {cause}: {detail}", self.status.as_u16());
        let error = BackendError::new(kind, message.trim_end_matches([':', ' ', '.']));
        match self.header("retry-after").and_then(|seconds| seconds.parse().ok()) {
            Some(seconds) => error.with_retry_after(Duration::from_secs(seconds)),
            None => error,
        }
    }
}

/// A reply that makes no sense was most likely cut short, so it is worth another try.
pub(crate) fn malformed(why: &str) -> BackendError {
    BackendError::new(ErrorKind::Transient, format!("the store's reply cannot be read: {why}"))
}
