//! The bytes of a write.

use std::fmt;

use bytes::Bytes;
use futures::stream::BoxStream;
use manifest_core::Md5;
use md5::Digest;

use super::error::{BackendError, ErrorKind, Result};

/// Bytes in memory, in one or more buffers. Cloning is cheap.
#[derive(Clone)]
pub struct Payload {
    buffers: Vec<Bytes>,
    md5: Option<Md5>,
}

impl Payload {
    /// The buffers, end to end.
    pub fn new(buffers: Vec<Bytes>) -> Self {
        Self { buffers, md5: None }
    }

    /// A buffer that the caller has just hashed. A store with no wire to guard trusts the hash.
    pub fn hashed(buffer: Bytes, md5: Md5) -> Self {
        Self { buffers: vec![buffer], md5: Some(md5) }
    }

    /// Spares a second hash of bytes that have just been hashed.
    pub(crate) fn with_md5(self, md5: Md5) -> Self {
        Self { md5: Some(md5), ..self }
    }

    /// The buffers, in order.
    pub fn buffers(&self) -> &[Bytes] {
        &self.buffers
    }

    /// The number of bytes.
    pub fn length(&self) -> u64 {
        self.buffers.iter().map(|buffer| buffer.len() as u64).sum()
    }

    /// The MD5, computed on this thread if it is not known.
    pub fn md5_blocking(&self) -> Md5 {
        self.md5.unwrap_or_else(|| {
            let hasher = self.buffers.iter().fold(md5::Md5::new(), Digest::chain_update);
            Md5::from_bytes(hasher.finalize().into())
        })
    }

    /// The MD5, computed off the async threads if it is not known.
    pub async fn md5(&self) -> Md5 {
        if let Some(md5) = self.md5 {
            return md5;
        }
        let payload = self.clone();
        crate::base::threads::blocking(move || payload.md5_blocking()).await
    }
}

impl From<Vec<u8>> for Payload {
    fn from(bytes: Vec<u8>) -> Self {
        Self::new(vec![bytes.into()])
    }
}

impl fmt::Debug for Payload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Payload").field("length", &self.length()).finish_non_exhaustive()
    }
}

/// Bytes in memory, or still on their way.
pub enum Body {
    /// All the bytes.
    Buffered(Payload),
    /// Bytes to come. If the stream fails or `md5` does not match, the write must not happen.
    Streamed {
        /// The bytes, as they arrive.
        stream: BoxStream<'static, Result<Bytes>>,
        /// The MD5 that the sender claims.
        md5: Option<Md5>,
    },
}

impl Body {
    /// Returns `actual` if it is what was claimed, or else [`ErrorKind::ChecksumMismatch`].
    pub fn check_md5(claimed: Option<Md5>, actual: Md5) -> Result<Md5> {
        if claimed.is_some_and(|claimed| claimed != actual) {
            let message = "the bytes that arrived do not match their Content-MD5";
            return Err(BackendError::new(ErrorKind::ChecksumMismatch, message));
        }
        Ok(actual)
    }
}

impl From<Payload> for Body {
    fn from(payload: Payload) -> Self {
        Self::Buffered(payload)
    }
}

impl From<Vec<u8>> for Body {
    fn from(bytes: Vec<u8>) -> Self {
        Self::Buffered(bytes.into())
    }
}

impl fmt::Debug for Body {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Buffered(payload) => payload.fmt(f),
            Self::Streamed { .. } => f.debug_struct("Streamed").finish_non_exhaustive(),
        }
    }
}
