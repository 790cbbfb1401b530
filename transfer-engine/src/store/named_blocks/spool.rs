//! Holds a streamed body in a temporary file, since the inner store needs its length and MD5 first.

use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::sync::Arc;

use futures::TryStreamExt;
use manifest_core::Md5;
use md5::Digest;

use crate::base::disk::system;
use crate::base::threads::blocking;
use crate::store::backend::{BackendError, BlobInfo, Body, Bytes, ErrorKind, Payload, Result};

/// A stream is written once this much has gathered. One that ends sooner needs no file.
const WRITE_LENGTH: usize = 512 << 10;

/// A whole body, checked against the MD5 that was claimed for it.
pub(super) enum Received {
    InMemory(Payload),
    Spooled(Segment, Md5),
}

impl Received {
    pub async fn new(body: Body, max_length: u64) -> Result<Self> {
        let (mut stream, claimed) = match body {
            Body::Streamed { stream, md5 } => (stream, md5),
            Body::Buffered(data) => {
                check_length(data.length(), max_length)?;
                return Ok(Self::InMemory(data));
            }
        };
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
        Ok(Self::Spooled(
            Segment { source: Source::Spooled(Arc::new(file)), range: 0..length },
            md5,
        ))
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

pub(super) async fn read(file: Arc<File>, range: Range<u64>) -> Result<Bytes> {
    let read = move || {
        let mut bytes = vec![0; (range.end - range.start) as usize];
        let length = system::read_at(&file, range.start, &mut bytes)?;
        bytes.truncate(length);
        Ok(bytes.into())
    };
    blocking(read).await.map_err(failed)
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

/// A stretch of the new object.
#[derive(Clone)]
pub(super) struct Segment {
    pub source: Source,
    /// Within the source.
    pub range: Range<u64>,
}

#[derive(Clone)]
pub(super) enum Source {
    Object(Arc<BlobInfo>),
    Spooled(Arc<File>),
}

impl Segment {
    pub fn of_object(object: &Arc<BlobInfo>, range: Range<u64>) -> Self {
        Self { source: Source::Object(object.clone()), range }
    }

    pub fn length(&self) -> u64 {
        self.range.end - self.range.start
    }

    pub fn is_followed_by(&self, next: &Self) -> bool {
        match (&self.source, &next.source) {
            (Source::Object(this), Source::Object(other)) => {
                Arc::ptr_eq(this, other) && self.range.end == next.range.start
            }
            _ => false,
        }
    }
}
