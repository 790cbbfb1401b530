//! The headers that every exchange has: its version, its id and its date.

use std::time::SystemTime;

use axum::http::request::Parts;
use backend_object_store::azure_wire::header;
use manifest_io::mtime::http_date;

use super::reply::Reply;

/// The version that is answered to a request that names none.
const DEFAULT_VERSION: &str = "2023-11-03";

/// Adds the headers that every reply has.
pub(super) fn with_common_headers(
    reply: Reply,
    version: Option<&str>,
    request: &Parts,
    id: String,
) -> Reply {
    let is_visible =
        |text: &&str| text.len() <= 1024 && text.bytes().all(|byte| byte.is_ascii_graphic());
    let version = version.filter(|text| is_version(text));
    reply
        .header("x-ms-request-id", id)
        .header("x-ms-version", version.unwrap_or(DEFAULT_VERSION))
        .header("date", http_date(SystemTime::now()))
        .header("server", concat!("drivelift/", env!("CARGO_PKG_VERSION")))
        .optional(
            "x-ms-client-request-id",
            header(&request.headers, "x-ms-client-request-id").filter(is_visible),
        )
}

/// Whether the text has the form of a service version, `2023-11-03`.
pub(super) fn is_version(text: &str) -> bool {
    text.len() == 10
        && (0..)
            .zip(text.bytes())
            .all(|(at, byte)| if at == 4 || at == 7 { byte == b'-' } else { byte.is_ascii_digit() })
}

/// A random id in the form of a UUID.
pub(super) fn new_id() -> String {
    let mut bytes = [0; 16];
    let _ = getrandom::fill(&mut bytes);
    let hex = format!("{:032x}", u128::from_le_bytes(bytes));
    [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-")
}
