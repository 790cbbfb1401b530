//! A blob's metadata and properties.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::digest::Md5;
use super::extensions::Extensions;
use super::problem::{Code, InvalidValue};
use crate::limits::MAX_METADATA_LENGTH;
use crate::text::is_outside_xml;

/// Everything that describes a blob besides its bytes.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Attributes {
    /// The user's own pairs.
    #[serde(skip_serializing_if = "Metadata::is_empty")]
    pub metadata: Metadata,
    /// The HTTP headers that the blob is served with.
    pub properties: Properties,
    /// What no manifest can say.
    #[serde(skip_serializing_if = "Extensions::is_empty")]
    pub extensions: Extensions,
}

impl Attributes {
    /// The bytes of all names and values.
    pub fn length(&self) -> usize {
        let Extensions { names, tags, headers } = &self.extensions;
        let extensions = names.iter().chain(tags).chain(headers).map(|(a, b)| a.len() + b.len());
        let metadata = self.metadata.iter().map(|(name, value)| name.len() + value.len());
        metadata.chain(extensions).chain(self.properties.iter().map(|(_, value)| value.len())).sum()
    }
}

/// Name and value pairs. Names are ASCII C# identifiers that keep their case but compare without
/// it, and all pairs together hold at most 8 KiB.
///
/// ```
/// let mut metadata = manifest_core::Metadata::default();
/// metadata.set("Author", "Ada").unwrap();
/// assert_eq!(metadata.get("author"), Some("Ada"));
/// assert!(metadata.set("first-name", "Ada").is_err());
/// ```
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Vec<(String, String)>")]
pub struct Metadata(Vec<(String, String)>);

impl Metadata {
    /// Adds a pair, or replaces the one of that name.
    pub fn set(&mut self, name: &str, value: &str) -> Result<(), InvalidValue> {
        let is_identifier = name.starts_with(|c: char| !c.is_ascii_digit())
            && name.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_');
        if !is_identifier {
            let message = format!(
                "the metadata name {name:?} must be ASCII letters, digits and '_', \
                 and not start with a digit"
            );
            return Err(InvalidValue::new(Code::MetadataName, message));
        }
        let refuse =
            |why| Err(InvalidValue::new(Code::MetadataValue, format!("the metadata {name} {why}")));
        if value.contains(is_outside_xml) {
            return refuse("holds a control character");
        }
        let others = self.iter().filter(|(other, _)| !other.eq_ignore_ascii_case(name));
        let used: usize = others.map(|(name, value)| name.len() + value.len()).sum();
        if used + name.len() + value.len() > MAX_METADATA_LENGTH {
            return refuse("takes the blob's metadata over 8 KiB");
        }
        let pair = (name.to_owned(), value.to_owned());
        match self.position(name) {
            Ok(index) => self.0[index] = pair,
            Err(index) => self.0.insert(index, pair),
        }
        Ok(())
    }

    /// Adds a pair, and refuses a name that is there already.
    pub fn add(&mut self, name: &str, value: &str) -> Result<(), InvalidValue> {
        if self.get(name).is_some() {
            let message = format!("the metadata name {name} is used twice; case is ignored");
            return Err(InvalidValue::new(Code::MetadataName, message));
        }
        self.set(name, value)
    }

    /// Sets each pair of `overrides`.
    pub fn merge(&mut self, overrides: &Self) -> Result<(), InvalidValue> {
        // Dropping the old values first keeps a passing total from counting against the limit.
        self.0.retain(|(name, _)| overrides.get(name).is_none());
        overrides.iter().try_for_each(|(name, value)| self.set(name, value))
    }

    /// Takes out the pair of this name, in any letter case, and returns its value.
    pub fn remove(&mut self, name: &str) -> Option<String> {
        self.position(name).ok().map(|index| self.0.remove(index).1)
    }

    /// The value under a name, in any letter case.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.position(name).ok().map(|index| self.0[index].1.as_str())
    }

    /// The pairs, ordered by name.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (name.as_str(), value.as_str()))
    }

    /// Whether there are no pairs.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn position(&self, name: &str) -> Result<usize, usize> {
        fn lower(name: &str) -> impl Iterator<Item = u8> {
            name.bytes().map(|b| b.to_ascii_lowercase())
        }
        self.0.binary_search_by(|(other, _)| lower(other).cmp(lower(name)))
    }
}

impl TryFrom<Vec<(String, String)>> for Metadata {
    type Error = InvalidValue;

    fn try_from(pairs: Vec<(String, String)>) -> Result<Self, InvalidValue> {
        let mut metadata = Self::default();
        pairs.iter().try_for_each(|(name, value)| metadata.add(name, value))?;
        Ok(metadata)
    }
}

/// A property that can be set on a blob.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Property {
    /// `Content-Type`.
    ContentType,
    /// `Content-MD5`, in Base64. Stores keep it without checking it.
    ContentMd5,
    /// `Content-Encoding`.
    ContentEncoding,
    /// `Content-Language`.
    ContentLanguage,
    /// `Cache-Control`.
    CacheControl,
    /// `Content-Disposition`, which the 2014 properties file does not have.
    ContentDisposition,
}

impl Property {
    /// Every property, in the order of a properties file.
    pub const ALL: &[Self] = &[
        Self::ContentType,
        Self::ContentMd5,
        Self::ContentEncoding,
        Self::ContentLanguage,
        Self::CacheControl,
        Self::ContentDisposition,
    ];

    /// The name of the HTTP header and of the XML element.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::ContentType => "Content-Type",
            Self::ContentMd5 => "Content-MD5",
            Self::ContentEncoding => "Content-Encoding",
            Self::ContentLanguage => "Content-Language",
            Self::CacheControl => "Cache-Control",
            Self::ContentDisposition => "Content-Disposition",
        }
    }
}

/// The properties that are set on a blob. No value is empty or holds a control character.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "BTreeMap<Property, String>")]
pub struct Properties(BTreeMap<Property, String>);

impl Properties {
    /// Sets a property to `value` without its outer white space. An empty value clears it.
    pub fn set(&mut self, property: Property, value: &str) -> Result<(), InvalidValue> {
        let value = value.trim();
        let refuse = |why: &str| {
            Err(InvalidValue::new(Code::PropertyValue, format!("{} {why}", property.as_str())))
        };
        if value.is_empty() {
            self.0.remove(&property);
        } else if value.contains(|c: char| c.is_control() || is_outside_xml(c)) {
            return refuse("holds a control character");
        } else if property == Property::ContentMd5 && Md5::from_base64(value).is_err() {
            return refuse("must be Base64 of a 16-byte MD5");
        } else {
            self.0.insert(property, value.to_owned());
        }
        Ok(())
    }

    /// Sets each property of `overrides`.
    pub fn merge(&mut self, overrides: &Self) {
        self.0.extend(overrides.0.clone());
    }

    /// A property's value.
    pub fn get(&self, property: Property) -> Option<&str> {
        self.0.get(&property).map(String::as_str)
    }

    /// The MD5 of the whole blob, as somebody recorded it.
    pub fn content_md5(&self) -> Option<Md5> {
        Md5::from_base64(self.get(Property::ContentMd5)?).ok()
    }

    /// Records the MD5 of the whole blob.
    pub fn set_content_md5(&mut self, hash: Md5) {
        self.0.insert(Property::ContentMd5, hash.to_base64());
    }

    /// The properties that are set, in the order of [`Property::ALL`].
    pub fn iter(&self) -> impl Iterator<Item = (Property, &str)> {
        self.0.iter().map(|(property, value)| (*property, value.as_str()))
    }

    /// Whether no property is set.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl TryFrom<BTreeMap<Property, String>> for Properties {
    type Error = InvalidValue;

    fn try_from(values: BTreeMap<Property, String>) -> Result<Self, InvalidValue> {
        let mut properties = Self::default();
        values.iter().try_for_each(|(property, value)| properties.set(*property, value))?;
        Ok(properties)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn metadata_names_are_identifiers() {
        for good in ["a", "_", "_1", "A_b2"] {
            assert!(Metadata::default().set(good, "x").is_ok(), "{good}");
        }
        for bad in ["", "1a", "a-b", "a.b", "é"] {
            assert_eq!(Metadata::default().set(bad, "x").unwrap_err().code(), Code::MetadataName);
        }
    }

    #[test]
    fn metadata_holds_8_kib() {
        let mut metadata = Metadata::default();
        metadata.set("a", &"x".repeat(8191)).unwrap();
        metadata.set("A", &"y".repeat(8191)).unwrap();
        assert_eq!(metadata.set("b", "").unwrap_err().code(), Code::MetadataValue);
    }

    #[test]
    fn merging_lets_the_override_win_in_any_case() {
        let pairs = |list: &[(&str, &str)]| {
            let owned: Vec<_> = list.iter().map(|(a, b)| (a.to_string(), b.to_string())).collect();
            Metadata::try_from(owned).unwrap()
        };
        let mut metadata = pairs(&[("Keep", "1"), ("Swap", "2")]);
        metadata.merge(&pairs(&[("swap", "3")])).unwrap();
        assert_eq!(metadata, pairs(&[("Keep", "1"), ("swap", "3")]));
        assert!(metadata.add("KEEP", "4").is_err());
    }
}
