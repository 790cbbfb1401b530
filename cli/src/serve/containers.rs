//! The account, and creating, inspecting, deleting and listing its containers.

use std::time::UNIX_EPOCH;

use axum::http::StatusCode;
use manifest_core::ContainerName;
use manifest_io::mtime::http_date;
use transfer_engine::backend::{ContainerEntry, ETag, ErrorKind, Version};

use super::address::Address;
use super::call::Call;
use super::error::{ApiError, Result};
use super::listing::{check_includes, enumeration, limit};
use super::reply::Reply;

/// The plainest account that Azure has.
pub(super) fn describe_account() -> Reply {
    Reply::ok()
        .header("x-ms-sku-name", "Standard_LRS")
        .header("x-ms-account-kind", "StorageV2")
        .header("x-ms-is-hns-enabled", false)
}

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
            Ok(Reply::new(StatusCode::CREATED).version(Some(&version_of(call, &name).await?)))
        }
    }
}

pub(super) async fn inspect(call: &Call<'_>, name: ContainerName) -> Result<Reply> {
    let version = version_of(call, &name).await?;
    refuse_lease_id(call)?;
    Ok(Reply::ok()
        .version(Some(&version))
        .header("x-ms-lease-state", "available")
        .header("x-ms-lease-status", "unlocked")
        .header("x-ms-has-immutability-policy", false)
        .header("x-ms-has-legal-hold", false))
}

pub(super) async fn delete(call: &Call<'_>, name: ContainerName) -> Result<Reply> {
    call.conditions()?.check(Some(&version_of(call, &name).await?)).map_err(ApiError::of_change)?;
    refuse_lease_id(call)?;
    call.server.store.service()?.delete_container(&name).await?;
    call.server.leases.forget_container(&name);
    Ok(Reply::new(StatusCode::ACCEPTED))
}

fn refuse_lease_id(call: &Call<'_>) -> Result<()> {
    match call.lease_id() {
        Some(_) => Err(ApiError::new(
            412,
            "LeaseNotPresentWithContainerOperation",
            "the container has no lease",
        )),
        None => Ok(()),
    }
}

async fn version_of(call: &Call<'_>, wanted: &ContainerName) -> Result<Version> {
    match all(call).await?.into_iter().find(|(name, _)| name == wanted) {
        Some((_, version)) => Ok(version),
        None => Err(ApiError::new(404, "ContainerNotFound", "the container does not exist")),
    }
}

async fn all(call: &Call<'_>) -> Result<Vec<(ContainerName, Version)>> {
    let mut containers = Vec::new();
    for entry in call.server.store.containers().await? {
        if let ContainerEntry::Container(name, version) = entry {
            // Clients need a version, even where the store keeps none.
            containers.push((name, version.unwrap_or(Version::new(ETag::new("0x0"), UNIX_EPOCH))));
        }
    }
    Ok(containers)
}

pub(super) async fn list(call: &Call<'_>, address: &Address) -> Result<Reply> {
    check_includes(call, &["deleted", "metadata", "system"])?;
    let [prefix, marker] = ["prefix", "marker"].map(|name| call.query.text(name));
    let mut containers = (all(call).await?.into_iter())
        .filter(|(name, _)| name.as_str().starts_with(prefix) && name.as_str() >= marker);
    let mut xml = enumeration(call, &[("ServiceEndpoint", &address.endpoint)]);
    xml.start("Containers");
    for (name, version) in containers.by_ref().take(limit(call)?) {
        xml.start("Container").leaf("Name", name).start("Properties");
        xml.leaf("Last-Modified", http_date(version.modified)).leaf("Etag", version.etag);
        xml.leaf("LeaseStatus", "unlocked").leaf("LeaseState", "available");
        xml.leaf("HasImmutabilityPolicy", false).leaf("HasLegalHold", false).end().end();
    }
    xml.end().leaf(
        "NextMarker",
        containers.next().map(|(name, _)| name.to_string()).unwrap_or_default(),
    );
    Ok(Reply::ok().xml(xml))
}
