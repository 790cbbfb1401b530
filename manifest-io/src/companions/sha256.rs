//! The SHA-256 of a file.

use std::fmt;
use std::io::{self, Read, Write};

use serde::{Deserialize, Serialize};
use sha2::Digest;

/// Its text is in lower-case hex.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Sha256(pub [u8; 32]);

impl Sha256 {
    pub fn of(bytes: &[u8]) -> Self {
        Self(sha2::Sha256::digest(bytes).into())
    }

    pub fn of_stream(input: impl Read) -> io::Result<Self> {
        Self::of_copy(input, io::sink())
    }

    /// Copies `input` to `output`, and hashes what passes.
    pub fn of_copy(mut input: impl Read, mut output: impl Write) -> io::Result<Self> {
        let mut hasher = sha2::Sha256::new();
        let mut buffer = vec![0; 1 << 18];
        loop {
            let length = match input.read(&mut buffer) {
                Ok(0) => return Ok(Self(hasher.finalize().into())),
                Ok(length) => length,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                Err(error) => return Err(error),
            };
            hasher.update(&buffer[..length]);
            output.write_all(&buffer[..length])?;
        }
    }

    pub fn parse(text: &str) -> Result<Self, hex::FromHexError> {
        hex::FromHex::from_hex(text).map(Self)
    }

    /// Its first half, for where a 128-bit fingerprint is wanted.
    pub fn half(self) -> [u8; 16] {
        std::array::from_fn(|index| self.0[index])
    }
}

impl fmt::Display for Sha256 {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

impl TryFrom<String> for Sha256 {
    type Error = hex::FromHexError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        Self::parse(&text)
    }
}

impl From<Sha256> for String {
    fn from(hash: Sha256) -> Self {
        hash.to_string()
    }
}
