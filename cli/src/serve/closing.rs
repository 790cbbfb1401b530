//! Ends connections for a client that waits for one, and for the server's stop.
//!
//! Clients keep their connections for later, and so could starve each other, or themselves. A busy
//! connection is ended by a header of its reply, since its next request may be on its way already.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use axum::Router;
use axum::http::{HeaderValue, header};
use axum::middleware::map_response;
use axum::response::Response;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore, watch};
use tokio::time::{sleep, timeout};

/// A connection that has had no reply for this long is not busy.
const QUIET: Duration = Duration::from_secs(1);
/// While a client waits, one more connection is asked to end after each such pause.
const ASKING_PAUSE: Duration = Duration::from_millis(2);

#[derive(Default)]
pub(super) struct Closer {
    demand: Arc<Demand>,
    stop: watch::Sender<()>,
}

#[derive(Default)]
struct Demand {
    of_next_reply: AtomicBool,
    of_quiet_connection: Notify,
}

/// One connection's side of a [`Closer`].
pub(super) struct Closing {
    demand: Arc<Demand>,
    replies: Arc<Notify>,
    stop: watch::Receiver<()>,
}

impl Closer {
    pub async fn free_slot(&self, slots: &Arc<Semaphore>) -> Option<OwnedSemaphorePermit> {
        loop {
            if let Ok(slot) = timeout(ASKING_PAUSE, slots.clone().acquire_owned()).await {
                self.demand.of_next_reply.store(false, Relaxed);
                return slot.ok();
            }
            self.demand.of_next_reply.store(true, Relaxed);
            self.demand.of_quiet_connection.notify_one();
        }
    }

    /// The router for a new connection, and what asks that to end.
    pub fn watch(&self, router: Router) -> (Router, Closing) {
        let (demand, replies) = (self.demand.clone(), Arc::new(Notify::new()));
        let closing = Closing {
            demand: demand.clone(),
            replies: replies.clone(),
            stop: self.stop.subscribe(),
        };
        let note_reply = move |mut reply: Response| {
            replies.notify_one();
            if demand.of_next_reply.swap(false, Relaxed) {
                reply.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
            }
            std::future::ready(reply)
        };
        (router.layer(map_response(note_reply)), closing)
    }

    /// Asks all connections to end, and waits until they have.
    pub async fn close_all(self) {
        self.stop.send_replace(());
        self.stop.closed().await;
    }
}

impl Closing {
    /// Returns when the connection is to end after its present request.
    pub async fn asked(&mut self) {
        loop {
            let while_quiet = async {
                sleep(QUIET).await;
                self.demand.of_quiet_connection.notified().await;
            };
            tokio::select! {
                () = self.replies.notified() => {}
                () = while_quiet => return,
                _ = self.stop.changed() => return,
            }
        }
    }
}
