//! Service shared access signatures, of version 2015-04-05 and later.

use std::net::IpAddr;
use std::time::SystemTime;

use transfer_engine::mtime;

use super::Peer;
use super::address::Address;
use super::auth::{CLOCK_SKEW, is_version};
use super::call::Call;
use super::error::{ApiError, Result};

/// The parameters by which a SAS sets headers of the reply, in the order that they are signed.
pub(super) const OVERRIDES: [(&str, &str); 5] = [
    ("rscc", "cache-control"),
    ("rscd", "content-disposition"),
    ("rsce", "content-encoding"),
    ("rscl", "content-language"),
    ("rsct", "content-type"),
];

/// Returns the permissions of a SAS that is genuine, current, and for this very resource.
pub(super) fn check(call: &Call<'_>, address: &Address) -> Result<String> {
    let field = |name| call.parameter(name).unwrap_or_default();
    let refuse = |why| Err(ApiError::unauthenticated(why));
    if ["ss", "si", "skoid", "ses"].iter().any(|name| !field(name).is_empty()) {
        return refuse(
            "account and user delegation SAS, stored policies and encryption scopes are not supported",
        );
    }
    let version = field("sv");
    if !is_version(version) || version < "2015-04-05" {
        return refuse("the SAS must be of version 2015-04-05 or later");
    }
    // The scope is part of what is signed, so a SAS for another resource cannot match.
    let container = format!("/blob/{}/{}", call.server.account, address.container);
    let resource = match (field("sr"), &address.blob) {
        ("c", _) => container,
        ("b", Some(name)) => format!("{container}/{name}"),
        _ => return refuse("the SAS is not for this kind of resource"),
    };
    let mut signed = vec![
        field("sp"),
        field("st"),
        field("se"),
        &resource,
        "",
        field("sip"),
        field("spr"),
        version,
    ];
    if version >= "2018-11-09" {
        signed.extend([field("sr"), ""]);
    }
    if version >= "2020-12-06" {
        signed.push("");
    }
    signed.extend(OVERRIDES.map(|(name, _)| field(name)));
    // A line break in one field could pass for the start of the next.
    if signed.iter().any(|part| part.contains('\n'))
        || !call.server.key.verifies(&signed.join("\n"), &field("sig").replace(' ', "+"))
    {
        return refuse("the signature does not match");
    }

    let now = SystemTime::now();
    if time(field("se")).is_none_or(|expiry| expiry <= now) {
        return refuse("the SAS has expired");
    }
    if !field("st").is_empty() && time(field("st")).is_none_or(|start| start > now + CLOCK_SKEW) {
        return refuse("the SAS is not valid yet");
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
        return Err(ApiError::new(
            403,
            "AuthorizationSourceIPMismatch",
            "the SAS is not for this address",
        ));
    }
    Ok(field("sp").to_owned())
}

fn time(text: &str) -> Option<SystemTime> {
    mtime::parse(text).or_else(|| mtime::parse(&format!("{text}T00:00Z")))
}

fn admits(range: &str, peer: IpAddr) -> bool {
    let (first, last) = range.split_once('-').unwrap_or((range, range));
    matches!((first.parse::<IpAddr>(), last.parse()), (Ok(first), Ok(last)) if (first..=last).contains(&peer))
}
