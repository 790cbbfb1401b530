//! Reading and writing the HTTP headers that Azure and S3 share.

use http::{HeaderMap, HeaderName, HeaderValue};
use transfer_engine::backend::{BackendError, ErrorKind, Result};

/// A header's value, if it is there and is text.
pub fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    str::from_utf8(headers.get(name)?.as_bytes()).ok()
}

/// Sets a header. A value that is not printable ASCII is refused: the signers would panic on it.
pub fn set(headers: &mut HeaderMap, name: &str, value: &str) -> Result<()> {
    let is_plain = value.bytes().all(|byte| (b' '..=b'~').contains(&byte));
    let pair =
        HeaderName::try_from(name).ok().zip(HeaderValue::try_from(value).ok()).filter(|_| is_plain);
    let Some((name, value)) = pair else {
        let name = ["x-ms-meta-", "x-ms-blob-"]
            .iter()
            .find_map(|start| name.strip_prefix(start))
            .unwrap_or(name);
        let message =
            format!("the store cannot hold the value of {name}, which is not printable ASCII");
        return Err(BackendError::new(ErrorKind::Refused, message));
    };
    headers.insert(name, value);
    Ok(())
}
