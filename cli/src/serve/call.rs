//! One request, and the reading of its parameters and headers.

use std::ops::Range;
use std::str::FromStr;
use std::sync::Arc;

use axum::body::Body;
use axum::http::request::Parts;
use backend_object_store::azure_wire::{METADATA_PREFIX, header, property_header};
use manifest_core::{Attributes, BlobPath, Code, Md5, Metadata, Properties, Property};
use tokio::time::Instant;
use transfer_engine::backend::{
    BlobInfo, COPY_METADATA, Conditions, ETag, ListQuery, TagMatch, Target,
};

use super::crc;
use super::error::{ApiError, Result};
use super::lease_table::{Admission, LEASE_ID};
use super::query::Query;
use super::server::Server;

pub(super) const DEFAULT_CONTENT_TYPE: &str = "application/octet-stream";
const MAX_PROPERTY_LENGTH: usize = 4 << 10;

pub(super) struct Call<'a> {
    pub server: &'a Server,
    pub head: &'a Parts,
    pub query: Query,
    /// Taken when it is read.
    pub body: std::sync::Mutex<Option<Body>>,
    /// When the `timeout` parameter runs out.
    pub deadline: Option<Instant>,
    /// Set for a SAS that may create blobs but not replace them.
    pub must_create: bool,
    /// Set for a write to a blob.
    pub admission: Option<Arc<Admission>>,
}

impl<'a> Call<'a> {
    pub fn new(server: &'a Server, head: &'a Parts, body: Body) -> Self {
        Self {
            server,
            head,
            query: Query::new(head.uri.query().unwrap_or_default()),
            body: Some(body).into(),
            deadline: None,
            must_create: false,
            admission: None,
        }
    }

    pub fn parameter(&self, wanted: &str) -> Option<&str> {
        self.query.get(wanted)
    }

    pub fn parsed_parameter<T: FromStr>(&self, name: &str) -> Result<Option<T>> {
        self.parameter(name)
            .map(|text| text.parse().map_err(|_| ApiError::bad_parameter(name)))
            .transpose()
    }

    pub fn has_header(&self, name: &str) -> bool {
        self.head.headers.contains_key(name)
    }

    pub fn header(&self, name: &str) -> Option<&'a str> {
        header(&self.head.headers, name)
    }

    /// A header that is there must be valid.
    pub fn read_header<T>(
        &self,
        name: &str,
        read: impl FnOnce(&'a str) -> Option<T>,
    ) -> Result<Option<T>> {
        let value = self
            .has_header(name)
            .then(|| self.header(name).and_then(read).ok_or_else(|| ApiError::bad_header(name)));
        value.transpose()
    }

    pub fn content_md5(&self) -> Result<Option<Md5>> {
        self.md5_in("content-md5")
    }

    pub fn md5_in(&self, name: &str) -> Result<Option<Md5>> {
        let read = self.read_header(name, |text| Md5::from_base64(text).ok());
        read.map_err(|_| {
            ApiError::new(400, "InvalidMd5", format!("{name} must be Base64 of 16 bytes"))
        })
    }

    /// A request may not have both a CRC and an MD5 of the same bytes.
    pub fn crc_in(&self, name: &str, md5_name: &str) -> Result<Option<u64>> {
        if self.has_header(name) && self.has_header(md5_name) {
            let message = format!("the request has both {name} and {md5_name}");
            return Err(ApiError::new(400, "BothCrc64AndMd5HeaderPresent", message));
        }
        self.read_header(name, crc::parse)
    }

    pub fn lease_id(&self) -> Option<&'a str> {
        self.header(LEASE_ID).filter(|id| !id.is_empty())
    }

    /// `x-ms-range` or else `Range`.
    pub fn range(&self) -> Result<Option<Range<u64>>> {
        self.range_in(if self.has_header("x-ms-range") { "x-ms-range" } else { "range" })
    }

    /// A range with no end reaches to `u64::MAX`.
    pub fn range_in(&self, name: &str) -> Result<Option<Range<u64>>> {
        self.read_header(name, |text| {
            let (first, last) = text.strip_prefix("bytes=")?.split_once('-')?;
            let end = if last.is_empty() {
                u64::MAX
            } else {
                last.parse::<u64>().ok()?.saturating_add(1)
            };
            Some(first.parse().ok()?..end).filter(|range| !range.is_empty())
        })
    }

    pub fn conditions(&self) -> Result<Conditions> {
        let mut conditions = self.conditions_in("")?;
        if self.must_create {
            conditions.if_none_match = Some(TagMatch::Any);
        }
        Ok(conditions)
    }

    /// The conditions in the headers whose names have this start before `if-`.
    pub fn conditions_in(&self, start: &str) -> Result<Conditions> {
        let tags = |text: &str| match text {
            "*" => Some(TagMatch::Any),
            _ => Some(TagMatch::OneOf(text.split(',').map(ETag::new).collect())),
        };
        let date = |text| httpdate::parse_http_date(text).ok();
        let name = |rest| format!("{start}if-{rest}");
        let mut conditions = Conditions::default();
        conditions.if_match = self.read_header(&name("match"), tags)?;
        conditions.if_none_match = self.read_header(&name("none-match"), tags)?;
        conditions.if_modified_since = self.read_header(&name("modified-since"), date)?;
        conditions.if_unmodified_since = self.read_header(&name("unmodified-since"), date)?;
        Ok(conditions)
    }

    pub fn metadata(&self) -> Result<Metadata> {
        let mut metadata = Metadata::default();
        for (name, value) in &self.head.headers {
            let Some(name) = name.as_str().strip_prefix(METADATA_PREFIX) else { continue };
            let value = value.to_str().map_err(|_| {
                ApiError::new(400, "InvalidMetadata", format!("the value of {name} is not ASCII"))
            })?;
            metadata.add(name, value).map_err(|invalid| {
                let code = if invalid.code() == Code::MetadataName {
                    "InvalidMetadata"
                } else {
                    "MetadataTooLarge"
                };
                ApiError::new(400, code, invalid.to_string())
            })?;
        }
        metadata.remove(COPY_METADATA);
        Ok(metadata)
    }

    /// The properties that the request gives. `fallbacks` are those that their standard header may set.
    pub fn properties(&self, fallbacks: &[Property]) -> Result<Properties> {
        let mut properties = Properties::default();
        for &property in Property::ALL {
            let own = property_header(property);
            let name = if self.has_header(&own) || !fallbacks.contains(&property) {
                &own
            } else {
                property.as_str()
            };
            let value = self.read_header(name, Some)?.unwrap_or_default();
            if value.len() > MAX_PROPERTY_LENGTH {
                let message = format!("{name} may have at most {MAX_PROPERTY_LENGTH} bytes");
                return Err(
                    ApiError::new(400, "InvalidHeaderValue", message).with("HeaderName", name)
                );
            }
            properties.set(property, value).map_err(|_| ApiError::bad_header(name))?;
        }
        Ok(properties)
    }

    /// The blob that a write makes, with the request's metadata and conditions.
    pub fn target(&self, path: BlobPath, properties: Properties) -> Result<Target> {
        let mut attributes = Attributes::default();
        attributes.metadata = self.metadata()?;
        attributes.properties = with_content_type(properties);
        Ok(Target::new(path).with_attributes(attributes).with_conditions(self.conditions()?))
    }

    /// The blob that a read is of, if the request's conditions hold.
    pub async fn blob(&self, path: &BlobPath) -> Result<BlobInfo> {
        match self.blob_if_any(path).await? {
            Some(blob) => Ok(blob),
            None => Err(self.not_found(path).await),
        }
    }

    pub async fn blob_if_any(&self, path: &BlobPath) -> Result<Option<BlobInfo>> {
        let blob = self.server.store.stat(path).await?;
        let version = blob.as_ref().map(|blob| &blob.version);
        // To a read, two of the conditions mean "I have it already", and a tag goes before a date.
        let (mut unchanged, mut changed) = (self.conditions()?, Conditions::default());
        changed.if_none_match = unchanged.if_none_match.take();
        changed.if_modified_since =
            unchanged.if_modified_since.take().filter(|_| changed.if_none_match.is_none());
        if changed.if_none_match == Some(TagMatch::Any) {
            let message = "no blob that can be read matches none";
            return Err(ApiError::new(400, "UnsatisfiableCondition", message));
        }
        unchanged.check(version)?;
        changed.check(version).map_err(|_| ApiError::new(304, "ConditionNotMet", ""))?;
        if blob.is_some() {
            self.server.leases.check_read(path, self.lease_id())?;
        }
        Ok(blob)
    }

    /// Says whether it is the blob or its container that is missing.
    pub async fn not_found(&self, path: &BlobPath) -> ApiError {
        // No name has a control character, so this lists nothing.
        let mut query = ListQuery::new(path.container(), "\t");
        query.limit = 1;
        match self.server.store.list(&query).await {
            Ok(_) => ApiError::new(404, "BlobNotFound", "the blob does not exist"),
            Err(error) => error.into(),
        }
    }
}

/// Every blob that is written has a content type.
pub(super) fn with_content_type(mut properties: Properties) -> Properties {
    if properties.get(Property::ContentType).is_none() {
        let _ = properties.set(Property::ContentType, DEFAULT_CONTENT_TYPE);
    }
    properties
}
