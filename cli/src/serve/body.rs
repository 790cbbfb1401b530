//! Request bodies: their limits, and their way to the store.
//!
//! A body is streamed. Only a short one is gathered first, while a fixed budget lasts, so that the
//! bodies of many clients can be hashed side by side.

use std::future::ready;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use manifest_core::Md5;

use tokio::time::{Instant, timeout, timeout_at};
use transfer_engine::backend::{self, BackendError, Bytes, ErrorKind, Payload};

use super::buffers::{Budgeted, Share};
use super::call::Call;
use super::crc::{self, CONTENT_CRC};
use super::error::{ApiError, Result};
use super::spool::Spool;

type Frames = stream::BoxStream<'static, Result<Bytes>>;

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

    /// The whole body, of at most [`MAX_GATHERED`], checked against its checksum.
    pub async fn gather(&self, length: u64) -> Result<(Bytes, Md5)> {
        let (buffers, claimed, mut frames) =
            (&self.server.buffers, self.content_md5()?, self.checked_frames()?);
        if let Some(share) = buffers.for_arriving(length, Duration::ZERO).await {
            return self.gather_into(frames, length, claimed, share).await;
        }
        let mut spool = Spool::new().await?;
        while let Some(frame) = frames.try_next().await? {
            spool.add(frame).await?;
        }
        let share = buffers.for_arrived(length).await;
        self.gather_into(spool.into_stream().boxed(), length, claimed, share).await
    }

    async fn gather_into(
        &self,
        mut frames: Frames,
        length: u64,
        claimed: Option<Md5>,
        share: Share,
    ) -> Result<(Bytes, Md5)> {
        let mut data = Vec::with_capacity(length as usize);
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
        md5: Option<Md5>,
        write: impl FnOnce(backend::Body) -> F,
    ) -> Result<(T, Option<Md5>)>
    where
        F: Future<Output = backend::Result<T>>,
    {
        let (frames, patience) = (self.checked_frames()?, WAIT_PER_KIB * (length >> 10) as u32);
        if length <= MAX_GATHERED
            && let Some(share) = self.server.buffers.for_arriving(length, patience).await
        {
            let (data, md5) = self.gather_into(frames, length, md5, share).await?;
            return Ok((write(Payload::hashed(data, md5).into()).await?, Some(md5)));
        }
        // The store knows only that the stream failed. The client should hear why.
        let cause = Arc::new(Mutex::new(None));
        let noted = cause.clone();
        let stream = frames.map_err(move |error| {
            *noted.lock().unwrap_or_else(PoisonError::into_inner) = Some(error);
            BackendError::new(ErrorKind::Transient, "the body did not arrive")
        });
        let written = write(backend::Body::Streamed { stream: stream.boxed(), md5 }).await;
        let cause = cause.lock().unwrap_or_else(PoisonError::into_inner).take();
        Ok((written.map_err(|error| cause.unwrap_or_else(|| error.into()))?, md5))
    }

    /// Reads on for a while after an error. A client that is still sending would miss the reply.
    pub async fn discard_body(&self) {
        if !self.has_header("expect") {
            let all = self.frames().try_for_each(|_| ready(Ok(())));
            let _ = timeout(Duration::from_secs(2), all).await;
        }
    }

    /// They end in an error if the CRC is wrong, or if the blob's lease no longer allows the write.
    fn checked_frames(&self) -> Result<Frames> {
        let (claimed, admission) =
            (self.crc_in(CONTENT_CRC, "content-md5")?, self.admission.clone());
        let enter = stream::once(async move { admission.and_then(|it| it.enter().err()) });
        let frames = crc::checked(self.frames(), claimed, ApiError::wrong_crc);
        Ok(frames.chain(enter.filter_map(|refusal| ready(refusal.map(Err)))).boxed())
    }

    /// The time limits apply only here, before anything is changed.
    fn frames(&self) -> Frames {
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
