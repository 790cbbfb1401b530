//! Who is asking, and Shared Key.

use std::time::{Duration, SystemTime};

use backend_object_store::azure_wire::{HeaderOrder, string_to_sign};

use super::address::Address;
use super::call::Call;
use super::error::{ApiError, Result};
use super::sas;

/// How far a client's clock may be from ours.
pub(super) const CLOCK_SKEW: Duration = Duration::from_secs(15 * 60);

/// What a request may do to the resource that it names.
pub(super) enum Grant {
    Owner,
    /// The permission letters of a SAS for that very container or blob.
    ServiceSas(String),
    /// The letters of a SAS for the whole account.
    AccountSas {
        permissions: String,
        resource_types: String,
    },
}

/// What a SAS must allow. Each is a set of letters, of which one is enough.
#[derive(Clone, Copy)]
pub(super) struct Needs {
    pub of_service_sas: &'static str,
    pub of_account_sas: &'static str,
    /// Of an account SAS: `s` for the service, `c` for a container, `o` for a blob.
    pub resource_types: &'static str,
}

impl Needs {
    pub fn on_blob(permissions: &'static str) -> Self {
        Self { of_service_sas: permissions, of_account_sas: permissions, resource_types: "o" }
    }
}

impl Grant {
    pub fn require(&self, needs: Needs) -> Result<()> {
        let shares =
            |given: &str, wanted: &str| wanted.chars().any(|letter| given.contains(letter));
        let is_permitted = match self {
            Self::Owner => true,
            Self::ServiceSas(permissions) => shares(permissions, needs.of_service_sas),
            Self::AccountSas { resource_types, .. }
                if !shares(resource_types, needs.resource_types) =>
            {
                let message = "the SAS is not for this type of resource";
                return Err(ApiError::new(403, "AuthorizationResourceTypeMismatch", message));
            }
            Self::AccountSas { permissions, .. } => shares(permissions, needs.of_account_sas),
        };
        if !is_permitted {
            let message = "the SAS does not permit this operation";
            return Err(ApiError::new(403, "AuthorizationPermissionMismatch", message));
        }
        Ok(())
    }
}

pub(super) fn authenticate(call: &Call<'_>, address: &Address) -> Result<Grant> {
    match call.header("x-ms-version") {
        Some(version) if !is_version(version) => Err(ApiError::bad_header("x-ms-version")),
        None if call.has_header("authorization") => Err(ApiError::missing_header("x-ms-version")),
        _ => own_grant(call, address)?.ok_or_else(|| {
            let message = "the request has neither a Shared Key signature nor a SAS";
            ApiError::new(403, "NoAuthenticationInformation", message)
        }),
    }
}

/// What the request's signature or SAS allows, if it has one.
pub(super) fn own_grant(call: &Call<'_>, address: &Address) -> Result<Option<Grant>> {
    match call.header("authorization") {
        Some(authorization) => shared_key(call, authorization).map(|()| Some(Grant::Owner)),
        None if call.query.has_sas() => sas::check(call, &call.query, address).map(Some),
        None => Ok(None),
    }
}

/// Whether the text has the form of a service version, `2023-11-03`.
pub(super) fn is_version(text: &str) -> bool {
    text.len() == 10
        && (0..)
            .zip(text.bytes())
            .all(|(at, byte)| if at == 4 || at == 7 { byte == b'-' } else { byte.is_ascii_digit() })
}

fn shared_key(call: &Call<'_>, authorization: &str) -> Result<()> {
    let (server, head) = (call.server, call.head);
    let credentials =
        authorization.strip_prefix("SharedKey ").and_then(|rest| rest.split_once(':'));
    let (account, signature) = credentials
        .ok_or_else(|| ApiError::unauthenticated("only SharedKey and SAS are accepted"))?;
    let verifies = |order| {
        server.key.verifies(
            &string_to_sign(account, &head.method, &head.uri, &head.headers, order),
            signature,
        )
    };
    if account != server.account
        || !(verifies(HeaderOrder::Service) || verifies(HeaderOrder::Bytewise))
    {
        return Err(ApiError::unauthenticated("the signature does not match"));
    }
    let date = call
        .header("x-ms-date")
        .or(call.header("date"))
        .and_then(|date| httpdate::parse_http_date(date).ok());
    let date = date
        .ok_or_else(|| ApiError::unauthenticated("the request has no valid x-ms-date or Date"))?;
    let skew = SystemTime::now().duration_since(date).unwrap_or_else(|ahead| ahead.duration());
    if skew > CLOCK_SKEW {
        return Err(ApiError::unauthenticated(
            "the request's date is over 15 minutes from the server's",
        ));
    }
    Ok(())
}
