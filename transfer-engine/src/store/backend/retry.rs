//! The one loop that repeats a call to a store.

use std::time::Duration;

use backon::{ExponentialBuilder, Retryable};

use super::error::{BackendError, Result};

pub(crate) const FIRST_PAUSE: Duration = Duration::from_millis(100);
pub(crate) const LONGEST_PAUSE: Duration = Duration::from_secs(15);
const LONGEST_REQUESTED_PAUSE: Duration = Duration::from_secs(120);

/// The pause that the store asked for, within reason.
pub(crate) fn requested_pause(error: &BackendError) -> Duration {
    error.retry_after().unwrap_or_default().min(LONGEST_REQUESTED_PAUSE)
}

/// Makes a call again, after ever longer pauses, for as long as `is_worth_it` says so of its error.
pub(crate) async fn retrying<T, Call: Future<Output = Result<T>>>(
    call: impl FnMut() -> Call,
    is_worth_it: impl FnMut(&BackendError) -> bool,
) -> Result<T> {
    let pauses = ExponentialBuilder::new().with_min_delay(FIRST_PAUSE).with_jitter();
    call.retry(pauses.with_max_delay(LONGEST_PAUSE).without_max_times())
        .when(is_worth_it)
        .adjust(|error, pause| pause.max(Some(requested_pause(error))))
        .notify(|error, pause| tracing::info!(error = ?error.to_string(), ?pause, "trying again"))
        .await
}
