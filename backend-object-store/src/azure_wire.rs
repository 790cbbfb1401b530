//! What the Azure client and the `serve` endpoint must agree on. It is not public API.

use base64::prelude::{BASE64_STANDARD, Engine};
use hmac::{Hmac, KeyInit, Mac};
use http::{HeaderMap, Method, Uri};
use manifest_core::Property;
use sha2::Sha256;

pub use crate::headers::{set as set_header, text as header};

/// The start of the name of each metadata header.
pub const METADATA_PREFIX: &str = "x-ms-meta-";

/// The request header that sets a property.
pub fn property_header(property: Property) -> String {
    format!("x-ms-blob-{}", property.as_str().to_ascii_lowercase())
}

/// A decoded account key.
#[derive(Clone)]
pub struct AccountKey(Hmac<Sha256>);

impl AccountKey {
    /// Reads a key in Base64.
    pub fn new(base64: &str) -> Option<Self> {
        let bytes = BASE64_STANDARD.decode(base64).ok().filter(|bytes| !bytes.is_empty())?;
        Hmac::new_from_slice(&bytes).ok().map(Self)
    }

    /// The signature of `text`, in Base64.
    pub fn sign(&self, text: &str) -> String {
        BASE64_STANDARD.encode(self.0.clone().chain_update(text).finalize().into_bytes())
    }

    /// Whether `signature` is that of `text`. The comparison takes constant time.
    pub fn verifies(&self, text: &str, signature: &str) -> bool {
        let bytes = BASE64_STANDARD.decode(signature).unwrap_or_default();
        self.0.clone().chain_update(text).verify_slice(&bytes).is_ok()
    }
}

impl std::fmt::Debug for AccountKey {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("AccountKey(..)")
    }
}

/// How the `x-ms-` headers are ordered for a Shared Key signature.
#[derive(Debug, Clone, Copy)]
pub enum HeaderOrder {
    /// As the service sorts: hyphens are passed over, and `_` comes before the digits.
    Service,
    /// Byte by byte, as many clients sort.
    Bytewise,
}

/// The names of the `x-ms-` headers, in order.
pub fn signed_names(headers: &HeaderMap, order: HeaderOrder) -> Vec<&str> {
    let mut names: Vec<_> =
        headers.keys().map(|name| name.as_str()).filter(|name| name.starts_with("x-ms-")).collect();
    names.sort_unstable();
    if let HeaderOrder::Service = order {
        names.sort_by_cached_key(|name| name.replace('-', "").replace('_', "/"));
    }
    names
}

/// The text that a Shared Key signature covers.
pub fn string_to_sign(
    account: &str,
    method: &Method,
    uri: &Uri,
    headers: &HeaderMap,
    order: HeaderOrder,
) -> String {
    const STANDARD: [&str; 11] = [
        "content-encoding",
        "content-language",
        "content-length",
        "content-md5",
        "content-type",
        "date",
        "if-modified-since",
        "if-match",
        "if-none-match",
        "if-unmodified-since",
        "range",
    ];
    let mut text = format!("{method}\n");
    let signs_zero_length =
        header(headers, "x-ms-version").is_some_and(|version| version < "2015-02-21");
    for name in STANDARD {
        let value = match (name, header(headers, name).unwrap_or_default()) {
            ("content-length", "0") if !signs_zero_length => "",
            ("date", _) if headers.contains_key("x-ms-date") => "",
            (_, value) => value,
        };
        text.extend([value, "\n"]);
    }
    for name in signed_names(headers, order) {
        let values: Vec<_> = headers
            .get_all(name)
            .iter()
            .map(|value| String::from_utf8_lossy(value.as_bytes()))
            .collect();
        text.extend([name, ":", values.join(",").trim(), "\n"]);
    }
    text.extend(["/", account, uri.path()]);

    let pairs = url::form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes());
    let mut pairs: Vec<_> = pairs.map(|(name, value)| (name.to_ascii_lowercase(), value)).collect();
    pairs.sort();
    for same in pairs.chunk_by(|a, b| a.0 == b.0) {
        let values: Vec<_> = same.iter().map(|(_, value)| &**value).collect();
        text.extend(["\n", &same[0].0, ":", &values.join(",")]);
    }
    text
}
