//! List Containers and List Blobs.

use std::time::UNIX_EPOCH;

use http::Method;
use manifest_core::{Attributes, BlobKind, Property};
use transfer_engine::backend::*;

use super::attributes::{set_metadata, set_type};
use super::client::Client;
use crate::tags;
use crate::transport::{Element, Request, check_name, malformed};

impl Client {
    pub async fn containers(&self) -> Result<Vec<ContainerEntry>> {
        if let Some(only) = &self.only_container {
            return Ok(vec![ContainerEntry::Container(only.clone(), None)]);
        }
        let (mut all, mut marker) = (Vec::new(), None);
        loop {
            let request = Request::new(Method::GET, "", None)
                .query("comp", "list")
                .optional_query("marker", marker);
            let (entries, next) = self.page(request, "Containers").await?;
            for entry in entries.iter().filter(|entry| entry.name == "Container") {
                all.push(ContainerEntry::new(&name_of(entry), Some(version_of(entry))));
            }
            if next.is_none() {
                return Ok(all);
            }
            marker = next;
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
        let (elements, next) = self.page(request, "Blobs").await?;
        let mut entries = Vec::new();
        for element in &elements {
            let name = name_of(element);
            match element.name.as_str() {
                "BlobPrefix" => entries.push(Listed::Prefix(name)),
                "Blob" => entries.push(match listed(element, &name, query) {
                    Ok(entry) => entry,
                    Err(error) => Listed::Unusable { name, reason: error.to_string() },
                }),
                _ => {}
            }
        }
        entries.sort_by(|a, b| a.name().cmp(b.name()));
        Ok(Page { entries, next })
    }

    /// The children of the element `list`, and the marker of the next page.
    async fn page(&self, request: Request, list: &str) -> Result<(Vec<Element>, Option<String>)> {
        let page = Element::parse(&self.send(request).await?.body)?;
        let next = match page.text_of("NextMarker") {
            "" => None,
            marker => Some(marker.to_owned()),
        };
        let list = page.children.into_iter().find(|child| child.name == list);
        Ok((list.ok_or_else(|| malformed("it is no listing"))?.children, next))
    }
}

fn listed(
    entry: &Element,
    name: &str,
    query: &ListQuery,
) -> Result<Listed, Box<dyn std::error::Error>> {
    let path = query.container.blob(name)?;
    check_name(name)?;
    let snapshot = match entry.text_of("Snapshot") {
        "" => None,
        time => Some(time.parse()?),
    };
    let metadata = entry.child("Metadata");
    // A listing does not show metadata that is under a key of the customer's, or of a scope.
    if metadata.is_some_and(|metadata| metadata.has_flag("Encrypted")) {
        return match snapshot {
            None => Ok(Listed::Path(path)),
            Some(_) => Err("the metadata of its snapshot is encrypted".into()),
        };
    }

    let length = property(entry, "Content-Length").parse()?;
    let mut blob =
        BlobInfo::new(path, BlobKind::Block, length, version_of(entry), Attributes::default());
    blob.snapshot = snapshot;
    blob.has_unread_tags = tags::are_any(property(entry, "TagCount"));
    set_type(&mut blob, property(entry, "BlobType"), property(entry, "x-ms-blob-sequence-number"));
    for &name in Property::ALL {
        // As in a reply's headers, a value that no manifest can hold is left out.
        let _ = blob.attributes.properties.set(name, property(entry, name.as_str()));
    }
    let mut pairs: Vec<_> = metadata.iter().flat_map(|metadata| &metadata.children).collect();
    pairs.sort_by_key(|pair| &pair.name);
    let pairs = pairs.into_iter().map(|pair| (pair.name.as_str(), pair.text.clone()));
    set_metadata(&mut blob, pairs, Some(property(entry, "AccessTier")))?;
    Ok(Listed::Blob(Box::new(blob)))
}

/// A name that XML could not hold comes percent-encoded.
fn name_of(entry: &Element) -> String {
    let name = entry.text_of("Name");
    if entry.child("Name").is_some_and(|name| name.has_flag("Encoded")) {
        percent_encoding::percent_decode_str(name).decode_utf8_lossy().into_owned()
    } else {
        name.to_owned()
    }
}

fn property<'a>(entry: &'a Element, name: &str) -> &'a str {
    entry.child("Properties").map_or("", |properties| properties.text_of(name).trim())
}

fn version_of(entry: &Element) -> Version {
    let modified = httpdate::parse_http_date(property(entry, "Last-Modified"));
    Version::new(ETag::new(property(entry, "Etag")), modified.unwrap_or(UNIX_EPOCH))
}
