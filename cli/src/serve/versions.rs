//! Answers a read from one version of its blob, though others write meanwhile.

use std::ops::Range;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use transfer_engine::backend::{self, BlobBackend, BlobInfo, Download, ErrorKind};

use super::error::{ApiError, Result};

const TRIES: usize = 50;

/// Repeats `read` while it gives `None`, which says that the blob has changed under it.
pub(super) async fn of_one_version<T, Read: Future<Output = Result<Option<T>>>>(
    read: impl Fn() -> Read,
) -> Result<T> {
    for _ in 0..TRIES {
        if let Some(answer) = read().await? {
            return Ok(answer);
        }
    }
    Err(ApiError::new(503, "ServerBusy", "the blob keeps changing"))
}

pub(super) fn unless_changed<T>(result: backend::Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if matches!(error.kind(), ErrorKind::ConditionFailed | ErrorKind::NotFound) => {
            Ok(None)
        }
        result => Ok(Some(result?)),
    }
}

/// A remote store may hang up on a slow client's download, which then goes on where it was.
pub(super) async fn download(
    store: Arc<dyn BlobBackend>,
    blob: BlobInfo,
    range: Range<u64>,
) -> backend::Result<Download> {
    if range.is_empty() {
        return Ok(stream::empty().boxed());
    }
    let bytes = store.service()?.download(&blob, range.clone()).await?;
    let start = Position { store, blob, bytes, opened_at: range.start, rest: range };
    Ok(stream::try_unfold(start, Position::advance).boxed())
}

struct Position {
    store: Arc<dyn BlobBackend>,
    blob: BlobInfo,
    bytes: Download,
    opened_at: u64,
    rest: Range<u64>,
}

impl Position {
    async fn advance(mut self) -> backend::Result<Option<(backend::Bytes, Self)>> {
        while !self.rest.is_empty() {
            match self.bytes.try_next().await {
                Ok(Some(frame)) => {
                    self.rest.start += frame.len() as u64;
                    return Ok(Some((frame, self)));
                }
                Ok(None) => break,
                Err(error)
                    if error.kind() == ErrorKind::Transient && self.rest.start > self.opened_at =>
                {
                    self.opened_at = self.rest.start;
                    self.bytes =
                        self.store.service()?.download(&self.blob, self.rest.clone()).await?;
                }
                Err(error) => return Err(error),
            }
        }
        Ok(None)
    }
}
