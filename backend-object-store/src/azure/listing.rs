//! List Containers and List Blobs.

use std::collections::BTreeMap;
use std::time::UNIX_EPOCH;

use http::Method;
use manifest_core::{Attributes, Property};
use serde::Deserialize;
use transfer_engine::backend::*;

use super::attributes::{kind_of, set_metadata};
use super::client::Client;
use crate::transport::{Request, check_name};

/// Elements that hold text, by name. Azure adds new ones with every version.
type Fields = BTreeMap<String, Text>;

#[derive(Default, Deserialize)]
#[serde(default)]
struct Text {
    #[serde(rename = "$text")]
    text: String,
    /// Set on a name that XML could not hold.
    #[serde(rename = "@Encoded")]
    is_encoded: bool,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Enumeration {
    #[serde(alias = "Containers")]
    blobs: Entries,
    #[serde(default)]
    next_marker: String,
}

#[derive(Deserialize)]
struct Entries {
    #[serde(rename = "$value", default)]
    entries: Vec<Entry>,
}

#[derive(Deserialize)]
enum Entry {
    Blob(Details),
    BlobPrefix(Details),
    Container(Details),
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Details {
    name: Text,
    snapshot: String,
    properties: Fields,
    metadata: Fields,
}

impl Details {
    fn name(&self) -> String {
        match self.name.is_encoded {
            true => percent_encoding::percent_decode_str(&self.name.text)
                .decode_utf8_lossy()
                .into_owned(),
            false => self.name.text.clone(),
        }
    }

    fn property(&self, name: &str) -> &str {
        self.properties.get(name).map_or("", |field| &field.text)
    }

    fn version(&self) -> Version {
        let modified = httpdate::parse_http_date(self.property("Last-Modified"));
        Version::new(ETag::new(self.property("Etag")), modified.unwrap_or(UNIX_EPOCH))
    }

    fn blob(&self, query: &ListQuery) -> Result<BlobInfo, Box<dyn std::error::Error>> {
        let path = query.container.blob(&self.name())?;
        check_name(path.name())?;
        let (kind, length) =
            (kind_of(self.property("BlobType")), self.property("Content-Length").parse()?);
        let mut blob = BlobInfo::new(path, kind, length, self.version(), Attributes::default());
        blob.snapshot = (!self.snapshot.is_empty()).then(|| self.snapshot.parse()).transpose()?;
        for &property in Property::ALL {
            // As in a reply's headers, a value that no manifest can hold is left out.
            let _ = blob.attributes.properties.set(property, self.property(property.as_str()));
        }
        let pairs = self.metadata.iter().filter(|(name, _)| !name.starts_with('@'));
        set_metadata(
            &mut blob,
            pairs.map(|(name, value)| (name.as_str(), value.text.clone())),
            Some(self.property("AccessTier")),
        )?;
        Ok(blob)
    }
}

impl Client {
    pub async fn containers(&self) -> Result<Vec<ContainerEntry>> {
        let (mut all, mut marker) = (Vec::new(), None);
        loop {
            let request = Request::new(Method::GET, "", None)
                .query("comp", "list")
                .optional_query("marker", marker);
            let page: Enumeration = self.send(request).await?.xml()?;
            for entry in page.blobs.entries {
                if let Entry::Container(container) = entry {
                    all.push(ContainerEntry::new(&container.name(), Some(container.version())));
                }
            }
            if page.next_marker.is_empty() {
                return Ok(all);
            }
            marker = Some(page.next_marker);
        }
    }

    pub async fn list(&self, query: &ListQuery) -> Result<Page> {
        let request = Request::new(Method::GET, query.container.as_str(), None)
            .query("restype", "container")
            .query("comp", "list")
            .query("include", if query.snapshots { "metadata,snapshots" } else { "metadata" })
            .query("maxresults", query.limit.clamp(1, 5000))
            .optional_query("prefix", Some(&query.prefix).filter(|prefix| !prefix.is_empty()))
            .optional_query("delimiter", query.delimiter.as_ref())
            .optional_query("marker", query.marker.as_ref());
        let page: Enumeration = self.send(request).await?.xml()?;
        let listed = |entry| match entry {
            Entry::Blob(details) => match details.blob(query) {
                Ok(blob) => Listed::Blob(Box::new(blob)),
                Err(error) => Listed::Unusable { name: details.name(), reason: error.to_string() },
            },
            Entry::BlobPrefix(details) | Entry::Container(details) => {
                Listed::Prefix(details.name())
            }
        };
        let mut entries: Vec<_> = page.blobs.entries.into_iter().map(listed).collect();
        entries.sort_by(|a, b| a.name().cmp(b.name()));
        Ok(Page { entries, next: Some(page.next_marker).filter(|marker| !marker.is_empty()) })
    }
}
