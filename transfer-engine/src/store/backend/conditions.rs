//! Where a write goes, and under which conditions.

use std::time::{SystemTime, UNIX_EPOCH};

use manifest_core::{Attributes, BlobPath, FileAttributes, Md5, Property};

use super::error::{BackendError, ErrorKind, Result};
use super::info::{ETag, Storage, Version};

/// The blob that a write creates or replaces.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Target {
    /// Its name.
    pub path: BlobPath,
    /// Its metadata and properties, which replace all earlier ones.
    pub attributes: Attributes,
    /// What must hold of the blob that is there.
    pub conditions: Conditions,
    /// Stands for the bytes, where the Content-MD5 does not. A store that keeps it as the blob's
    /// [`Mark`](super::Mark) lets an import know its own blob without reading it.
    pub fingerprint: Option<Md5>,
    /// Whether the store may add metadata by which it later knows the blob to be
    /// [plain](super::BlobInfo::is_plain).
    pub may_note_layout: bool,
    /// What its file is to have, in a store that is a [tree](super::TreeBackend).
    pub file: FileAttributes,
    /// The [`storage`](super::BlobInfo::storage) of a blob that is written anew, and is to keep that.
    pub storage: Option<Storage>,
}

impl Target {
    /// A target with no attributes or conditions.
    pub fn new(path: BlobPath) -> Self {
        let (attributes, conditions, file) = Default::default();
        Self {
            path,
            attributes,
            conditions,
            fingerprint: None,
            may_note_layout: false,
            file,
            storage: None,
        }
    }

    /// Sets the attributes.
    #[must_use]
    pub fn with_attributes(mut self, attributes: Attributes) -> Self {
        self.attributes = attributes;
        self
    }

    /// Sets the Content-MD5 property unless there is one, as a one-shot put does.
    #[must_use]
    pub fn with_default_md5(mut self, md5: Md5) -> Self {
        if self.attributes.properties.get(Property::ContentMd5).is_none() {
            self.attributes.properties.set_content_md5(md5);
        }
        self
    }

    /// Sets the conditions.
    #[must_use]
    pub fn with_conditions(mut self, conditions: Conditions) -> Self {
        self.conditions = conditions;
        self
    }
}

/// The value of `If-Match` or `If-None-Match`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum TagMatch {
    /// `*`: any existing blob.
    Any,
    /// A blob with one of these tags.
    OneOf(Vec<ETag>),
}

impl TagMatch {
    /// Whether the blob, if there is one, matches.
    pub fn matches(&self, current: Option<&Version>) -> bool {
        current.is_some_and(|current| match self {
            Self::Any => true,
            Self::OneOf(tags) => tags.contains(&current.etag),
        })
    }
}

/// The four conditions of HTTP. All that are set must hold.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Conditions {
    /// `If-Match`.
    pub if_match: Option<TagMatch>,
    /// `If-None-Match`.
    pub if_none_match: Option<TagMatch>,
    /// `If-Modified-Since`, compared in whole seconds.
    pub if_modified_since: Option<SystemTime>,
    /// `If-Unmodified-Since`, compared in whole seconds.
    pub if_unmodified_since: Option<SystemTime>,
}

impl Conditions {
    /// No blob may have the name.
    pub fn absent() -> Self {
        Self { if_none_match: Some(TagMatch::Any), ..Self::default() }
    }

    /// The blob must still have this tag.
    pub fn matching(etag: ETag) -> Self {
        Self { if_match: Some(TagMatch::OneOf(vec![etag])), ..Self::default() }
    }

    /// Judges the conditions against the blob that is there, for a store that does so itself.
    pub fn check(&self, current: Option<&Version>) -> Result<()> {
        let seconds = |time: SystemTime| time.duration_since(UNIX_EPOCH).map_or(0, |d| d.as_secs());
        let is_newer = |time: Option<SystemTime>| Some(seconds(current?.modified) > seconds(time?));
        if self.if_none_match == Some(TagMatch::Any) && current.is_some() {
            return Err(BackendError::new(ErrorKind::AlreadyExists, "the blob exists already"));
        }
        if self.if_match.as_ref().is_some_and(|tags| !tags.matches(current))
            || self.if_none_match.as_ref().is_some_and(|tags| tags.matches(current))
            || is_newer(self.if_modified_since) == Some(false)
            || is_newer(self.if_unmodified_since) == Some(true)
        {
            let message = "the blob is not in the state that the request expects";
            return Err(BackendError::new(ErrorKind::ConditionFailed, message));
        }
        Ok(())
    }
}
