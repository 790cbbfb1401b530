//! The hash functions that other people's lists use.

use std::fmt;
use std::hash::Hasher as _;
use std::io;

use serde::{Deserialize, Serialize};
use sha2::Digest;
use sha2::digest::DynDigest;
use twox_hash::{XxHash3_64, XxHash3_128, XxHash32, XxHash64};

use crate::table::squeezed;

/// A hash function that a list may use.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[non_exhaustive]
pub enum HashKind {
    /// MD5.
    Md5,
    /// SHA-1.
    Sha1,
    /// SHA-224.
    Sha224,
    /// SHA-256.
    Sha256,
    /// SHA-384.
    Sha384,
    /// SHA-512, which a C4 ID is too.
    Sha512,
    /// BLAKE3, with 256 bits.
    Blake3,
    /// The CRC-32 of zlib.
    Crc32,
    /// XXH32.
    Xxh32,
    /// XXH64.
    Xxh64,
    /// XXH3, with 64 bits.
    Xxh3,
    /// XXH3, with 128 bits.
    Xxh128,
}

/// Each function with its name, the bytes of its hash, and other labels that tools give it.
const KINDS: [(HashKind, &str, usize, &[&str]); 12] = [
    (HashKind::Md5, "MD5", 16, &[]),
    (HashKind::Sha1, "SHA-1", 20, &[]),
    (HashKind::Sha224, "SHA-224", 28, &["sha2224"]),
    (HashKind::Sha256, "SHA-256", 32, &["sha2256"]),
    (HashKind::Sha384, "SHA-384", 48, &["sha2384"]),
    (HashKind::Sha512, "SHA-512", 64, &["sha2512"]),
    (HashKind::Blake3, "BLAKE3", 32, &["b3", "bk3", "blake3256"]),
    (HashKind::Crc32, "CRC-32", 4, &["sfv"]),
    (HashKind::Xxh32, "XXH32", 4, &["xxhash32"]),
    (HashKind::Xxh64, "XXH64", 8, &["xxhash64"]),
    (HashKind::Xxh3, "XXH3", 8, &["xxh364", "xxhash364"]),
    (HashKind::Xxh128, "XXH128", 16, &["xxh3128", "xxhash128", "xxhash3128"]),
];

impl HashKind {
    /// The most usual function whose hashes have this many bytes.
    pub fn of_length(bytes: usize) -> Option<Self> {
        Self::all_of_length(bytes).next()
    }

    /// Every function whose hashes have this many bytes.
    pub fn all_of_length(bytes: usize) -> impl Iterator<Item = Self> {
        KINDS.iter().map(|row| row.0).filter(move |kind| kind.length() == bytes)
    }

    /// The function that a tool calls so, in any letter case and with any punctuation.
    pub fn of_label(label: &str) -> Option<Self> {
        let label = squeezed(label);
        let is_it =
            |name: &str, others: &[&str]| squeezed(name) == label || others.contains(&&*label);
        KINDS.iter().find(|(_, name, _, others)| is_it(name, others)).map(|row| row.0)
    }

    /// The bytes of its hash.
    pub fn length(self) -> usize {
        KINDS[self as usize].2
    }

    /// Starts a hash.
    pub fn hasher(self) -> Hasher {
        let state = match self {
            Self::Md5 => State::Digest(Box::new(md5::Md5::new())),
            Self::Sha1 => State::Digest(Box::new(sha1::Sha1::new())),
            Self::Sha224 => State::Digest(Box::new(sha2::Sha224::new())),
            Self::Sha256 => State::Digest(Box::new(sha2::Sha256::new())),
            Self::Sha384 => State::Digest(Box::new(sha2::Sha384::new())),
            Self::Sha512 => State::Digest(Box::new(sha2::Sha512::new())),
            Self::Blake3 => State::Blake3(Box::default()),
            Self::Crc32 => State::Crc32(crc32fast::Hasher::new()),
            Self::Xxh32 => State::Xxh32(XxHash32::default()),
            Self::Xxh64 => State::Xxh64(XxHash64::default()),
            Self::Xxh3 => State::Xxh3(Box::default()),
            Self::Xxh128 => State::Xxh128(Box::default()),
        };
        Hasher { kind: self, state }
    }
}

impl fmt::Display for HashKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(KINDS[*self as usize].1)
    }
}

/// The hash of a whole file. It is shown in lower-case hex.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileHash {
    /// Its function.
    pub kind: HashKind,
    /// A hash that is a number is big-endian.
    pub bytes: Vec<u8>,
}

impl FileHash {
    /// Hashes all of `input`.
    pub fn of(kind: HashKind, mut input: impl io::Read) -> io::Result<Self> {
        let mut hasher = kind.hasher();
        io::copy(&mut input, &mut hasher)?;
        Ok(hasher.finish())
    }

    /// `None` unless the text is as many hex digits as the function gives.
    pub fn from_hex(kind: HashKind, text: &str) -> Option<Self> {
        let bytes = hex::decode(text).ok()?;
        (bytes.len() == kind.length()).then_some(Self { kind, bytes })
    }
}

impl fmt::Display for FileHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(&self.bytes))
    }
}

/// A hash in the making.
pub struct Hasher {
    kind: HashKind,
    state: State,
}

enum State {
    Digest(Box<dyn DynDigest + Send>),
    Blake3(Box<blake3::Hasher>),
    Crc32(crc32fast::Hasher),
    Xxh32(XxHash32),
    Xxh64(XxHash64),
    Xxh3(Box<XxHash3_64>),
    Xxh128(Box<XxHash3_128>),
}

impl Hasher {
    /// Adds the next bytes.
    pub fn update(&mut self, bytes: &[u8]) {
        match &mut self.state {
            State::Digest(state) => state.update(bytes),
            State::Blake3(state) => _ = state.update(bytes),
            State::Crc32(state) => state.update(bytes),
            State::Xxh32(state) => state.write(bytes),
            State::Xxh64(state) => state.write(bytes),
            State::Xxh3(state) => state.write(bytes),
            State::Xxh128(state) => state.write(bytes),
        }
    }

    /// The hash of all that was added.
    pub fn finish(self) -> FileHash {
        let bytes = match self.state {
            State::Digest(mut state) => {
                let mut bytes = vec![0; self.kind.length()];
                let _ = state.finalize_into_reset(&mut bytes);
                bytes
            }
            State::Blake3(state) => state.finalize().as_bytes().into(),
            State::Crc32(state) => state.finalize().to_be_bytes().into(),
            State::Xxh32(state) => state.finish_32().to_be_bytes().into(),
            State::Xxh64(state) => state.finish().to_be_bytes().into(),
            State::Xxh3(state) => state.finish().to_be_bytes().into(),
            State::Xxh128(state) => state.finish_128().to_be_bytes().into(),
        };
        FileHash { kind: self.kind, bytes }
    }
}

impl io::Write for Hasher {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.update(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl fmt::Debug for Hasher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Hasher").field("kind", &self.kind).finish_non_exhaustive()
    }
}
