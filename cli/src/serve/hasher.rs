//! Hashes the bodies of many requests side by side, since sixteen cost no more than one.

use std::sync::Arc;
use std::time::Duration;

use manifest_core::Md5;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout_at};
use transfer_engine::backend::Bytes;
use transfer_engine::base::threads::blocking;
use transfer_engine::md5_each;

/// Below this, handing a body to another thread costs more than hashing it.
const HASHED_AT_ONCE: usize = 32 << 10;
const FULL_BATCH: usize = 16;
/// How long a body waits for others, by its length: 50 ms for 4 MiB.
const PATIENCE_PER_KIB: Duration = Duration::from_micros(12);

type Question = (Bytes, oneshot::Sender<Md5>);

pub(super) struct Hasher {
    queue: mpsc::UnboundedSender<Question>,
    /// Each body that is on its way holds a clone.
    expected: Arc<()>,
}

impl Hasher {
    pub fn new() -> Self {
        let (queue, questions) = mpsc::unbounded_channel();
        let expected = Arc::new(());
        let watched = Arc::downgrade(&expected);
        tokio::spawn(answer(questions, move || watched.strong_count() > 1));
        Self { queue, expected }
    }

    /// Says that a body is on its way, until the result is dropped.
    pub fn expect(&self) -> impl Drop + use<> {
        self.expected.clone()
    }

    pub async fn md5(&self, data: &Bytes) -> Md5 {
        let (reply, answer) = oneshot::channel();
        if data.len() > HASHED_AT_ONCE
            && self.queue.send((data.clone(), reply)).is_ok()
            && let Ok(hash) = answer.await
        {
            return hash;
        }
        Md5::of(data)
    }
}

async fn answer(mut questions: mpsc::UnboundedReceiver<Question>, expects_more: impl Fn() -> bool) {
    let mut batch = Vec::new();
    while questions.recv_many(&mut batch, 2 * FULL_BATCH).await > 0 {
        // While other bodies keep the link busy, a short wait costs no throughput.
        let shortest = batch.iter().map(|(body, _)| body.len()).min().unwrap_or(0);
        let deadline = Instant::now() + PATIENCE_PER_KIB * (shortest >> 10) as u32;
        while batch.len() < FULL_BATCH
            && expects_more()
            && timeout_at(deadline, questions.recv_many(&mut batch, FULL_BATCH)).await.is_ok()
        {
        }
        let (bodies, replies): (Vec<_>, Vec<_>) = batch.drain(..).unzip();
        let hash = move || md5_each(&bodies.iter().map(|body| &body[..]).collect::<Vec<_>>());
        for (reply, hash) in replies.into_iter().zip(blocking(hash).await) {
            let _ = reply.send(hash);
        }
    }
}
