//! Which operation a request is, and whether it is allowed.

use std::num::NonZeroU32;
use std::time::Duration;

use axum::http::Method;
use tokio::time::Instant;

use super::address::Address;
use super::auth::{Grant, authenticate};
use super::call::Call;
use super::error::{ApiError, Result};
use super::reply::Reply;
use super::{blocks, containers, pages, read, write};

/// Headers and parameters that ask for more than is done here. Passing over one would report a
/// success that the client did not get.
const UNSUPPORTED_HEADERS: &[&str] = &[
    "x-ms-blob-public-access",
    "x-ms-copy-source",
    "x-ms-default-encryption-scope",
    "x-ms-encryption-",
    "x-ms-expiry-",
    "x-ms-if-",
    "x-ms-immutability-",
    "x-ms-legal-hold",
    "x-ms-range-get-content-crc64",
    "x-ms-rename-source",
    "x-ms-structured-",
    "x-ms-tags",
];
const UNSUPPORTED_PARAMETERS: &[&str] = &[
    "snapshot",
    "prevsnapshot",
    "versionid",
    "deletetype",
    "resource",
    "action",
    "startfrom",
    "endbefore",
];

#[derive(Clone, Copy, PartialEq)]
enum Operation {
    ListContainers,
    CreateContainer,
    InspectContainer,
    ListBlobs,
    GetBlob,
    GetProperties,
    GetBlockList,
    GetPageRanges,
    PutBlob,
    PutBlock,
    PutBlockList,
    PutPage,
    SetMetadata,
    DeleteBlob,
}

use Operation::*;

impl Operation {
    fn of(call: &Call<'_>, address: &Address) -> Result<Self> {
        let (restype, comp) = (call.parameter("restype"), call.parameter("comp"));
        let (is_blob, is_container) = (address.blob.is_some(), !address.container.is_empty());
        Ok(match (call.head.method.as_str(), restype, comp) {
            ("GET", None, None) if is_blob => GetBlob,
            ("HEAD", None, None) | ("GET" | "HEAD", None, Some("metadata")) if is_blob => {
                GetProperties
            }
            ("GET", None, Some("blocklist")) if is_blob => GetBlockList,
            ("GET", None, Some("pagelist")) if is_blob => GetPageRanges,
            ("PUT", None, None) if is_blob => PutBlob,
            ("PUT", None, Some("block")) if is_blob => PutBlock,
            ("PUT", None, Some("blocklist")) if is_blob => PutBlockList,
            ("PUT", None, Some("page")) if is_blob => PutPage,
            ("PUT", None, Some("metadata")) if is_blob => SetMetadata,
            ("DELETE", None, None) if is_blob => DeleteBlob,
            ("PUT", Some("container"), None) if is_container && !is_blob => CreateContainer,
            ("GET" | "HEAD", Some("container"), None) if is_container && !is_blob => {
                InspectContainer
            }
            ("GET", Some("container"), Some("list")) if is_container && !is_blob => ListBlobs,
            ("GET", None, Some("list")) if !is_container => ListContainers,
            (method, ..) => {
                let (restype, comp) = (restype.unwrap_or("none"), comp.unwrap_or("none"));
                return Err(ApiError::unsupported(format_args!(
                    "{method} here with restype {restype} and comp {comp}"
                )));
            }
        })
    }

    /// The SAS permissions of which one is needed.
    fn permissions(self) -> &'static str {
        match self {
            ListContainers | CreateContainer => "",
            InspectContainer => "rl",
            ListBlobs => "l",
            GetBlob | GetProperties | GetBlockList | GetPageRanges => "r",
            PutBlob | PutBlockList => "wc",
            PutBlock | PutPage | SetMetadata => "w",
            DeleteBlob => "d",
        }
    }
}

pub(super) async fn perform(call: &mut Call<'_>) -> Result<Reply> {
    let address = Address::of(call)?;
    let grant = authenticate(call, &address)?;
    let operation = Operation::of(call, &address)?;
    if call.server.is_read_only && !matches!(call.head.method, Method::GET | Method::HEAD) {
        return Err(ApiError::new(
            403,
            "InsufficientAccountPermissions",
            "this server is read-only",
        ));
    }
    if !grant.has_any(operation.permissions()) {
        return Err(ApiError::new(
            403,
            "AuthorizationPermissionMismatch",
            "the SAS does not permit this operation",
        ));
    }
    refuse_extras(call)?;
    call.must_create = matches!(operation, PutBlob | PutBlockList) && !grant.has_any("w");
    let seconds = call.parsed_parameter::<NonZeroU32>("timeout")?;
    call.deadline =
        seconds.map(|seconds| Instant::now() + Duration::from_secs(seconds.get().into()));

    match operation {
        ListContainers => containers::list(call, &address).await,
        CreateContainer => containers::create(call, address.container()?).await,
        InspectContainer => containers::inspect(call, address.container()?).await,
        ListBlobs => containers::list_blobs(call, &address).await,
        GetBlob => read::get_blob(call, address.path()?)
            .await
            .map(|reply| with_overrides(call, &grant, reply)),
        GetProperties => read::get_properties(call, address.path()?)
            .await
            .map(|reply| with_overrides(call, &grant, reply)),
        GetBlockList => blocks::get_list(call, address.path()?).await,
        GetPageRanges => pages::get_ranges(call, address.path()?).await,
        PutBlob => write::put_blob(call, address.path()?).await,
        PutBlock => blocks::put(call, address.path()?).await,
        PutBlockList => blocks::put_list(call, address.path()?).await,
        PutPage => pages::put(call, address.path()?).await,
        SetMetadata => write::set_metadata(call, address.path()?).await,
        DeleteBlob => write::delete(call, address.path()?).await,
    }
}

fn refuse_extras(call: &Call<'_>) -> Result<()> {
    let mut headers = call
        .head
        .headers
        .iter()
        .filter(|(_, value)| !value.is_empty())
        .map(|(name, _)| name.as_str());
    if let Some(name) =
        headers.find(|name| UNSUPPORTED_HEADERS.iter().any(|start| name.starts_with(start)))
    {
        return Err(ApiError::unsupported(format_args!("the header {name}")));
    }
    match UNSUPPORTED_PARAMETERS
        .iter()
        .find(|name| call.parameter(name).is_some_and(|value| !value.is_empty()))
    {
        Some(name) => Err(ApiError::unsupported(format_args!("the parameter {name}"))),
        None => Ok(()),
    }
}

fn with_overrides(call: &Call<'_>, grant: &Grant, reply: Reply) -> Reply {
    let overrides = super::sas::OVERRIDES.iter().filter(|_| matches!(grant, Grant::Sas(_)));
    overrides.fold(reply, |reply, (parameter, header)| {
        reply.optional(header, call.parameter(parameter).filter(|value| !value.is_empty()))
    })
}
