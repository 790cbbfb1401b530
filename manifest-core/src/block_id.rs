//! Block ids, and the form of id that proves a block's content.

use base64::prelude::{BASE64_STANDARD, Engine};

use super::digest::Md5;
use super::problem::{Code, InvalidValue};
use crate::text::checked_text;

/// Marks the ids that drivelift makes, so that another tool's id is never taken for a hash.
const MARK: &[u8; 4] = b"dlf1";

/// A block's name: Base64 of 1 to 64 bytes.
///
/// ```
/// use manifest_core::{BlockId, Md5};
/// assert_eq!(BlockId::new("AAAAAA==").unwrap().proven_hash(), None);
/// assert_eq!(BlockId::proving(7, Md5::of(b"x")).proven_hash(), Some(Md5::of(b"x")));
/// assert!(BlockId::new("block-1").is_err());
/// ```
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlockId(Box<str>);

checked_text!(BlockId);

impl BlockId {
    /// Checks an id in its Base64 form.
    pub fn new(text: impl Into<String>) -> Result<Self, InvalidValue> {
        let text = text.into();
        match BASE64_STANDARD.decode_slice(&text, &mut [0; 66]) {
            Ok(1..=64) => Ok(Self(text.into())),
            _ => {
                let message = format!("the block id {text:?} is not Base64 of 1 to 64 bytes");
                Err(InvalidValue::new(Code::BlockId, message))
            }
        }
    }

    /// Encodes 1 to 64 bytes.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, InvalidValue> {
        Self::new(BASE64_STANDARD.encode(bytes))
    }

    /// The id that drivelift gives a block: a mark, the block's index and its MD5, 24 bytes in all.
    pub fn proving(index: u32, hash: Md5) -> Self {
        let bytes = [&MARK[..], &index.to_be_bytes(), hash.as_bytes()].concat();
        Self(BASE64_STANDARD.encode(bytes).into())
    }

    /// The MD5 inside an id made by [`BlockId::proving`]. Other ids say nothing of their content.
    pub fn proven_hash(&self) -> Option<Md5> {
        let mut bytes = [0; 24];
        let length = BASE64_STANDARD.decode_slice(&*self.0, &mut bytes).ok()?;
        let hash = bytes[..length].strip_prefix(MARK)?.get(4..)?;
        Some(Md5::from_bytes(hash.try_into().ok()?))
    }

    /// The number of bytes encoded, which must be the same for all blocks of a blob.
    pub fn byte_length(&self) -> usize {
        self.0.trim_end_matches('=').len() * 3 / 4
    }

    /// The bytes that are encoded.
    pub fn to_bytes(&self) -> Vec<u8> {
        BASE64_STANDARD.decode(&*self.0).unwrap_or_default()
    }

    /// The Base64 form.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_hold_1_to_64_bytes() {
        for length in [1, 2, 3, 64] {
            assert_eq!(BlockId::from_bytes(&vec![7; length]).unwrap().byte_length(), length);
        }
        for length in [0, 65, 200] {
            assert_eq!(BlockId::from_bytes(&vec![7; length]).unwrap_err().code(), Code::BlockId);
        }
    }

    #[test]
    fn only_our_exact_form_proves_content() {
        assert_eq!(BlockId::from_bytes(&[7; 24]).unwrap().proven_hash(), None);
        for extra in [19, 21] {
            let id = BlockId::from_bytes(&[&MARK[..], &vec![0; extra]].concat()).unwrap();
            assert_eq!(id.proven_hash(), None);
        }
    }
}
