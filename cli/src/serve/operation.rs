//! Which operation a request is, and whether it is allowed.

use axum::http::Method;
use transfer_engine::backend::Conditions;

use super::address::Address;
use super::call::Call;
use super::error::{ApiError, Result};
use super::grant::{Grant, Needs};
use super::query::Query;

pub(super) const COPY_SOURCE: &str = "x-ms-copy-source";
/// Headers and parameters that ask for more than is done here. Passing over one would report a
/// success that the client did not get.
const UNSUPPORTED_HEADERS: &[&str] = &[
    "x-ms-access-tier-if-",
    "x-ms-acl",
    "x-ms-blob-condition-",
    "x-ms-blob-if-",
    "x-ms-blob-public-access",
    "x-ms-copy-source-authorization",
    "x-ms-default-encryption-scope",
    "x-ms-deny-encryption-scope-override",
    "x-ms-encryption-",
    "x-ms-expiry-",
    "x-ms-group",
    "x-ms-if-",
    "x-ms-immutability-",
    "x-ms-immutable-",
    "x-ms-legal-hold",
    "x-ms-owner",
    "x-ms-permissions",
    "x-ms-previous-snapshot-url",
    "x-ms-range-get-content-crc64",
    "x-ms-rehydrate-priority",
    "x-ms-rename-source",
    "x-ms-seal-blob",
    "x-ms-source-encryption-",
    "x-ms-source-if-tags",
    "x-ms-structured-",
    "x-ms-tags",
];
const UNSUPPORTED_PARAMETERS: &[&str] =
    &["snapshot", "prevsnapshot", "versionid", "deletetype", "endbefore"];
/// Those of the Data Lake API.
const DATA_LAKE_PARAMETERS: &[&str] = &["resource", "action"];

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Operation {
    GetAccountInformation,
    Batch,
    ListContainers,
    CreateContainer,
    InspectContainer,
    DeleteContainer,
    ListBlobs,
    GetBlob,
    GetProperties,
    GetBlockList,
    GetPageRanges,
    PutBlob,
    PutBlobFromUrl,
    CopyBlob,
    PutBlock,
    PutBlockFromUrl,
    PutBlockList,
    PutPage,
    SetMetadata,
    SetProperties,
    LeaseBlob,
    DeleteBlob,
}

use Operation::*;

impl Operation {
    fn of(call: &Call<'_>, address: &Address) -> Result<Self> {
        // Clients send these to find out whether an account has folders, and take only 400 for a no.
        if DATA_LAKE_PARAMETERS.iter().any(|name| call.parameter(name).is_some()) {
            let message = "drivelift has no hierarchical namespace, and no Data Lake API";
            return Err(ApiError::new(400, "HierarchicalNamespaceNotEnabled", message));
        }
        let (restype, comp) = (call.parameter("restype"), call.parameter("comp"));
        let method = call.head.method.as_str();
        let has_source = call.head.headers.get(COPY_SOURCE).is_some_and(|url| !url.is_empty());
        let is_blob = address.blob.is_some();
        let is_container = !is_blob && !address.container.is_empty();
        let is_service = address.container.is_empty();
        Ok(match (method, restype, comp) {
            ("PUT", None, None) if is_blob && has_source => {
                if call.has_header("x-ms-blob-type") {
                    PutBlobFromUrl
                } else {
                    CopyBlob
                }
            }
            ("PUT", None, Some("block")) if is_blob && has_source => PutBlockFromUrl,
            _ if has_source => {
                return Err(ApiError::unsupported("a copy source in this operation"));
            }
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
            ("PUT", None, Some("properties")) if is_blob => SetProperties,
            ("PUT", None, Some("lease")) if is_blob => LeaseBlob,
            ("DELETE", None, None) if is_blob => DeleteBlob,
            ("PUT", Some("container"), None) if is_container => CreateContainer,
            ("GET" | "HEAD", Some("container"), None) if is_container => InspectContainer,
            ("DELETE", Some("container"), None) if is_container => DeleteContainer,
            ("GET", Some("container"), Some("list")) if is_container => ListBlobs,
            ("POST", Some("container"), Some("batch")) if !is_blob => Batch,
            ("POST", None, Some("batch")) if is_service => Batch,
            ("GET", None, Some("list")) if is_service => ListContainers,
            ("GET" | "HEAD", Some("account"), Some("properties")) => GetAccountInformation,
            _ => {
                let (restype, comp) = (restype.unwrap_or("none"), comp.unwrap_or("none"));
                return Err(ApiError::unsupported(format_args!(
                    "{method} here with restype {restype} and comp {comp}"
                )));
            }
        })
    }

    pub fn has_body(self) -> bool {
        matches!(self, PutBlob | PutBlock | PutBlockList | PutPage)
    }

    fn takes_conditions(self) -> bool {
        !matches!(
            self,
            GetAccountInformation
                | Batch
                | ListContainers
                | CreateContainer
                | InspectContainer
                | ListBlobs
                | PutBlock
                | PutBlockFromUrl
        )
    }

    fn needs(self) -> Needs {
        const ANY: &str = "abcdefghijklmnopqrstuvwxyz";
        let (of_service_sas, of_account_sas, resource_types) = match self {
            GetAccountInformation => (ANY, ANY, "sco"),
            // Each request in it is judged too.
            Batch => ("dw", "dw", "sco"),
            ListContainers => ("", "l", "s"),
            CreateContainer => ("", "cw", "c"),
            InspectContainer => ("rl", "r", "c"),
            DeleteContainer => ("", "d", "c"),
            ListBlobs => ("l", "l", "c"),
            GetBlob | GetProperties | GetBlockList | GetPageRanges => return Needs::on_blob("r"),
            PutBlob | PutBlobFromUrl | CopyBlob | PutBlockList => return Needs::on_blob("wc"),
            PutBlock | PutBlockFromUrl | PutPage | SetMetadata | SetProperties | LeaseBlob => {
                return Needs::on_blob("w");
            }
            DeleteBlob => return Needs::on_blob("d"),
        };
        Needs { of_service_sas, of_account_sas, resource_types }
    }
}

/// The request's operation, if that is supported and allowed.
pub(super) fn admit(call: &Call<'_>, address: &Address, grant: &Grant) -> Result<Operation> {
    let operation = Operation::of(call, address)?;
    if call.server.is_read_only && !matches!(call.head.method, Method::GET | Method::HEAD) {
        return Err(ApiError::new(
            403,
            "InsufficientAccountPermissions",
            "this server is read-only",
        ));
    }
    grant.require(operation.needs())?;
    refuse_extras(call)?;
    if !operation.takes_conditions() && call.conditions_in("")? != Conditions::default() {
        let message = "this operation takes no conditions";
        return Err(ApiError::new(400, "ConditionHeadersNotSupported", message));
    }
    Ok(operation)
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
    // Every blob here is as good as one in the hot tier.
    if call.header("x-ms-access-tier").is_some_and(|tier| !tier.eq_ignore_ascii_case("hot")) {
        return Err(ApiError::unsupported("access tiers"));
    }
    refuse_extra_parameters(&call.query)
}

pub(super) fn refuse_extra_parameters(query: &Query) -> Result<()> {
    match UNSUPPORTED_PARAMETERS.iter().find(|name| !query.text(name).is_empty()) {
        Some(name) => Err(ApiError::unsupported(format_args!("the parameter {name}"))),
        None => Ok(()),
    }
}
