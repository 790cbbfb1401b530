//! The queue in front of the threads that read and hash.
//!
//! Requests wait in manifest order. Whenever a worker is free, it gets as many as fill the hash
//! lanes and fit in memory.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::StreamExt;
use futures::channel::{mpsc, oneshot};
use tokio::sync::Semaphore;

use super::batch::{Batch, Disk, FollowUp, Input, Task};
use super::pool::{Pool, SLAB_LENGTH};
use super::request::{Piece, Request};
use crate::disk::Cursor;
use crate::hash::lanes;
use crate::job::Fault;

/// More workers than this would only split the memory into batches too small for the lanes.
const MAX_WORKERS: usize = 8;

pub(crate) struct Workers {
    queue: mpsc::UnboundedSender<Task>,
    count: usize,
    idle: Arc<Semaphore>,
}

impl Workers {
    /// Workers that share `memory`, of which one batch takes at most `batch_memory`.
    pub fn new(memory: u64, batch_memory: u64) -> Self {
        let slabs = |bytes: u64| (bytes / SLAB_LENGTH).clamp(1, 1 << 20) as usize;
        let count =
            std::thread::available_parallelism().map_or(2, usize::from).clamp(2, MAX_WORKERS);
        let idle = Arc::new(Semaphore::new(count));
        let (queue, tasks) = mpsc::unbounded();
        let batch_slabs = slabs(batch_memory).min(lanes().max(4));
        tokio::task::spawn_local(dispatch(
            tasks,
            Pool::new(slabs(memory)),
            batch_slabs,
            idle.clone(),
        ));
        Self { queue, count, idle }
    }

    /// Hashes the request's bytes, and runs `follow_up` on the same thread.
    pub async fn run<T: Send + 'static>(
        &self,
        request: Request,
        input: Input,
        follow_up: impl FnOnce(Vec<Piece>, &mut Cursor) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, Fault> {
        let (reply, answer) = oneshot::channel();
        let follow_up: FollowUp = Box::new(move |pieces, cursor| {
            let is_wanted = !reply.is_canceled();
            let result = is_wanted
                .then(|| pieces.map_err(Fault::from).and_then(|pieces| follow_up(pieces, cursor)));
            Box::new(move || _ = result.map(|result| reply.send(result)))
        });
        let _ = self.queue.unbounded_send(Task { runs: request.runs(), request, input, follow_up });
        answer.await.unwrap_or_else(|_| Err(Fault::lost_work()))
    }

    /// Runs file work that hashes nothing, in a batch with the rest.
    pub async fn call<T: Send + 'static>(
        &self,
        priority: u64,
        work: impl FnOnce(&mut Cursor) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, Fault> {
        let nothing = Input::Fetched(Vec::new());
        self.run(Request::new(priority, Vec::new()), nothing, |_, cursor| work(cursor)).await
    }

    /// Waits for the batches under way, so that no write outlives the job. Nothing runs after it.
    pub async fn shut_down(&self) {
        self.queue.close_channel();
        let _all = self.idle.acquire_many(self.count as u32).await;
        self.idle.close();
    }
}

async fn dispatch(
    mut arrivals: mpsc::UnboundedReceiver<Task>,
    pool: Arc<Pool>,
    batch_slabs: usize,
    idle: Arc<Semaphore>,
) {
    let disk = Arc::new(Disk::default());
    let mut waiting = BTreeMap::new();
    let mut serial = 0u64;
    let mut enqueue = |waiting: &mut BTreeMap<_, _>, task: Task| {
        serial += 1;
        let offset = task.runs.first().map_or(0, |run| run.start);
        waiting.insert((task.request.priority, offset, serial), task);
    };
    loop {
        if waiting.is_empty() {
            let Some(task) = arrivals.next().await else { return };
            enqueue(&mut waiting, task);
        }
        let Ok(worker) = idle.clone().acquire_owned().await else { return };
        while let Ok(task) = arrivals.try_recv() {
            enqueue(&mut waiting, task);
        }
        let (mut batch, batch_slabs) =
            (Batch::default(), disk.batch_slabs(batch_slabs, waiting.len()));
        while let Some(next) =
            waiting.first_entry().filter(|next| batch.has_room_for(next.get(), batch_slabs))
        {
            batch.add(next.remove());
        }
        // Waiting for the whole batch's memory keeps the lanes full when the store is the limit.
        let reserved = pool.reserve(batch.slabs).await;
        let (pool, disk) = (pool.clone(), disk.clone());
        let work = tokio::task::spawn_blocking(move || (batch.run(&pool, reserved, &disk), worker));
        // The job's thread is woken once for the batch, and hands out the answers itself.
        tokio::task::spawn_local(async move {
            work.await.into_iter().flat_map(|(replies, _worker)| replies).for_each(|reply| reply());
        });
    }
}
