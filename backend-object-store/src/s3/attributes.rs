//! Metadata, properties and the blob's type as S3's headers.

use base64::prelude::{BASE64_STANDARD, Engine};
use http::HeaderMap;
use manifest_core::{Attributes, BlobKind, BlobPath, FileTime, Md5, Metadata, Property};
use manifest_io::mtime;
use transfer_engine::backend::*;

use super::folder_markers::take_metadata_from_type;
use crate::headers::set;
use crate::tags;
use crate::transport::Response;

const PREFIX: &str = "x-amz-meta-";
const SECOND: u128 = 1_000_000_000;
const MAX_METADATA_LENGTH: usize = 2048;

const TYPE: &str = "drivelift-type";
const CONTENT_MD5: &str = "drivelift-md5";
/// The names that have capitals, which S3 does not keep.
const NAMES: &str = "drivelift-names";
const MARK: &str = "drivelift-upload";
const OWN_NAMES: [&str; 4] = [TYPE, CONTENT_MD5, NAMES, MARK];
pub(super) const REDIRECT: &str = "x-amz-website-redirect-location";
/// A drive is untrusted, so it may set no other header, such as one that grants access.
const FURTHER_HEADERS: [&str; 2] = ["expires", REDIRECT];
/// The headers that say how an object is kept, in a reply as in a request.
const STORAGE: [&str; 7] = [
    "x-amz-storage-class",
    "x-amz-server-side-encryption",
    "x-amz-server-side-encryption-aws-kms-key-id",
    "x-amz-server-side-encryption-bucket-key-enabled",
    "x-amz-object-lock-mode",
    "x-amz-object-lock-retain-until-date",
    "x-amz-object-lock-legal-hold",
];

/// The `fingerprint` is left out if there is no room for it.
pub(super) fn headers(
    attributes: &Attributes,
    kind: BlobKind,
    fingerprint: Option<Md5>,
) -> Result<HeaderMap> {
    let mut pairs = Vec::new();
    if kind == BlobKind::Page {
        pairs.push((TYPE, "page".to_owned()));
    }
    let mut headers = HeaderMap::new();
    for (property, value) in attributes.properties.iter() {
        match property {
            Property::ContentMd5 => pairs.push((CONTENT_MD5, value.to_owned())),
            _ => set(&mut headers, property.as_str(), value)?,
        }
    }
    for (name, value) in &attributes.extensions.headers {
        if !FURTHER_HEADERS.contains(&name.as_str()) {
            return Err(BackendError::new(
                ErrorKind::Refused,
                format!("S3 has no place for {name}"),
            ));
        }
        set(&mut headers, name, value)?;
    }
    let metadata = attributes.metadata.iter();
    let metadata =
        Vec::from_iter(metadata.map(|(name, value)| (attributes.extensions.name_of(name), value)));
    let names = metadata.iter().map(|(name, _)| *name);
    if let Some(name) = names.clone().find(|name| OWN_NAMES.contains(&name.to_lowercase().as_str()))
    {
        return Err(BackendError::new(
            ErrorKind::Refused,
            format!("the metadata name {name} is drivelift's own"),
        ));
    }
    let capitalised: Vec<_> = names.filter(|name| name.contains(char::is_uppercase)).collect();
    pairs.extend((!capitalised.is_empty()).then(|| (NAMES, capitalised.join(","))));
    pairs.extend(metadata.into_iter().map(|(name, value)| (name, encode(name, value))));

    let mut length = 0;
    for (name, value) in pairs {
        length += name.len() + value.len();
        if length > MAX_METADATA_LENGTH {
            let message =
                format!("the metadata {name} takes the blob over the 2 KiB that S3 holds");
            return Err(BackendError::new(ErrorKind::Refused, message));
        }
        set(&mut headers, &format!("{PREFIX}{name}"), &value)?;
    }
    if let Some(mark) = fingerprint.as_ref().map(Md5::to_string)
        && length + MARK.len() + mark.len() <= MAX_METADATA_LENGTH
    {
        set(&mut headers, &format!("{PREFIX}{MARK}"), &mark)?;
    }
    Ok(headers)
}

pub(super) fn blob_info(path: &BlobPath, response: &Response) -> Result<BlobInfo> {
    let own = |name| response.header(&format!("{PREFIX}{name}")).unwrap_or_default();
    let kind = if own(TYPE) == "page" { BlobKind::Page } else { BlobKind::Block };
    let mut blob = response.blob_info(path, kind)?;
    let _ = blob.attributes.properties.set(Property::ContentMd5, own(CONTENT_MD5));
    blob.mark = own(MARK).parse().ok().map(Mark::Whole);

    let mut pairs =
        Vec::from_iter(response.prefixed(PREFIX).filter(|(name, _)| !OWN_NAMES.contains(name)));
    // A name that is legal as it is must not find another in its place.
    pairs.sort_by_key(|(name, _)| (Metadata::default().set(name, "").is_err(), *name));
    for (name, value) in pairs {
        let name =
            own(NAMES).split(',').find(|cased| cased.eq_ignore_ascii_case(name)).unwrap_or(name);
        // Other tools use names like `s3cmd-attrs`, which a manifest cannot hold as they are.
        let mut legal = name.replace(|c: char| !c.is_ascii_alphanumeric(), "_");
        while legal.starts_with(|c: char| c.is_ascii_digit())
            || legal.is_empty()
            || blob.attributes.metadata.get(&legal).is_some()
        {
            legal.insert(0, '_');
        }
        let added = blob.attributes.metadata.add(&legal, &decode(name, &value));
        added.map_err(|invalid| BackendError::new(ErrorKind::Refused, invalid.to_string()))?;
        if legal != name {
            blob.attributes.extensions.names.insert(legal, name.to_owned());
        }
    }
    let header = |name: &str| Some((name.to_owned(), response.header(name)?.to_owned()));
    blob.attributes.extensions.headers = FURTHER_HEADERS.into_iter().filter_map(header).collect();
    blob.storage = Some(STORAGE.into_iter().filter_map(header).collect());
    blob.has_unread_tags = response.header("x-amz-tagging-count").is_some_and(tags::are_any);

    if path.name().ends_with('/') {
        take_metadata_from_type(&mut blob.attributes);
    }

    let is_cold =
        matches!(response.header("x-amz-storage-class"), Some("GLACIER" | "DEEP_ARCHIVE"));
    let is_restored = response
        .header("x-amz-restore")
        .is_some_and(|state| state.contains("ongoing-request=\"false\""));
    if (is_cold && !is_restored) || response.header("x-amz-archive-status").is_some() {
        blob.availability = Availability::Archived;
    }
    Ok(blob)
}

/// A value as a header from which [`decode`] gives it back exactly.
fn encode(name: &str, value: &str) -> String {
    let time = if name == mtime::NAME { mtime::parse_exactly(value) } else { None };
    // rclone keeps the time in seconds on S3. Before 1970, it counts both parts backwards.
    let seconds = time.map(|FileTime(nanoseconds)| {
        let (sign, span) = (if nanoseconds < 0 { "-" } else { "" }, nanoseconds.unsigned_abs());
        format!("{sign}{}.{:09}", span / SECOND, span % SECOND)
    });
    let is_plain = value.bytes().all(|byte| (b' '..=b'~').contains(&byte))
        && value.trim() == value
        && !value.contains("  ");
    let mut forms = seconds.into_iter().chain(is_plain.then(|| value.to_owned()));
    forms
        .find(|form| decode(name, form) == value)
        .unwrap_or_else(|| format!("=?UTF-8?B?{}?=", BASE64_STANDARD.encode(value)))
}

fn decode(name: &str, header: &str) -> String {
    let time = if name == mtime::NAME { from_seconds(header) } else { None };
    time.or_else(|| from_encoded_words(header)).unwrap_or_else(|| header.to_owned())
}

fn from_seconds(text: &str) -> Option<String> {
    let (seconds, fraction) = text.split_once('.').unwrap_or((text, ""));
    let nanoseconds = format!("{seconds}{}", format!("{fraction:0<9}").get(..9)?);
    mtime::format(FileTime(nanoseconds.parse().ok().filter(|_| !seconds.is_empty())?))
}

/// RFC 2047, in which Amazon returns any value beyond ASCII, in either of its two encodings.
fn from_encoded_words(text: &str) -> Option<String> {
    let mut bytes = Vec::new();
    for word in text.split(' ') {
        let (charset, rest) = word.strip_prefix("=?")?.strip_suffix("?=")?.split_once('?')?;
        match rest.split_once('?').filter(|_| charset.eq_ignore_ascii_case("UTF-8"))? {
            ("B" | "b", data) => bytes.extend(BASE64_STANDARD.decode(data).ok()?),
            ("Q" | "q", data) => {
                let escaped = data.replace('%', "%25").replace('=', "%").replace('_', " ");
                bytes.extend(percent_encoding::percent_decode_str(&escaped));
            }
            _ => return None,
        }
    }
    String::from_utf8(bytes).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_value_comes_back_exactly() {
        let time = "2020-01-02T03:04:05.000000006Z";
        assert_eq!(encode("mtime", time), "1577934245.000000006");
        for value in
            [time, "2020-01-02T03:04:05Z", "12.5", "", " a", "a  b", "é\n", "=?UTF-8?B?YQ==?="]
        {
            for name in ["mtime", "other"] {
                assert_eq!(decode(name, &encode(name, value)), value);
            }
        }
        assert_eq!(decode("a", "=?utf-8?Q?=C3=A9_1%?= =?UTF-8?B?YQ==?="), "é 1%a");
    }
}
