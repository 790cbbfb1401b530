//! A reply whose bytes are passed on as they come. A store serves one request from one version.

use std::ops::Range;

use futures::{StreamExt, TryStreamExt, stream};
use http::StatusCode;
use transfer_engine::backend::{BlobInfo, Bytes, Download, Result};

use super::deadline::{PATIENCE, TICK};
use super::response::{Response, malformed};
use super::route::{failed, stalled};

impl Response {
    /// The bytes that a streamed read asked for, even from a store that sends the whole blob instead.
    pub fn into_download(mut self, blob: &BlobInfo, range: Range<u64>) -> Result<Download> {
        let (body, uri) = self.stream.take().ok_or_else(|| malformed("it has no body"))?;
        let start = if self.status == StatusCode::OK { 0 } else { range.start };
        self.pinned_to(blob)?;
        let next = move |(mut frames, offset): (stream::BoxStream<'static, _>, u64)| {
            let (uri, range) = (uri.clone(), range.clone());
            async move {
                if offset >= range.end {
                    return Ok(None);
                }
                let frame = tokio::time::timeout(PATIENCE * TICK, frames.try_next()).await;
                let frame = frame.map_err(|_| stalled(&uri))?.map_err(|it| failed(&uri, &it))?;
                let frame: Bytes = frame.ok_or_else(|| malformed("it is cut short"))?;
                let end = offset + frame.len() as u64;
                let place = |at: u64| (at.clamp(offset, end) - offset) as usize;
                Ok(Some((frame.slice(place(range.start)..place(range.end)), (frames, end))))
            }
        };
        Ok(stream::try_unfold((body.bytes_stream(), start), next).boxed())
    }
}
