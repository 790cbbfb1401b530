//! Creating, inspecting and listing containers, and List Blobs.

use std::num::NonZeroUsize;

use axum::http::StatusCode;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use manifest_core::{BlobKind, ContainerName, Property};
use transfer_engine::backend::{BlobInfo, ContainerEntry, ErrorKind, ListQuery, Listed, Version};
use transfer_engine::mtime::http_date;

use super::address::Address;
use super::call::{Call, DEFAULT_CONTENT_TYPE};
use super::error::{ApiError, Result};
use super::read::type_name;
use super::reply::{Reply, Xml};

const MAX_RESULTS: usize = 5000;

pub(super) async fn create(call: &Call<'_>, name: ContainerName) -> Result<Reply> {
    if !call.metadata()?.is_empty() {
        return Err(ApiError::unsupported("metadata on containers"));
    }
    match call.server.store.create_container(&name).await {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            Err(ApiError::new(409, "ContainerAlreadyExists", error.to_string()))
        }
        created => {
            created?;
            Ok(Reply::new(StatusCode::CREATED).version(version_of(call, &name).await?.as_ref()))
        }
    }
}

pub(super) async fn inspect(call: &Call<'_>, name: ContainerName) -> Result<Reply> {
    let reply = Reply::ok().version(version_of(call, &name).await?.as_ref());
    Ok(reply.header("x-ms-lease-state", "available").header("x-ms-lease-status", "unlocked"))
}

async fn version_of(call: &Call<'_>, wanted: &ContainerName) -> Result<Option<Version>> {
    let found = all(call).await?.find(|(name, _)| name == wanted);
    found
        .map(|(_, version)| version)
        .ok_or_else(|| ApiError::new(404, "ContainerNotFound", "the container does not exist"))
}

async fn all(call: &Call<'_>) -> Result<impl Iterator<Item = (ContainerName, Option<Version>)>> {
    Ok(call.server.store.containers().await?.into_iter().filter_map(|entry| match entry {
        ContainerEntry::Container(name, version) => Some((name, version)),
        _ => None,
    }))
}

pub(super) async fn list(call: &Call<'_>, address: &Address) -> Result<Reply> {
    let [prefix, marker] =
        ["prefix", "marker"].map(|name| call.parameter(name).unwrap_or_default());
    let mut containers = all(call)
        .await?
        .filter(|(name, _)| name.as_str().starts_with(prefix) && name.as_str() >= marker);
    let mut xml = enumeration(call, &[("ServiceEndpoint", &address.endpoint)]);
    xml.start("Containers");
    for (name, version) in containers.by_ref().take(limit(call)?) {
        xml.start("Container").leaf("Name", name).start("Properties");
        xml.optional("Last-Modified", version.as_ref().map(|version| http_date(version.modified)));
        xml.optional("Etag", version.map(|version| version.etag)).end().end();
    }
    xml.end().leaf(
        "NextMarker",
        containers.next().map(|(name, _)| name.to_string()).unwrap_or_default(),
    );
    Ok(Reply::ok().xml(xml))
}

pub(super) async fn list_blobs(call: &Call<'_>, address: &Address) -> Result<Reply> {
    let includes = |what| {
        call.parameter("include")
            .is_some_and(|all| all.split(',').any(|one| one.eq_ignore_ascii_case(what)))
    };
    if includes("uncommittedblobs") {
        return Err(ApiError::unsupported("listing uncommitted blobs"));
    }
    let given = |name| call.parameter(name).filter(|value| !value.is_empty());
    let decode = |marker| {
        BASE64_URL_SAFE_NO_PAD.decode(marker).ok().and_then(|bytes| String::from_utf8(bytes).ok())
    };
    let mut query = ListQuery::new(address.container()?, given("prefix").unwrap_or_default());
    query.limit = limit(call)?;
    query.delimiter = given("delimiter").map(str::to_owned);
    query.marker = given("marker")
        .map(|marker| decode(marker).ok_or_else(|| ApiError::bad_parameter("marker")))
        .transpose()?;
    let page = call.server.store.list(&query).await?;

    let mut xml = enumeration(
        call,
        &[("ServiceEndpoint", &address.endpoint), ("ContainerName", &address.container)],
    );
    xml.optional("Delimiter", query.delimiter).start("Blobs");
    for entry in page.entries {
        let blob = match entry {
            Listed::Blob(blob) => Some(*blob),
            Listed::Path(path) => call.server.store.stat(&path).await?,
            Listed::Prefix(prefix) => {
                xml.start("BlobPrefix").leaf("Name", prefix).end();
                None
            }
            _ => None,
        };
        if let Some(blob) = blob {
            describe(&mut xml, &blob);
            if includes("metadata") {
                blob.attributes
                    .metadata
                    .iter()
                    .fold(xml.start("Metadata"), |xml, (name, value)| xml.leaf(name, value))
                    .end();
            }
            xml.end();
        }
    }
    xml.end().leaf("NextMarker", BASE64_URL_SAFE_NO_PAD.encode(page.next.unwrap_or_default()));
    Ok(Reply::ok().xml(xml))
}

/// Starts a blob's element, and leaves it open.
fn describe(xml: &mut Xml, blob: &BlobInfo) {
    let (modified, properties) = (http_date(blob.version.modified), &blob.attributes.properties);
    xml.start("Blob").leaf("Name", blob.path.name()).start("Properties");
    xml.leaf("Creation-Time", &modified)
        .leaf("Last-Modified", &modified)
        .leaf("Etag", blob.version.etag.as_str());
    xml.leaf("Content-Length", blob.length);
    for &property in Property::ALL {
        let default = (property == Property::ContentType).then_some(DEFAULT_CONTENT_TYPE);
        xml.optional(property.as_str(), properties.get(property).or(default));
    }
    xml.optional("x-ms-blob-sequence-number", (blob.kind == BlobKind::Page).then_some(0));
    xml.leaf("BlobType", type_name(blob.kind))
        .leaf("LeaseStatus", "unlocked")
        .leaf("LeaseState", "available")
        .end();
}

fn enumeration(call: &Call<'_>, attributes: &[(&str, &str)]) -> Xml {
    let mut xml = Xml::new("EnumerationResults", attributes);
    for name in ["Prefix", "Marker", "MaxResults"] {
        xml.optional(name, call.parameter(&name.to_ascii_lowercase()));
    }
    xml
}

fn limit(call: &Call<'_>) -> Result<usize> {
    Ok(call.parsed_parameter("maxresults")?.map_or(MAX_RESULTS, NonZeroUsize::get).min(MAX_RESULTS))
}
