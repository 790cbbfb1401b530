//! A blob's metadata, type, Content-MD5 and mark, as the metadata of an object.
//!
//! It is written for S3, whose limits are the narrowest: 2 KiB of ASCII, with names in lower case.

use base64::prelude::{BASE64_STANDARD, Engine};
use manifest_core::{Attributes, BlobKind, FileTime, Md5, Metadata, Property};
use manifest_io::mtime;
use transfer_engine::backend::{BackendError, BlobInfo, ErrorKind, Mark, Result};

const SECOND: u128 = 1_000_000_000;
const MAX_LENGTH: usize = 2048;

const TYPE: &str = "drivelift-type";
const CONTENT_MD5: &str = "drivelift-md5";
/// The names that have capitals.
const NAMES: &str = "drivelift-names";
const MARK: &str = "drivelift-upload";
const OWN_NAMES: [&str; 4] = [TYPE, CONTENT_MD5, NAMES, MARK];

/// The names and values to write. The `fingerprint` is left out if there is no room for it.
pub(crate) fn pairs(
    attributes: &Attributes,
    kind: BlobKind,
    fingerprint: Option<Md5>,
) -> Result<Vec<(String, String)>> {
    let mut pairs = Vec::new();
    if kind == BlobKind::Page {
        pairs.push((TYPE, "page".to_owned()));
    }
    if let Some(md5) = attributes.properties.get(Property::ContentMd5) {
        pairs.push((CONTENT_MD5, md5.to_owned()));
    }
    let mut capitalised = Vec::new();
    for (name, value) in attributes.metadata.iter() {
        let name = attributes.extensions.name_of(name);
        if OWN_NAMES.contains(&name.to_lowercase().as_str()) {
            return Err(refused(format!("the metadata name {name} is drivelift's own")));
        }
        if name.contains(char::is_uppercase) {
            capitalised.push(name);
        }
        pairs.push((name, encode(name, value)));
    }
    if !capitalised.is_empty() {
        pairs.insert(0, (NAMES, capitalised.join(",")));
    }

    let mut length = 0;
    for (name, value) in &pairs {
        length += name.len() + value.len();
        if length > MAX_LENGTH {
            return Err(refused(format!(
                "the metadata {name} takes the blob over the 2 KiB that the store holds"
            )));
        }
    }
    if let Some(mark) = fingerprint.as_ref().map(Md5::to_string)
        && length + MARK.len() + mark.len() <= MAX_LENGTH
    {
        pairs.push((MARK, mark));
    }
    Ok(pairs.into_iter().map(|(name, value)| (name.to_lowercase(), value)).collect())
}

/// Refuses attributes that leave no room for the longest metadata that a write could add.
pub(crate) fn check(attributes: &Attributes) -> Result<()> {
    let mut attributes = attributes.clone();
    attributes.properties.set_content_md5(Md5::from_bytes([0; 16]));
    pairs(&attributes, BlobKind::Page, None).map(drop)
}

/// Gives a blob all that its object's metadata says.
pub(crate) fn read(blob: &mut BlobInfo, pairs: Vec<(&str, String)>) -> Result<()> {
    let (ours, mut others): (Vec<_>, Vec<_>) =
        pairs.into_iter().partition(|(name, _)| OWN_NAMES.contains(name));
    let own = |wanted| ours.iter().find(|(name, _)| *name == wanted).map_or("", |(_, it)| it);
    if own(TYPE) == "page" {
        blob.kind = BlobKind::Page;
    }
    let _ = blob.attributes.properties.set(Property::ContentMd5, own(CONTENT_MD5));
    blob.mark = own(MARK).parse().ok().map(Mark::Whole);

    // A name that is legal as it is must not find another in its place.
    others.sort_by_key(|(name, _)| (Metadata::default().set(name, "").is_err(), *name));
    for (name, value) in others {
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
        added.map_err(|invalid| refused(invalid.to_string()))?;
        if legal != name {
            blob.attributes.extensions.names.insert(legal, name.to_owned());
        }
    }
    Ok(())
}

fn refused(message: String) -> BackendError {
    BackendError::new(ErrorKind::Refused, message)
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
    use transfer_engine::backend::{ETag, Version};

    use super::*;

    #[test]
    fn names_that_a_manifest_would_spell_alike_come_back_as_they_were() {
        let version = Version::new(ETag::new("1"), std::time::UNIX_EPOCH);
        let path = "box/a".parse().unwrap();
        let mut blob = BlobInfo::new(path, BlobKind::Block, 0, version, Attributes::default());
        let stored = [("9lives", "1"), ("a-b", "2"), ("a.b", "3"), ("a_b", "4")];
        read(&mut blob, stored.map(|(name, value)| (name, value.to_owned())).into()).unwrap();
        let mut written = pairs(&blob.attributes, BlobKind::Block, None).unwrap();
        written.sort();
        assert_eq!(written, stored.map(|(name, value)| (name.to_owned(), value.to_owned())));
    }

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
