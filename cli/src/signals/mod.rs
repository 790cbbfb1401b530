//! Ctrl-C, and the system's request to end.

#[cfg(unix)]
mod unix;
#[cfg(windows)]
mod windows;

use std::sync::Arc;
use std::time::Duration;

#[cfg(unix)]
pub use self::unix::Signals;
#[cfg(windows)]
pub use self::windows::Signals;
use crate::output::{Console, Exit};

/// How long a job has to stop in good order. One that is stuck in a read would never notice.
const GRACE: Duration = Duration::from_secs(10);

/// Calls `stop` at the first signal. A second one, or the end of [`GRACE`], ends the process at
/// once, which is safe too.
pub fn on_signal(
    console: Arc<Console>,
    stop: impl FnOnce() + Send + 'static,
) -> std::io::Result<()> {
    let mut signals = Signals::listen()?;
    tokio::spawn(async move {
        signals.next().await;
        stop();
        let _ = tokio::time::timeout(GRACE, signals.next()).await;
        console.clear_progress();
        std::process::exit(Exit::Interrupted as i32);
    });
    Ok(())
}
