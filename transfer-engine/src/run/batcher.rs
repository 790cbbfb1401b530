//! Turns many single calls into few large ones.

use futures::StreamExt;
use futures::channel::{mpsc, oneshot};

use crate::api::Fault;

/// Gathers the questions that a job's blobs ask in one pass of its thread, and answers them at once.
pub(crate) struct Batcher<Q, A> {
    queue: mpsc::UnboundedSender<(Q, oneshot::Sender<A>)>,
}

impl<Q: 'static, A: 'static> Batcher<Q, A> {
    /// Runs at most `parallel` batches at a time, each of at most `length` questions.
    pub fn new<F>(length: usize, parallel: usize, answer: impl Fn(Vec<Q>) -> F + 'static) -> Self
    where
        F: Future<Output = Vec<A>> + 'static,
    {
        let (queue, asked) = mpsc::unbounded::<(Q, oneshot::Sender<A>)>();
        tokio::task::spawn_local(asked.ready_chunks(length).for_each_concurrent(
            parallel,
            move |batch| {
                let (questions, replies): (Vec<_>, Vec<_>) = batch.into_iter().unzip();
                let answers = answer(questions);
                async move {
                    for (reply, answer) in replies.into_iter().zip(answers.await) {
                        let _ = reply.send(answer);
                    }
                }
            },
        ));
        Self { queue }
    }

    pub async fn ask(&self, question: Q) -> Result<A, Fault> {
        let (reply, answer) = oneshot::channel();
        let _ = self.queue.unbounded_send((question, reply));
        answer.await.map_err(|_| Fault::lost_work())
    }
}
