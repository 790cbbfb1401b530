//! ListBuckets and ListObjectsV2.

use futures::{StreamExt, TryStreamExt, stream};
use http::Method;
use transfer_engine::backend::*;

use super::address::Root;
use super::client::Client;
use super::conditions::PROBE;
use crate::sorted_listings::folder_of;
use crate::transport::{Element, Request, check_name, malformed};

const LOOKS_AT_ONCE: usize = 16;
const KEYS_PER_LOOK: usize = 100;

/// A listed key, without the start that all have in common.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    name: String,
    /// Whether it stands for all the keys that start with it.
    is_prefix: bool,
    length: Option<u64>,
}

impl Client {
    pub async fn containers(&self) -> Result<Vec<ContainerEntry>> {
        let (mut all, mut marker) = (Vec::new(), None);
        loop {
            let (keys, next) = match &self.root {
                Root::Container { name, .. } => {
                    return Ok(vec![ContainerEntry::Container(name.clone(), None)]);
                }
                Root::Buckets => self.buckets(marker).await?,
                Root::Prefix { bucket, prefix } => {
                    let request = listing(bucket, prefix, 1000, marker).query("delimiter", "/");
                    let (keys, next) = self.keys(request, prefix).await?;
                    (self.without_empty_folders(bucket, prefix, keys).await?, next)
                }
            };
            all.extend(keys);
            marker = next;
            if marker.is_none() {
                break;
            }
        }
        all.sort_by(|a, b| a.name.trim_end_matches('/').cmp(b.name.trim_end_matches('/')));
        Ok(all.into_iter().map(|key| self.container_entry(key)).collect())
    }

    fn container_entry(&self, key: Key) -> ContainerEntry {
        let (name, why) = match ContainerEntry::new(key.name.trim_end_matches('/'), None) {
            _ if !key.is_prefix => (key.name, "it lies outside any container".to_owned()),
            ContainerEntry::Unusable { name, reason } => (name, reason),
            container => return container,
        };
        let reason = match self.root {
            Root::Buckets => format!("{why}; s3://{name} with --container NAME takes this bucket"),
            _ => format!(
                "{why}; a container is a key's next segment, unless --container NAME makes all of \
                 the store one"
            ),
        };
        ContainerEntry::Unusable { name, reason }
    }

    pub async fn list(&self, query: &ListQuery) -> Result<Page> {
        let (bucket, start) = self.root.locate(query.container.as_str(), "")?;
        if !self.provider().lists_in_order {
            let all = self.all_names(bucket, &start, folder_of(query));
            return self.learnt.listings.page(query, all, |name| listed(query, name, None)).await;
        }
        let mut asked = query.prefix.as_str();
        if query.marker.is_some() && self.provider().is_file_tree {
            // If a prefix ends within a segment, SeaweedFS ends the listing with the first folder
            // that a page broke off in. So the rest is taken from a listing of the parent.
            asked = folder_of(query);
        }
        let prefix = format!("{start}{asked}");
        let request = listing(bucket, &prefix, query.limit, query.marker.clone())
            .optional_query("delimiter", query.delimiter.as_ref())
            .optional_query(
                "start-after",
                self.start_after(query).map(|name| format!("{start}{name}")),
            );
        let (mut keys, mut next) = self.keys(request, &start).await?;
        let is_wanted = |key: &Key| key.name.starts_with(&query.prefix);
        if asked != query.prefix && !keys.iter().all(is_wanted) {
            keys.retain(is_wanted);
            next = None;
        }
        let keys = self.without_empty_folders(bucket, &start, keys).await?;
        let entry = |Key { name, is_prefix, length }| {
            if is_prefix { Listed::Prefix(name) } else { listed(query, name, length) }
        };
        Ok(Page { entries: keys.into_iter().map(entry).collect(), next })
    }

    async fn all_names(&self, bucket: &str, start: &str, folder: &str) -> Result<Vec<String>> {
        let (prefix, mut names, mut marker) = (format!("{start}{folder}"), Vec::new(), None);
        loop {
            let (keys, next) = self.keys(listing(bucket, &prefix, 1000, marker), start).await?;
            names.extend(keys.into_iter().map(|key| key.name));
            if next.is_none() {
                return Ok(names);
            }
            marker = next;
        }
    }

    /// SeaweedFS goes on listing a folder for some minutes after its last object is deleted.
    async fn without_empty_folders(
        &self,
        bucket: &str,
        start: &str,
        keys: Vec<Key>,
    ) -> Result<Vec<Key>> {
        if !self.provider().is_file_tree {
            return Ok(keys);
        }
        let looks = stream::iter(keys).map(|key| async move {
            let is_empty =
                key.is_prefix && !self.has_object(bucket, format!("{start}{}", key.name)).await?;
            Ok(if is_empty { None } else { Some(key) })
        });
        looks
            .buffered(LOOKS_AT_ONCE)
            .try_filter_map(|key| std::future::ready(Ok(key)))
            .try_collect()
            .await
    }

    /// Goes folder by folder, since empty ones can make SeaweedFS end a flat listing too soon.
    async fn has_object(&self, bucket: &str, prefix: String) -> Result<bool> {
        let mut pages = vec![(prefix, None)];
        while let Some((prefix, marker)) = pages.pop() {
            let request = listing(bucket, &prefix, KEYS_PER_LOOK, marker).query("delimiter", "/");
            let (keys, next) = self.keys(request, "").await?;
            if keys.iter().any(|key| !key.is_prefix) {
                return Ok(true);
            }
            if next.is_some() {
                pages.push((prefix.clone(), next));
            }
            let folders = keys.into_iter().filter(|key| key.name.len() > prefix.len());
            pages.extend(folders.map(|folder| (folder.name, None)));
        }
        Ok(false)
    }

    /// A name that comes shortly before the query's start, since S3 lists only what is after it.
    fn start_after(&self, query: &ListQuery) -> Option<String> {
        let mut name = query.start.clone().filter(|_| query.marker.is_none())?;
        if self.provider().is_file_tree {
            // SeaweedFS lists `a/b` before `a-b`, so only the start of a first segment is safe.
            if !query.prefix.is_empty() {
                return None;
            }
            let end = name.char_indices().skip(1).find(|&(_, c)| c <= '/');
            name.truncate(end.map_or(name.len(), |(at, _)| at));
        }
        let last = name.pop()?;
        if let Ok(byte @ b'1'..=b'~') = u8::try_from(last) {
            name.push(char::from(byte - 1));
        }
        if name > query.prefix { Some(name) } else { None }
    }

    async fn buckets(&self, marker: Option<String>) -> Result<(Vec<Key>, Option<String>)> {
        let request =
            Request::new(Method::GET, "", None).optional_query("continuation-token", marker);
        let page = Element::parse(&self.send(request).await?.body)?;
        let buckets = page.child("Buckets").ok_or_else(|| malformed("it is no listing"))?;
        let key = |bucket: &Element| Key {
            name: bucket.text_of("Name").into(),
            is_prefix: true,
            length: None,
        };
        Ok((buckets.children.iter().map(key).collect(), token(&page, "ContinuationToken")))
    }

    /// A page of keys without their `start`, and the marker of the next page.
    async fn keys(&self, request: Request, start: &str) -> Result<(Vec<Key>, Option<String>)> {
        let page = Element::parse(&self.send(request).await?.body)?;
        let next = match (page.text_of("IsTruncated").trim(), token(&page, "NextContinuationToken"))
        {
            ("false", _) => None,
            ("true", Some(next)) => Some(next),
            _ => return Err(malformed("the listing does not say where it goes on")),
        };
        let is_encoded = page.text_of("EncodingType") == "url";
        let mut keys = Vec::new();
        for entry in &page.children {
            let (mut key, is_prefix) = match entry.name.as_str() {
                "Contents" => (entry.text_of("Key").to_owned(), false),
                "CommonPrefixes" => (entry.text_of("Prefix").to_owned(), true),
                _ => continue,
            };
            if is_encoded {
                let spaced = key.replace('+', " ");
                key = percent_encoding::percent_decode_str(&spaced).decode_utf8_lossy().into();
            }
            let length = entry.text_of("Size").trim().parse().ok();
            match key.strip_prefix(start) {
                // A key that ends at the start is a console's marker for that folder.
                Some("" | PROBE) => {}
                Some(name) => keys.push(Key { name: name.to_owned(), is_prefix, length }),
                // A key outside the start was not asked for, or was misread. With this name it is reported.
                None => keys.push(Key { name: format!("../{key}"), is_prefix: false, length }),
            }
        }
        keys.sort();
        Ok((keys, next))
    }
}

fn listed(query: &ListQuery, name: String, length: Option<u64>) -> Listed {
    let reason = match (query.container.blob(&name), check_name(&name)) {
        (Ok(path), Ok(())) => match length {
            Some(length) if query.lengths => return Listed::Sized(path, length),
            _ => return Listed::Path(path),
        },
        (Err(invalid), _) => invalid.to_string(),
        (_, Err(error)) => error.to_string(),
    };
    Listed::Unusable { name, reason }
}

fn listing(bucket: &str, prefix: &str, limit: usize, marker: Option<String>) -> Request {
    Request::new(Method::GET, bucket, None)
        .query("list-type", 2)
        .query("encoding-type", "url")
        .query("max-keys", limit.clamp(1, 1000))
        .query("prefix", prefix)
        .optional_query("continuation-token", marker)
}

fn token(page: &Element, name: &str) -> Option<String> {
    match page.text_of(name).trim() {
        "" => None,
        token => Some(token.to_owned()),
    }
}
