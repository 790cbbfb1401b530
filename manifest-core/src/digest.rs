//! MD5 digests and their two text forms.

use std::fmt;
use std::str::FromStr;

use base64::prelude::{BASE64_STANDARD, Engine};
use md5::Digest;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::problem::{Code, InvalidValue};

/// An MD5 digest. Manifests hold it as hex, which is its text form; HTTP headers as Base64.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Md5([u8; 16]);

impl Md5 {
    /// Hashes one message.
    pub fn of(data: &[u8]) -> Self {
        Self(md5::Md5::digest(data).into())
    }

    /// Wraps a digest that was computed elsewhere.
    pub const fn from_bytes(bytes: [u8; 16]) -> Self {
        Self(bytes)
    }

    /// The sixteen bytes.
    pub const fn as_bytes(&self) -> &[u8; 16] {
        &self.0
    }

    /// Reads the form of a `Content-MD5` header.
    pub fn from_base64(text: &str) -> Result<Self, InvalidValue> {
        let bytes = BASE64_STANDARD.decode(text).ok().and_then(|bytes| bytes.try_into().ok());
        bytes.map(Self).ok_or_else(|| {
            InvalidValue::new(Code::Hash, format!("{text:?} is not Base64 of a 16-byte MD5"))
        })
    }

    /// The form of a `Content-MD5` header.
    pub fn to_base64(&self) -> String {
        BASE64_STANDARD.encode(self.0)
    }
}

impl FromStr for Md5 {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        // Hex digits are random, so a table is much faster here than the branches of `hex`.
        static VALUES: [u8; 256] = {
            let (mut values, mut value) = ([0xFF; 256], 0);
            while value < 16 {
                values[b"0123456789ABCDEF"[value] as usize] = value as u8;
                values[b"0123456789abcdef"[value] as usize] = value as u8;
                value += 1;
            }
            values
        };
        let values = <&[u8; 32]>::try_from(text.as_bytes())
            .map(|digits| digits.map(|digit| VALUES[usize::from(digit)]));
        match values {
            Ok(values) if values.iter().fold(0, |all, value| all | value) < 16 => {
                Ok(Self(std::array::from_fn(|at| values[2 * at] << 4 | values[2 * at + 1])))
            }
            _ => Err(InvalidValue::new(
                Code::Hash,
                format!("{text:?} is not an MD5 of 32 hex digits"),
            )),
        }
    }
}

impl fmt::Display for Md5 {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut digits = [0; 32];
        hex::encode_to_slice(self.0, &mut digits).map_err(|_| fmt::Error)?;
        digits.make_ascii_uppercase();
        f.write_str(str::from_utf8(&digits).map_err(|_| fmt::Error)?)
    }
}

impl fmt::Debug for Md5 {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Serialize for Md5 {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Md5 {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}
