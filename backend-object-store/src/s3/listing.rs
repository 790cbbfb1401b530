//! ListBuckets and ListObjectsV2.

use http::Method;
use serde::Deserialize;
use transfer_engine::backend::*;

use super::client::{Client, Root};
use crate::transport::{Request, check_name, malformed};

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct AllBuckets {
    buckets: Buckets,
    continuation_token: Option<String>,
}

#[derive(Deserialize)]
struct Buckets {
    #[serde(rename = "Bucket", default)]
    all: Vec<Named>,
}

#[derive(Deserialize)]
struct Named {
    #[serde(rename = "Name", alias = "Key", alias = "Prefix")]
    name: String,
}

/// Stores order these elements as they like.
#[derive(Deserialize)]
struct Objects {
    #[serde(rename = "$value", default)]
    fields: Vec<Field>,
}

#[derive(Deserialize)]
enum Field {
    Contents(Named),
    CommonPrefixes(Named),
    IsTruncated(bool),
    NextContinuationToken(String),
    EncodingType(String),
    #[serde(other)]
    Other,
}

/// A page of keys, without their common start, each with whether it is a folded prefix.
struct Keys {
    all: Vec<(String, bool)>,
    next: Option<String>,
}

impl Client {
    pub async fn containers(&self) -> Result<Vec<ContainerEntry>> {
        let (mut all, mut marker) = (Vec::new(), None);
        loop {
            marker = match &self.root {
                Root::Buckets => {
                    let request = Request::new(Method::GET, "", None)
                        .optional_query("continuation-token", marker);
                    let page: AllBuckets = self.send(request).await?.xml()?;
                    all.extend(page.buckets.all.into_iter().map(|bucket| (bucket.name, true)));
                    page.continuation_token.filter(|token| !token.is_empty())
                }
                Root::Prefix { bucket, prefix } => {
                    let page = self.keys(bucket, prefix, "", Some("/"), 1000, marker).await?;
                    all.extend(page.all.into_iter().filter(|(name, _)| !name.is_empty()));
                    page.next
                }
            };
            if marker.is_none() {
                break;
            }
        }
        all.sort_by(|a, b| a.0.trim_end_matches('/').cmp(b.0.trim_end_matches('/')));
        let entry = |(name, is_folder): (String, bool)| match is_folder {
            true => ContainerEntry::new(name.trim_end_matches('/'), None),
            false => ContainerEntry::Unusable {
                name,
                reason: "it lies outside any container; a container is the key's next segment"
                    .into(),
            },
        };
        Ok(all.into_iter().map(entry).collect())
    }

    pub async fn list(&self, query: &ListQuery) -> Result<Page> {
        let (bucket, start) = self.locate(query.container.as_str(), "");
        let page = self
            .keys(
                bucket,
                &start,
                &query.prefix,
                query.delimiter.as_deref(),
                query.limit,
                query.marker.clone(),
            )
            .await?;
        let listed = |(name, is_prefix): (String, bool)| {
            let path = query.container.blob(&name).map_err(|invalid| invalid.to_string());
            match path.and_then(|path| {
                check_name(&name).map(|()| path).map_err(|error| error.to_string())
            }) {
                _ if is_prefix => Listed::Prefix(name),
                Ok(path) => Listed::Path(path),
                Err(reason) => Listed::Unusable { name, reason },
            }
        };
        // A key that ends at the container's slash is a console's marker for the container itself.
        let entries =
            page.all.into_iter().filter(|(name, _)| !name.is_empty()).map(listed).collect();
        Ok(Page { entries, next: page.next })
    }

    async fn keys(
        &self,
        bucket: &str,
        start: &str,
        prefix: &str,
        delimiter: Option<&str>,
        limit: usize,
        marker: Option<String>,
    ) -> Result<Keys> {
        let request = Request::new(Method::GET, bucket, None)
            .query("list-type", 2)
            .query("encoding-type", "url")
            .query("max-keys", limit.clamp(1, 1000))
            .query("prefix", format!("{start}{prefix}"))
            .optional_query("delimiter", delimiter)
            .optional_query("continuation-token", marker);
        let page: Objects = self.send(request).await?.xml()?;

        let (mut keys, mut is_truncated, mut is_encoded) =
            (Keys { all: Vec::new(), next: None }, None, false);
        for field in page.fields {
            match field {
                Field::Contents(key) => keys.all.push((key.name, false)),
                Field::CommonPrefixes(prefix) => keys.all.push((prefix.name, true)),
                Field::IsTruncated(value) => is_truncated = Some(value),
                Field::NextContinuationToken(token) => {
                    keys.next = Some(token).filter(|token| !token.is_empty())
                }
                Field::EncodingType(kind) => is_encoded = kind == "url",
                Field::Other => {}
            }
        }
        match is_truncated {
            Some(false) => keys.next = None,
            Some(true) if keys.next.is_some() => {}
            _ => return Err(malformed("the listing does not say where it goes on")),
        }
        for (key, _) in &mut keys.all {
            if is_encoded {
                *key = percent_encoding::percent_decode_str(&key.replace('+', " "))
                    .decode_utf8_lossy()
                    .into_owned();
            }
            *key = key
                .strip_prefix(start)
                .ok_or_else(|| malformed("it lists a key that was not asked for"))?
                .to_owned();
        }
        keys.all.sort();
        Ok(keys)
    }
}
