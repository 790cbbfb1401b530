//! List Blobs, and what List Containers shares with it.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use futures::{StreamExt, TryStreamExt, stream};
use manifest_core::{BlobKind, Property};
use manifest_io::mtime::http_date;
use transfer_engine::backend::{BlobInfo, COPY_METADATA, ErrorKind, ListQuery, Listed, Page};

use super::address::Address;
use super::call::{Call, DEFAULT_CONTENT_TYPE};
use super::error::{ApiError, Result};
use super::read::{own_metadata, type_name};
use super::reply::{Reply, Xml};

const MAX_RESULTS: usize = 5000;
const LOOKS_AT_ONCE: usize = 32;
/// Of most of these there are none here, so a listing without them is complete.
const BLOB_INCLUDES: &[&str] = &[
    "copy",
    "deleted",
    "deletedwithversions",
    "immutabilitypolicy",
    "legalhold",
    "metadata",
    "permissions",
    "snapshots",
    "tags",
    "uncommittedblobs",
    "versions",
];

pub(super) async fn list_blobs(call: &Call<'_>, address: &Address) -> Result<Reply> {
    check_includes(call, BLOB_INCLUDES)?;
    if includes(call, "uncommittedblobs") {
        return Err(ApiError::unsupported("listing uncommitted blobs"));
    }
    let query = query_of(call, address)?;
    let page = first_page_with_entries(call, query.clone()).await?;
    let looks = stream::iter(page.entries).map(|entry| look_up(call, entry));
    let entries: Vec<_> = looks.buffered(LOOKS_AT_ONCE).try_collect().await?;

    let mut xml = enumeration(
        call,
        &[("ServiceEndpoint", &address.endpoint), ("ContainerName", &address.container)],
    );
    xml.optional("Delimiter", query.delimiter).start("Blobs");
    for entry in entries {
        match entry {
            Some(Listed::Prefix(prefix)) => _ = xml.start("BlobPrefix").leaf("Name", prefix).end(),
            Some(Listed::Blob(blob)) => {
                describe(call, &mut xml, &blob);
                if includes(call, "metadata") {
                    xml.start("Metadata");
                    for (name, value) in own_metadata(&blob) {
                        xml.leaf(name, value);
                    }
                    xml.end();
                }
                xml.end();
            }
            _ => {}
        }
    }
    xml.end().leaf("NextMarker", BASE64_URL_SAFE_NO_PAD.encode(page.next.unwrap_or_default()));
    Ok(Reply::ok().xml(xml))
}

fn includes(call: &Call<'_>, what: &str) -> bool {
    call.query.text("include").split(',').any(|one| one.eq_ignore_ascii_case(what))
}

pub(super) fn check_includes(call: &Call<'_>, known: &[&str]) -> Result<()> {
    let is_known =
        |one: &str| one.is_empty() || known.iter().any(|it| it.eq_ignore_ascii_case(one));
    if call.query.text("include").split(',').all(is_known) {
        Ok(())
    } else {
        Err(ApiError::bad_parameter("include"))
    }
}

fn query_of(call: &Call<'_>, address: &Address) -> Result<ListQuery> {
    let given = |name| call.parameter(name).filter(|value| !value.is_empty());
    let mut query = ListQuery::new(address.container()?, call.query.text("prefix"));
    query.limit = limit(call)?;
    query.delimiter = given("delimiter").map(str::to_owned);
    query.start = given("startfrom").map(str::to_owned);
    if let Some(marker) = given("marker") {
        let bytes = BASE64_URL_SAFE_NO_PAD.decode(marker).ok();
        let marker = bytes.and_then(|bytes| String::from_utf8(bytes).ok());
        query.marker = Some(marker.ok_or_else(|| ApiError::bad_parameter("marker"))?);
    }
    Ok(query)
}

/// To a store, the query's start is only a hint.
async fn first_page_with_entries(call: &Call<'_>, mut query: ListQuery) -> Result<Page> {
    let start = query.start.clone().unwrap_or_default();
    let is_wanted = |entry: &Listed| match entry {
        Listed::Prefix(prefix) => *prefix >= start || start.starts_with(prefix),
        _ => *entry.name() >= *start,
    };
    loop {
        let mut page = call.server.store.list(&query).await?;
        page.entries.retain(is_wanted);
        if !page.entries.is_empty() || page.next.is_none() {
            return Ok(page);
        }
        query.marker = page.next;
    }
}

/// The entry with all that there is to say of its blob, unless that is gone or can be none.
async fn look_up(call: &Call<'_>, entry: Listed) -> Result<Option<Listed>> {
    let Listed::Path(path) = entry else { return Ok(Some(entry)) };
    match call.server.store.stat(&path).await {
        Err(error) if error.kind() == ErrorKind::Refused => Ok(None),
        found => Ok(found?.map(|blob| Listed::Blob(Box::new(blob)))),
    }
}

/// Starts a blob's element, and leaves it open.
fn describe(call: &Call<'_>, xml: &mut Xml, blob: &BlobInfo) {
    let lease = call.server.leases.lock().state_of(&blob.path);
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
        .leaf("LeaseStatus", lease.status())
        .leaf("LeaseState", lease)
        .optional("LeaseDuration", lease.duration());
    if let Some(id) = blob.attributes.metadata.get(COPY_METADATA).filter(|_| includes(call, "copy"))
    {
        xml.leaf("CopyId", id).leaf("CopyStatus", "success");
        xml.leaf("CopyProgress", format_args!("{0}/{0}", blob.length))
            .leaf("CopyCompletionTime", &modified);
    }
    xml.leaf("ServerEncrypted", false).end();
}

pub(super) fn enumeration(call: &Call<'_>, attributes: &[(&str, &str)]) -> Xml {
    let mut xml = Xml::new("EnumerationResults", attributes);
    for name in ["Prefix", "Marker", "MaxResults"] {
        xml.optional(name, call.parameter(&name.to_ascii_lowercase()));
    }
    xml
}

pub(super) fn limit(call: &Call<'_>) -> Result<usize> {
    match call.parsed_parameter::<i64>("maxresults")? {
        None => Ok(MAX_RESULTS),
        Some(count @ 1..) => Ok(count.min(MAX_RESULTS as i64) as usize),
        Some(_) => {
            let error = ApiError::new(
                400,
                "OutOfRangeQueryParameterValue",
                "maxresults must be at least 1",
            );
            Err(error.with("QueryParameterName", "maxresults"))
        }
    }
}
