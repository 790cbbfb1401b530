//! Long bodies that wait in the temporary folder, so that slow clients hold no memory.

use std::fs::File;
use std::io;
use std::sync::Arc;

use axum::body::Body;
use futures::{Stream, StreamExt, stream};
use transfer_engine::backend::Bytes;
use transfer_engine::base::disk::system;
use transfer_engine::base::ranges;
use transfer_engine::base::threads::blocking;

use super::error::{ApiError, Result};
use super::reply::Reply;

const READ_LENGTH: u64 = 256 << 10;
const LONGEST_HELD_REPLY: usize = 1 << 20;

pub(super) struct Spool {
    file: Arc<File>,
    length: u64,
}

impl Spool {
    pub async fn new() -> Result<Self> {
        Ok(Self { file: Arc::new(blocking(tempfile::tempfile).await.map_err(failed)?), length: 0 })
    }

    pub async fn add(&mut self, bytes: Bytes) -> Result<()> {
        let (file, offset) = (self.file.clone(), self.length);
        self.length += bytes.len() as u64;
        blocking(move || system::write_at(&file, offset, &bytes)).await.map_err(failed)
    }

    pub fn into_stream(self) -> impl Stream<Item = Result<Bytes>> + Send + 'static {
        stream::iter(ranges::cut(0..self.length, READ_LENGTH)).then(move |range| {
            let (file, mut bytes) =
                (self.file.clone(), vec![0; (range.end - range.start) as usize]);
            blocking(move || {
                system::read_at(&file, range.start, &mut bytes).map_err(failed)?;
                Ok(bytes.into())
            })
        })
    }
}

/// Moves a reply's body, which is in memory, out of it.
pub(super) async fn spooled_if_long(mut reply: Reply) -> Result<Reply> {
    let bytes = reply.take_body().await;
    if bytes.len() <= LONGEST_HELD_REPLY {
        return Ok(reply.body(bytes));
    }
    let (reply, mut spool) = (reply.header("content-length", bytes.len()), Spool::new().await?);
    spool.add(bytes).await?;
    Ok(reply.body(Body::from_stream(spool.into_stream())))
}

fn failed(error: io::Error) -> ApiError {
    ApiError::new(503, "ServerBusy", format!("the temporary folder cannot be used: {error}"))
}
