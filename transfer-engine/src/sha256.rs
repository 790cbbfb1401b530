//! The SHA-256 of whole files.

use std::fmt;
use std::io::{self, Read, Write};

use serde::{Deserialize, Serialize};
use sha2::Digest;
use sha2::digest::common::hazmat::SerializableState;
use tokio_util::sync::CancellationToken;

/// Its text is in lower-case hex.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) struct Sha256(pub [u8; 32]);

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

/// Hashes a file from parts that come in order. The gaps between them are zeros.
#[derive(Clone, Default)]
pub(crate) struct FileHasher {
    hasher: sha2::Sha256,
    position: u64,
}

/// The job halted amid a long gap, and the hash is unfinished.
#[derive(Debug)]
pub(crate) struct Halted;

impl FileHasher {
    /// The number of bytes hashed.
    pub fn position(&self) -> u64 {
        self.position
    }

    /// Passes over any bytes that it has had already.
    pub fn add(
        &mut self,
        offset: u64,
        data: &[u8],
        halt: &CancellationToken,
    ) -> Result<(), Halted> {
        static ZEROS: [u8; 1 << 16] = [0; 1 << 16];
        while self.position < offset {
            if halt.is_cancelled() {
                return Err(Halted);
            }
            self.append(&ZEROS[..(offset - self.position).min(ZEROS.len() as u64) as usize]);
        }
        let known = (self.position - offset).min(data.len() as u64);
        self.append(&data[known as usize..]);
        Ok(())
    }

    fn append(&mut self, data: &[u8]) {
        self.hasher.update(data);
        self.position += data.len() as u64;
    }

    pub fn finish(mut self, length: u64, halt: &CancellationToken) -> Result<Sha256, Halted> {
        self.add(length, &[], halt)?;
        Ok(Sha256(self.hasher.finalize().into()))
    }

    /// What another process needs in order to carry on.
    pub fn save(&self) -> Vec<u8> {
        [&self.position.to_le_bytes()[..], &self.hasher.serialize()].concat()
    }

    pub fn restore(saved: &[u8]) -> Option<Self> {
        let (position, state) = saved.split_first_chunk()?;
        let hasher = sha2::Sha256::deserialize(state.try_into().ok()?).ok()?;
        Some(Self { hasher, position: u64::from_le_bytes(*position) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gaps_overlaps_and_a_restart_leave_the_hash_of_the_whole() {
        let halt = CancellationToken::new();
        let mut whole = vec![0; 200_000];
        whole[70_000..70_100].fill(7);
        let mut hasher = FileHasher::default();
        hasher.add(70_000, &[7; 60], &halt).unwrap();
        let mut hasher = FileHasher::restore(&hasher.save()).unwrap();
        hasher.add(70_000, &[7; 100], &halt).unwrap();
        assert_eq!(hasher.finish(200_000, &halt).unwrap(), Sha256::of(&whole));
    }
}
