//! Who is asking, and Shared Key.

use std::time::SystemTime;

use backend_object_store::azure_wire::{HeaderOrder, string_to_sign};

use super::address::Address;
use super::call::Call;
use super::error::{ApiError, Result};
use super::grant::{CLOCK_SKEW, Grant};
use super::headers::is_version;
use super::sas;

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
