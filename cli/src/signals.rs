//! Ctrl-C, and the system's request to end.

use std::sync::Arc;

use crate::output::{Console, Exit};

/// Calls `stop` at the first signal. A second one ends the process at once, which is safe too.
pub fn on_signal(
    console: Arc<Console>,
    stop: impl FnOnce() + Send + 'static,
) -> std::io::Result<()> {
    let mut next = listen()?;
    tokio::spawn(async move {
        next.recv().await;
        stop();
        next.recv().await;
        console.clear_progress();
        std::process::exit(Exit::Interrupted as i32);
    });
    Ok(())
}

#[cfg(windows)]
use tokio::signal::windows::ctrl_c as listen;

#[cfg(unix)]
fn listen() -> std::io::Result<Either> {
    use tokio::signal::unix::{SignalKind, signal};
    Ok(Either(signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?))
}

#[cfg(unix)]
struct Either(tokio::signal::unix::Signal, tokio::signal::unix::Signal);

#[cfg(unix)]
impl Either {
    async fn recv(&mut self) {
        tokio::select! {
            _ = self.0.recv() => {}
            _ = self.1.recv() => {}
        }
    }
}
