//! The threads that read and hash. Whenever one is free, it gets as many of the waiting requests as
//! fill the hash lanes and fit in memory.

use std::cell::RefCell;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;

use futures::channel::{mpsc, oneshot};
use futures::{StreamExt, TryStreamExt, stream};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use super::batch::{Batch, CacheHistory, Deliver, Task};
use super::input::Input;
use super::pool::{Pool, SLAB_LENGTH};
use super::queue::ReadQueue;
use super::request::{Piece, Request};
use super::sink::Sink;
use super::turns::Turns;
use crate::api::{Fault, JobOptions};
use crate::base::disk::{Cursor, DiskType, Tree, reading_order};
use crate::base::hash::lanes;
use crate::base::threads::blocking;

/// More workers than this would only split the memory into batches too small for the lanes.
const MAX_WORKERS: usize = 8;

/// How the workers use their memory.
#[derive(Clone, Copy)]
pub(crate) struct Budget {
    /// What all of them share.
    pub memory: u64,
    /// The most that one batch takes.
    pub batch_memory: u64,
    /// There is one worker for each core, but no fewer than this.
    pub least_workers: usize,
}

pub(crate) struct Workers {
    /// The job's memory, of which they have a share.
    pub memory: u64,
    pub halt: CancellationToken,
    crew: RefCell<Crew>,
    disk_type: DiskType,
    reads: Rc<Turns>,
}

/// The workers of one budget.
#[derive(Clone)]
struct Crew {
    queue: mpsc::UnboundedSender<Task>,
    count: usize,
    idle: Arc<Semaphore>,
}

impl Crew {
    fn start(budget: Budget, disk_type: DiskType, reads: &Rc<Turns>) -> Self {
        let slabs = |bytes: u64| (bytes / SLAB_LENGTH).clamp(1, 1 << 20) as usize;
        let cores = std::thread::available_parallelism().map_or(2, usize::from);
        let count = cores.clamp(budget.least_workers, MAX_WORKERS);
        let idle = Arc::new(Semaphore::new(count));
        let (queue, tasks) = mpsc::unbounded();
        let dispatcher = Dispatcher {
            pool: Pool::new(slabs(budget.memory)),
            batch_slabs: slabs(budget.batch_memory).min(lanes().max(4)),
            disk_type,
            idle: idle.clone(),
            reads: reads.clone(),
        };
        tokio::task::spawn_local(dispatcher.run(tasks));
        Self { queue, count, idle }
    }
}

impl Workers {
    pub fn new(budget: Budget, options: &JobOptions, halt: CancellationToken) -> Self {
        let (memory, disk_type, reads) = (options.memory, options.disk_type, Rc::default());
        Self {
            memory,
            halt,
            crew: RefCell::new(Crew::start(budget, disk_type, &reads)),
            disk_type,
            reads,
        }
    }

    /// Lets the batches under way end, frees their memory, and goes on with another budget.
    pub async fn restart(&self, budget: Budget) {
        self.shut_down().await;
        self.crew.replace(Crew::start(budget, self.disk_type, &self.reads));
    }

    /// Hashes the request's bytes, and hands them to `sink` on the same thread. The request is
    /// queued by this call, and not only when its answer is awaited.
    pub fn run<S: Sink>(
        &self,
        request: Request,
        input: Input,
        sink: S,
    ) -> impl Future<Output = Result<S::Output, Fault>> + use<S> {
        let sink_needs_turn = sink.needs_turn();
        let (reply, answer) = oneshot::channel();
        let deliver: Deliver = Box::new(move |pieces, cursor| {
            // A blob that has given up must cause no further write.
            if reply.is_canceled() {
                return Box::new(|| {});
            }
            let output = match pieces {
                Ok(pieces) => sink.take(pieces, cursor),
                Err(failure) => Err(failure.into()),
            };
            Box::new(move || _ = reply.send(output))
        });
        let _ = self.crew.borrow().queue.unbounded_send(Task {
            runs: request.runs(),
            request,
            input,
            needs_bytes: S::NEEDS_BYTES,
            sink_needs_turn,
            deliver,
        });
        async move { answer.await.unwrap_or_else(|_| Err(Fault::lost_work())) }
    }

    /// Runs work that reads a spinning disk, while no batch does.
    pub async fn between_reads<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        let mut turn = self.reads.take();
        blocking(move || {
            turn.wait_blocking();
            work()
        })
        .await
    }

    /// Runs file work that hashes nothing, in a batch with the rest.
    pub async fn call<T: Send + 'static>(
        &self,
        priority: u64,
        work: impl FnOnce(&mut Cursor) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, Fault> {
        let nothing = Input::Fetched(Vec::new());
        self.run(Request::new(priority, Vec::new()), nothing, Call { work }).await
    }

    /// Waits for the batches under way, so that no write outlives the job. Nothing runs after it.
    pub async fn shut_down(&self) {
        let Crew { queue, count, idle } = self.crew.borrow().clone();
        queue.close_channel();
        let _all = idle.acquire_many(count as u32).await;
        idle.close();
    }

    /// Runs `work` on the parts of one blob, enough at once to fill the buffers.
    pub async fn each_part<T, E>(
        &self,
        parts: impl Iterator<Item = T>,
        work: impl AsyncFn(T) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut parts = parts.peekable();
        let Some(first) = parts.next() else { return Ok(()) };
        if parts.peek().is_none() {
            return work(first).await;
        }
        let at_once = (2 * self.memory / SLAB_LENGTH) as usize;
        let parts = stream::iter(std::iter::once(first).chain(parts)).map(Ok);
        Box::pin(parts.try_for_each_concurrent(at_once, |part| work(part))).await
    }

    pub fn spins(&self, tree: &Tree) -> bool {
        tree.file_system().spins(self.disk_type)
    }

    /// The indexes of `paths`, in the order in which to read their files.
    pub async fn reading_order(&self, tree: &Arc<Tree>, paths: Vec<PathBuf>) -> Vec<usize> {
        let (tree, halt) = (tree.clone(), self.halt.clone());
        self.between_reads(move || reading_order(&tree, &paths, || halt.is_cancelled())).await
    }
}

struct Call<F> {
    work: F,
}

impl<T, F> Sink for Call<F>
where
    T: Send + 'static,
    F: FnOnce(&mut Cursor) -> Result<T, Fault> + Send + 'static,
{
    type Output = T;

    fn take(self, _: Vec<Piece>, cursor: &mut Cursor) -> Result<T, Fault> {
        (self.work)(cursor)
    }
}

/// Makes batches of the waiting requests, and starts each on a free worker.
struct Dispatcher {
    pool: Arc<Pool>,
    batch_slabs: usize,
    disk_type: DiskType,
    idle: Arc<Semaphore>,
    reads: Rc<Turns>,
}

impl Dispatcher {
    async fn run(self, mut arrivals: mpsc::UnboundedReceiver<Task>) {
        let cache = Arc::new(CacheHistory::default());
        let sinks = Turns::default();
        let mut waiting = ReadQueue::new();
        loop {
            if waiting.is_empty() {
                let Some(task) = arrivals.next().await else { return };
                enqueue(&mut waiting, task);
            }
            let Ok(worker) = self.idle.clone().acquire_owned().await else { return };
            while let Ok(task) = arrivals.try_recv() {
                enqueue(&mut waiting, task);
            }
            let batch_slabs = cache.batch_slabs(self.batch_slabs, waiting.len());
            let mut batch = Batch::default();
            while let Some(task) = waiting.pop_if(|task| batch.has_room_for(task, batch_slabs)) {
                batch.add(task, self.disk_type);
            }
            // Waiting for the whole batch's memory keeps the lanes full when the store is the limit.
            let reserved = self.pool.reserve(batch.slabs).await;
            // A batch has its worker and its memory before its turns, so those it waits for have too.
            batch.take_turns(&self.reads, &sinks);
            let (pool, cache) = (self.pool.clone(), cache.clone());
            let work =
                tokio::task::spawn_blocking(move || (batch.run(&pool, reserved, &cache), worker));
            // The job's thread is woken once for the batch, and hands out the answers itself.
            tokio::task::spawn_local(async move {
                if let Ok((replies, worker)) = work.await {
                    drop(worker);
                    for reply in replies {
                        reply();
                    }
                }
            });
        }
    }
}

fn enqueue(queue: &mut ReadQueue<Task>, task: Task) {
    let offset = task.runs.first().map_or(0, |run| run.start);
    queue.push(task.request.priority, offset, task);
}
