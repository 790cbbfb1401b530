//! Gets bytes read and hashed in large batches, for jobs that are written one blob at a time.

mod batch;
mod batcher;
mod input;
mod origin;
mod output;
mod pool;
mod request;
mod workers;

pub(crate) use batcher::Batcher;
pub(crate) use input::{InputFile, PathMatcher};
pub(crate) use origin::{Origin, groups};
pub(crate) use output::OutputFile;
pub(crate) use pool::SLAB_LENGTH;
pub(crate) use request::{Piece, Request, Wants};
pub(crate) use workers::Workers;

/// Runs blocking work off the async threads. A panic in it goes on in the caller.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await.map_err(|error| error.try_into_panic()) {
        Ok(value) => value,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is shutting down, and is about to drop this future too.
        Err(Err(_)) => std::future::pending().await,
    }
}
