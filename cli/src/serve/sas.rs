//! Service and account shared access signatures, of version 2015-04-05 and later.

use std::net::IpAddr;
use std::time::SystemTime;

use manifest_io::mtime;

use super::address::Address;
use super::call::Call;
use super::error::{ApiError, Result};
use super::grant::{CLOCK_SKEW, Grant};
use super::headers::is_version;
use super::query::Query;
use super::server::Peer;

/// The parameters by which a service SAS sets headers of the reply, in the order that they are signed.
pub(super) const OVERRIDES: [(&str, &str); 5] = [
    ("rscc", "cache-control"),
    ("rscd", "content-disposition"),
    ("rsce", "content-encoding"),
    ("rscl", "content-language"),
    ("rsct", "content-type"),
];

/// Returns what the SAS in `query` allows, if it is genuine, current, and covers this very address.
pub(super) fn check(call: &Call<'_>, query: &Query, address: &Address) -> Result<Grant> {
    let field = |name| query.text(name);
    if ["si", "skoid", "ses"].iter().any(|name| !field(name).is_empty()) {
        return Err(ApiError::unauthenticated(
            "user delegation SAS, stored policies and encryption scopes are not supported",
        ));
    }
    if !is_version(field("sv")) || field("sv") < "2015-04-05" {
        return Err(ApiError::unauthenticated("the SAS must be of version 2015-04-05 or later"));
    }
    let (account, is_for_account) = (&call.server.account, !field("ss").is_empty());
    let signed = if is_for_account {
        signed_by_account_sas(account, query)
    } else {
        signed_by_service_sas(account, query, address)?
    };
    // A line break in one field could pass for the start of the next.
    if signed.iter().any(|part| part.contains('\n'))
        || !call.server.key.verifies(&signed.join("\n"), &field("sig").replace(' ', "+"))
    {
        return Err(ApiError::unauthenticated("the signature does not match"));
    }
    check_limits(call, query)?;

    let permissions = field("sp").to_owned();
    if !is_for_account {
        return Ok(Grant::ServiceSas(permissions));
    }
    if !field("ss").contains('b') {
        return Err(ApiError::new(403, "AuthorizationServiceMismatch", "the SAS is not for blobs"));
    }
    Ok(Grant::AccountSas { permissions, resource_types: field("srt").to_owned() })
}

fn signed_by_account_sas(account: &str, query: &Query) -> Vec<String> {
    let mut lines = vec![account];
    lines.extend(["sp", "ss", "srt", "st", "se", "sip", "spr", "sv"].map(|name| query.text(name)));
    if query.text("sv") >= "2020-12-06" {
        lines.push(query.text("ses"));
    }
    // Its last line too ends with a line break.
    lines.push("");
    lines.into_iter().map(str::to_owned).collect()
}

/// The scope is part of what is signed, so a SAS for another resource cannot match.
fn signed_by_service_sas(account: &str, query: &Query, address: &Address) -> Result<Vec<String>> {
    let field = |name| query.text(name);
    let container = format!("/blob/{account}/{}", address.container);
    let resource = match (field("sr"), &address.blob) {
        ("c", _) => container,
        ("b", Some(name)) => format!("{container}/{name}"),
        _ => return Err(ApiError::unauthenticated("the SAS is not for this kind of resource")),
    };
    let mut lines = vec![field("sp"), field("st"), field("se"), &resource];
    lines.extend(["si", "sip", "spr", "sv"].map(field));
    if field("sv") >= "2018-11-09" {
        // The second is the time of a snapshot.
        lines.extend([field("sr"), ""]);
    }
    if field("sv") >= "2020-12-06" {
        lines.push(field("ses"));
    }
    lines.extend(OVERRIDES.map(|(name, _)| field(name)));
    Ok(lines.into_iter().map(str::to_owned).collect())
}

/// Its times, its protocol and its range of addresses.
fn check_limits(call: &Call<'_>, query: &Query) -> Result<()> {
    let (field, now) = (|name| query.text(name), SystemTime::now());
    if time(field("se")).is_none_or(|expiry| expiry <= now) {
        return Err(ApiError::unauthenticated("the SAS has expired"));
    }
    if !field("st").is_empty() && time(field("st")).is_none_or(|start| start > now + CLOCK_SKEW) {
        return Err(ApiError::unauthenticated("the SAS is not valid yet"));
    }
    if field("spr") == "https" && !call.server.is_tls {
        return Err(ApiError::new(
            403,
            "AuthorizationProtocolMismatch",
            "the SAS is for HTTPS only",
        ));
    }
    if !field("sip").is_empty()
        && !call.head.extensions.get().is_some_and(|Peer(peer)| admits(field("sip"), *peer))
    {
        let message = "the SAS is not for this address";
        return Err(ApiError::new(403, "AuthorizationSourceIPMismatch", message));
    }
    Ok(())
}

fn time(text: &str) -> Option<SystemTime> {
    mtime::parse(text).or_else(|| mtime::parse(&format!("{text}T00:00Z")))
}

fn admits(range: &str, peer: IpAddr) -> bool {
    let (first, last) = range.split_once('-').unwrap_or((range, range));
    matches!((first.parse::<IpAddr>(), last.parse()), (Ok(first), Ok(last)) if (first..=last).contains(&peer))
}
