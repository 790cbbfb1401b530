//! Tags, which Azure and S3 write and read alike.

use manifest_core::Tags;
use percent_encoding::utf8_percent_encode;
use transfer_engine::backend::{BackendError, ErrorKind, Result};

use crate::transport::{Element, IN_QUERY, Response, malformed};

const MAX_TAGS: usize = 10;
const MAX_KEY_LENGTH: usize = 128;
const MAX_VALUE_LENGTH: usize = 256;

/// The value of the header that sets them, if there are any. `is_legal` is the store's rule.
pub(crate) fn header_value(tags: &Tags, is_legal: fn(char) -> bool) -> Result<Option<String>> {
    let fits = |text: &str, limit| text.chars().count() <= limit && text.chars().all(is_legal);
    let mut pairs = Vec::new();
    for (key, value) in tags {
        if key.is_empty()
            || !fits(key, MAX_KEY_LENGTH)
            || !fits(value, MAX_VALUE_LENGTH)
            || pairs.len() == MAX_TAGS
        {
            return Err(BackendError::new(
                ErrorKind::Refused,
                format!("the store cannot hold the tag {key:?}"),
            ));
        }
        pairs.push(format!(
            "{}={}",
            utf8_percent_encode(key, IN_QUERY),
            utf8_percent_encode(value, IN_QUERY)
        ));
    }
    Ok(if pairs.is_empty() { None } else { Some(pairs.join("&")) })
}

pub(crate) fn in_reply(reply: &Response) -> Result<Tags> {
    let root = Element::parse(&reply.body)?;
    let set = root.child("TagSet").ok_or_else(|| malformed("it has no tags"))?;
    let pair = |tag: &Element| (tag.text_of("Key").to_owned(), tag.text_of("Value").to_owned());
    Ok(set.children.iter().map(pair).collect())
}

/// Whether a count of tags, as a store gives it, is of any.
pub(crate) fn are_any(count: &str) -> bool {
    !matches!(count, "" | "0")
}
