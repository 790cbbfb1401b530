//! Request bodies: their limits, and their way to the store.
//!
//! A body is streamed. Only a short one is gathered first, while a fixed budget lasts, so that the
//! bodies of many clients can be hashed side by side.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use manifest_core::Md5;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, timeout, timeout_at};
use transfer_engine::backend::{self, BackendError, Bytes, ErrorKind, Payload};

use super::buffers::Budgeted;
use super::call::Call;
use super::error::{ApiError, Result};

/// The longest body that is gathered. A list of 50,000 blocks with the longest ids fits.
pub(super) const MAX_GATHERED: u64 = 8 << 20;
/// Slow clients may hold the whole budget, so a body waits only this long for it: 2 s for 4 MiB.
const WAIT_PER_KIB: Duration = Duration::from_micros(500);

impl Call<'_> {
    pub fn content_length(&self, max: u64) -> Result<u64> {
        let length = self
            .read_header("content-length", |text| text.parse().ok())?
            .filter(|_| !self.has_header("transfer-encoding"));
        match length {
            None => Err(ApiError::new(
                411,
                "MissingContentLengthHeader",
                "the request needs a Content-Length",
            )),
            Some(length) if length > max => Err(ApiError::new(
                413,
                "RequestBodyTooLarge",
                format!("the body may have at most {max} bytes"),
            )
            .with("MaxLimit", max)),
            Some(length) => Ok(length),
        }
    }

    /// The whole body, of at most [`MAX_GATHERED`], checked against its Content-MD5.
    pub async fn gather(&self, length: u64) -> Result<(Bytes, Md5)> {
        self.gather_into(length, self.server.buffers.reserve(length).await).await
    }

    async fn gather_into(
        &self,
        length: u64,
        share: Option<OwnedSemaphorePermit>,
    ) -> Result<(Bytes, Md5)> {
        let claimed = self.content_md5()?;
        let (mut frames, mut data) = (self.frames(), Vec::with_capacity(length as usize));
        let expected = self.server.buffers.hasher.expect();
        while let Some(frame) = frames.try_next().await? {
            data.extend_from_slice(&frame);
        }
        drop(expected);
        let data = Bytes::from_owner(Budgeted { data, _share: share });
        let md5 = backend::Body::check_md5(claimed, self.server.buffers.hasher.md5(&data).await)?;
        Ok((data, md5))
    }

    /// Passes the body to `write`, and returns its result with the body's MD5 if that is known.
    pub async fn write_body<T, F>(
        &self,
        length: u64,
        write: impl FnOnce(backend::Body) -> F,
    ) -> Result<(T, Option<Md5>)>
    where
        F: Future<Output = backend::Result<T>>,
    {
        if length <= MAX_GATHERED
            && let Ok(share) =
                timeout(WAIT_PER_KIB * (length >> 10) as u32, self.server.buffers.reserve(length))
                    .await
        {
            let (data, md5) = self.gather_into(length, share).await?;
            return Ok((write(Payload::hashed(data, md5).into()).await?, Some(md5)));
        }
        // The store knows only that the stream failed. The client should hear why.
        let cause = Arc::new(Mutex::new(None));
        let noted = cause.clone();
        let stream = self.frames().map_err(move |error| {
            *noted.lock().unwrap_or_else(PoisonError::into_inner) = Some(error);
            BackendError::new(ErrorKind::Transient, "the body did not arrive")
        });
        let md5 = self.content_md5()?;
        let written = write(backend::Body::Streamed { stream: stream.boxed(), md5 }).await;
        let cause = cause.lock().unwrap_or_else(PoisonError::into_inner).take();
        Ok((written.map_err(|error| cause.unwrap_or_else(|| error.into()))?, md5))
    }

    /// Reads on for a while after an error. A client that is still sending would miss the reply.
    pub async fn discard_body(&self) {
        if !self.has_header("expect") {
            let all = self.frames().try_for_each(|_| std::future::ready(Ok(())));
            let _ = timeout(Duration::from_secs(2), all).await;
        }
    }

    /// The time limits apply only here, before anything is changed.
    fn frames(&self) -> stream::BoxStream<'static, Result<Bytes>> {
        let body =
            self.body.lock().unwrap_or_else(PoisonError::into_inner).take().unwrap_or_default();
        let (idle, deadline) = (self.server.idle_timeout, self.deadline);
        let next = move |mut frames: axum::body::BodyDataStream| async move {
            let idle_end = Instant::now() + idle;
            match timeout_at(
                deadline.map_or(idle_end, |deadline| deadline.min(idle_end)),
                frames.try_next(),
            )
            .await
            {
                Ok(Ok(frame)) => Ok(frame.map(|frame| (frame, frames))),
                Ok(Err(_)) => Err(ApiError::new(400, "InvalidInput", "the body was cut short")),
                Err(_) => {
                    Err(ApiError::new(500, "OperationTimedOut", "the body did not arrive in time"))
                }
            }
        };
        stream::try_unfold(body.into_data_stream(), next).boxed()
    }
}
