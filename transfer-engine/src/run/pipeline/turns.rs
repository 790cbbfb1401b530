//! Lets work that runs side by side pass one point in the order in which it was started.

use std::cell::Cell;

use tokio::sync::oneshot::{Receiver, Sender, channel};

/// Hands out turns, each of which comes when the one before it has been dropped.
#[derive(Default)]
pub(crate) struct Turns {
    last: Cell<Option<Receiver<()>>>,
}

pub(crate) struct Turn {
    before: Option<Receiver<()>>,
    _done: Sender<()>,
}

impl Turns {
    pub fn take(&self) -> Turn {
        let (done, next) = channel();
        Turn { before: self.last.replace(Some(next)), _done: done }
    }
}

impl Turn {
    pub async fn wait(&mut self) {
        if let Some(before) = self.before.take() {
            let _ = before.await;
        }
    }

    /// Like [`Turn::wait`], for a worker's thread.
    pub fn wait_blocking(&mut self) {
        if let Some(before) = self.before.take() {
            let _ = before.blocking_recv();
        }
    }
}
