//! Ctrl-C, and the system's request to end.

use std::sync::Arc;

use crate::output::{Console, Exit};

/// Calls `stop` at the first signal. A second one ends the process at once, which is safe too.
pub fn on_signal(
    console: Arc<Console>,
    stop: impl FnOnce() + Send + 'static,
) -> std::io::Result<()> {
    let mut signals = system::Signals::listen()?;
    tokio::spawn(async move {
        signals.next().await;
        stop();
        signals.next().await;
        console.clear_progress();
        std::process::exit(Exit::Interrupted as i32);
    });
    Ok(())
}

#[cfg(unix)]
mod system {
    use tokio::signal::unix::{Signal, SignalKind, signal};

    pub struct Signals {
        interrupt: Signal,
        terminate: Signal,
    }

    impl Signals {
        pub fn listen() -> std::io::Result<Self> {
            let interrupt = signal(SignalKind::interrupt())?;
            Ok(Self { interrupt, terminate: signal(SignalKind::terminate())? })
        }

        pub async fn next(&mut self) {
            tokio::select! {
                _ = self.interrupt.recv() => {}
                _ = self.terminate.recv() => {}
            }
        }
    }
}

#[cfg(windows)]
mod system {
    use tokio::signal::windows::{self, CtrlBreak, CtrlC, CtrlClose, CtrlShutdown};

    pub struct Signals {
        ctrl_c: CtrlC,
        ctrl_break: CtrlBreak,
        window_closed: CtrlClose,
        shutdown: CtrlShutdown,
    }

    impl Signals {
        pub fn listen() -> std::io::Result<Self> {
            Ok(Self {
                ctrl_c: windows::ctrl_c()?,
                ctrl_break: windows::ctrl_break()?,
                window_closed: windows::ctrl_close()?,
                shutdown: windows::ctrl_shutdown()?,
            })
        }

        pub async fn next(&mut self) {
            tokio::select! {
                _ = self.ctrl_c.recv() => {}
                _ = self.ctrl_break.recv() => {}
                _ = self.window_closed.recv() => {}
                _ = self.shutdown.recv() => {}
            }
        }
    }
}
