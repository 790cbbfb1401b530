//! Holds a streamed body in a temporary file, for a store that needs its length and MD5 first.
#![allow(unsafe_code)]

use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::{Stream, TryStreamExt};
use manifest_core::Md5;
use md5::Digest;

use super::body::{Body, Payload};
use super::error::{BackendError, ErrorKind, Result};
use crate::base::disk::system;
use crate::base::threads::blocking;

/// A stream is written once this much has gathered. One that ends sooner needs no file.
const WRITE_LENGTH: usize = 512 << 10;

/// A whole body, checked against the MD5 that was claimed for it.
pub(crate) enum Received {
    InMemory(Payload),
    Spooled(Spool),
}

/// A file without a name, which is never written again.
#[derive(Clone)]
pub(crate) struct Spool {
    file: Arc<File>,
    pub length: u64,
    pub md5: Md5,
}

impl Body {
    /// Waits for all the bytes, and checks them against a claimed MD5. A long stream is kept in a
    /// temporary file.
    pub async fn collect(self) -> Result<Payload> {
        Received::new(self, u64::MAX).await?.into_payload()
    }
}

impl Received {
    pub async fn new(body: Body, max_length: u64) -> Result<Self> {
        match body {
            Body::Streamed { stream, md5 } => Self::of_stream(stream, md5, max_length).await,
            Body::Buffered(data) => {
                check_length(data.length(), max_length)?;
                Ok(Self::InMemory(data))
            }
        }
    }

    pub async fn of_stream(
        mut stream: impl Stream<Item = Result<Bytes>> + Unpin,
        claimed: Option<Md5>,
        max_length: u64,
    ) -> Result<Self> {
        let (mut file, mut hasher) = (None, md5::Md5::new());
        let (mut gathered, mut length) = (Vec::new(), 0);
        while let Some(buffer) = stream.try_next().await? {
            length += buffer.len() as u64;
            check_length(length, max_length)?;
            gathered.extend_from_slice(&buffer);
            if gathered.len() >= WRITE_LENGTH {
                let written;
                (written, hasher) = append(file, hasher, std::mem::take(&mut gathered)).await?;
                file = Some(written);
            }
        }
        if file.is_none() {
            let md5 = Body::check_md5(claimed, Md5::of(&gathered))?;
            return Ok(Self::InMemory(Payload::hashed(gathered.into(), md5)));
        }
        let (file, hasher) = append(file, hasher, gathered).await?;
        let md5 = Body::check_md5(claimed, Md5::from_bytes(hasher.finalize().into()))?;
        Ok(Self::Spooled(Spool { file: Arc::new(file), length, md5 }))
    }

    /// A file is mapped, so the system takes its pages back whenever memory is short.
    pub fn into_payload(self) -> Result<Payload> {
        match self {
            Self::InMemory(data) => Ok(data),
            Self::Spooled(Spool { file, md5, .. }) => {
                // SAFETY: the file has no name by which another could change it, and we do not.
                let map = unsafe { memmap2::Mmap::map(&*file) }.map_err(failed)?;
                Ok(Payload::hashed(Bytes::from_owner(map), md5))
            }
        }
    }
}

impl Spool {
    pub async fn read(self, range: Range<u64>) -> Result<Bytes> {
        let read = move || {
            let mut bytes = vec![0; (range.end - range.start) as usize];
            let length = system::read_at(&self.file, range.start, &mut bytes)?;
            bytes.truncate(length);
            Ok(bytes.into())
        };
        blocking(read).await.map_err(failed)
    }
}

async fn append(file: Option<File>, hasher: md5::Md5, bytes: Vec<u8>) -> Result<(File, md5::Md5)> {
    let write = move || {
        let mut file = file.map_or_else(tempfile::tempfile, Ok)?;
        file.write_all(&bytes)?;
        Ok((file, hasher.chain_update(&bytes)))
    };
    blocking(write).await.map_err(failed)
}

fn check_length(length: u64, max_length: u64) -> Result<()> {
    if length > max_length {
        let message = format!("the body may have at most {max_length} bytes");
        return Err(BackendError::new(ErrorKind::Refused, message));
    }
    Ok(())
}

fn failed(error: io::Error) -> BackendError {
    let kind = if system::is_full(&error) { ErrorKind::Full } else { ErrorKind::Other };
    BackendError::new(kind, format!("cannot keep the body in a temporary file: {error}"))
        .with_source(error)
}

#[cfg(test)]
mod tests {
    use futures::stream;

    use super::*;

    #[tokio::test]
    async fn a_long_stream_passes_through_a_file_and_is_checked() {
        let bytes = Vec::from_iter((0..3 * WRITE_LENGTH + 1).map(|index| (index % 251) as u8));
        let receive = |claimed| {
            let parts = bytes.chunks(100_000).map(|part| Ok(Bytes::copy_from_slice(part)));
            Received::of_stream(stream::iter(parts), Some(claimed), u64::MAX)
        };
        let received = receive(Md5::of(&bytes)).await.unwrap();
        assert!(matches!(received, Received::Spooled(_)));
        assert!(received.into_payload().unwrap().buffers().concat() == bytes);
        let error = receive(Md5::of(b"other")).await.err().unwrap();
        assert_eq!(error.kind(), ErrorKind::ChecksumMismatch);
    }
}
