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
    /// The permission letters of a SAS.
    Sas(String),
}

impl Grant {
    /// Whether it has one of these permissions. The owner has even those that no letter gives.
    pub fn has_any(&self, letters: &str) -> bool {
        match self {
            Self::Owner => true,
            Self::Sas(given) => letters.chars().any(|letter| given.contains(letter)),
        }
    }
}

pub(super) fn authenticate(call: &Call<'_>, address: &Address) -> Result<Grant> {
    match call.header("x-ms-version") {
        Some(version) if !is_version(version) => return Err(ApiError::bad_header("x-ms-version")),
        None if call.has_header("authorization") => {
            return Err(ApiError::missing_header("x-ms-version"));
        }
        _ => {}
    }
    match call.header("authorization") {
        Some(authorization) => shared_key(call, authorization).map(|()| Grant::Owner),
        None if call.parameter("sig").is_some() => sas::check(call, address).map(Grant::Sas),
        None => Err(ApiError::new(
            403,
            "NoAuthenticationInformation",
            "the request has neither a Shared Key signature nor a SAS",
        )),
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
        .ok_or_else(|| ApiError::unauthenticated("only SharedKey and service SAS are accepted"))?;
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
