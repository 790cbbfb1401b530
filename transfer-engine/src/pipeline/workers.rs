//! The threads that read and hash.
//!
//! Requests wait in manifest order. A worker takes as many as fill the hash lanes, reads them in
//! one run, hashes them side by side, and then does each request's own follow-up while its bytes
//! are still in cache.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex, PoisonError};

use bytes::Bytes;
use futures::StreamExt;
use futures::channel::{mpsc, oneshot};
use manifest_core::Md5;
use manifest_core::limits::PAGE_LENGTH;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::pool::{Buffer, Pool};
use super::{InputFile, SLAB_LENGTH};
use crate::hash::{lanes, md5_each};
use crate::job::{Failure, FailureKind, Fault};
use crate::support::{Cursor, is_zero};

/// More workers than this would only split the memory into batches too small for the lanes.
const MAX_WORKERS: usize = 8;
const MAX_BATCH_TASKS: usize = 256;
/// From this length on, reads are worth keeping in one sequence.
const LONG_READ: u64 = 1 << 20;

/// Which bytes of a blob to hash.
pub(crate) struct Request {
    /// The blob's place in the job. Earlier blobs, and then earlier offsets, are read first.
    pub turn: u64,
    /// Each range gives one [`Piece`].
    pub ranges: Vec<Range<u64>>,
    /// If set, a range instead gives its non-zero pages, cut where at least this many zeros follow.
    pub zero_gap: Option<u64>,
}

impl Request {
    pub fn new(turn: u64, ranges: Vec<Range<u64>>) -> Self {
        Self { turn, ranges, zero_gap: None }
    }

    /// The ranges with neighbours joined, each to be read in one go.
    pub fn runs(&self) -> Vec<Range<u64>> {
        let mut runs = self.ranges.clone();
        runs.dedup_by(|next, run| {
            let joins = run.end == next.start && next.end - run.start <= SLAB_LENGTH;
            if joins {
                run.end = next.end;
            }
            joins
        });
        runs
    }
}

/// Bytes of a blob, with their hash. They count against the memory budget until dropped.
pub(crate) struct Piece {
    pub offset: u64,
    pub data: Bytes,
    pub hash: Md5,
}

pub(super) enum Input {
    File(Arc<InputFile>),
    /// The bytes of each run.
    Fetched(Vec<Bytes>),
}

type FollowUp = Box<dyn FnOnce(Result<Vec<Piece>, Failure>, &mut Cursor) + Send>;

struct Task {
    request: Request,
    runs: Vec<Range<u64>>,
    input: Input,
    follow_up: FollowUp,
}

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
    pub(super) async fn run<T: Send + 'static>(
        &self,
        request: Request,
        input: Input,
        follow_up: impl FnOnce(Vec<Piece>, &mut Cursor) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, Fault> {
        let (reply, answer) = oneshot::channel();
        let follow_up: FollowUp = Box::new(move |pieces, cursor| {
            if !reply.is_canceled() {
                let pieces = pieces.map_err(Fault::from);
                let _ = reply.send(pieces.and_then(|pieces| follow_up(pieces, cursor)));
            }
        });
        let _ = self.queue.unbounded_send(Task { runs: request.runs(), request, input, follow_up });
        answer.await.unwrap_or_else(|_| Err(Fault::lost_work()))
    }

    /// Runs file work that hashes nothing, in a batch with the rest.
    pub async fn call<T: Send + 'static>(
        &self,
        turn: u64,
        work: impl FnOnce(&mut Cursor) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, Fault> {
        let nothing = Input::Fetched(Vec::new());
        self.run(Request::new(turn, Vec::new()), nothing, |_, cursor| work(cursor)).await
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
    let disk = Arc::new(Mutex::new(()));
    let mut waiting = BTreeMap::new();
    let mut serial = 0u64;
    let mut enqueue = |waiting: &mut BTreeMap<_, _>, task: Task| {
        serial += 1;
        let offset = task.runs.first().map_or(0, |run| run.start);
        waiting.insert((task.request.turn, offset, serial), task);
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
        let mut batch = Batch::default();
        while let Some(next) = waiting.first_entry() {
            if !batch.tasks.is_empty() && batch.is_full_for(next.get(), batch_slabs) {
                break;
            }
            batch.add(next.remove());
        }
        // Waiting for the whole batch's memory keeps the lanes full when the store is the limit.
        let reserved = pool.reserve(batch.slabs).await;
        let (pool, disk) = (pool.clone(), disk.clone());
        tokio::task::spawn_blocking(move || {
            batch.run(&pool, reserved, &disk);
            drop(worker);
        });
    }
}

#[derive(Default)]
struct Batch {
    tasks: Vec<Task>,
    /// The bytes used in each buffer. Runs are packed in order, and none spans two buffers.
    fills: Vec<u64>,
    slabs: usize,
    longest: u64,
}

impl Batch {
    fn is_full_for(&self, task: &Task, batch_slabs: usize) -> bool {
        let length = match task.input {
            Input::File(_) => crate::support::ranges::total(&task.runs),
            Input::Fetched(_) => 0,
        };
        let fits_last = self.fills.last().is_some_and(|fill| fill + length <= SLAB_LENGTH);
        let more_slabs = if fits_last { 0 } else { length.div_ceil(SLAB_LENGTH) as usize };
        self.tasks.len() == MAX_BATCH_TASKS || self.slabs + more_slabs > batch_slabs
    }

    fn add(&mut self, task: Task) {
        if let Input::File(_) = task.input {
            for length in task.runs.iter().map(|run| run.end - run.start) {
                self.longest = self.longest.max(length);
                match self.fills.last_mut() {
                    Some(fill) if *fill + length <= SLAB_LENGTH => *fill += length,
                    _ => {
                        self.fills.push(length);
                        self.slabs += length.div_ceil(SLAB_LENGTH) as usize;
                    }
                }
            }
        }
        self.tasks.push(task);
    }

    fn run(self, pool: &Arc<Pool>, mut reserved: Option<OwnedSemaphorePermit>, disk: &Mutex<()>) {
        let mut cursor = Cursor::default();
        let buffers = self.fills.iter().map(|&fill| pool.take(fill, &mut reserved)).collect();
        let mut packer = match buffers {
            Ok(buffers) => Packer { buffers, fills: self.fills, index: 0, used: 0 },
            Err(error) => {
                let message = format!("no memory for a read buffer: {error}; lower --memory");
                let failure = Failure::new(FailureKind::Io, message);
                let fail = |task: Task| (task.follow_up)(Err(failure.clone()), &mut cursor);
                return self.tasks.into_iter().for_each(fail);
            }
        };

        // Two long runs at once would make a spinning disk seek between them.
        let turn = (self.longest >= LONG_READ)
            .then(|| disk.lock().unwrap_or_else(PoisonError::into_inner));
        let read_task = |task: Task| {
            let filled = packer.read(task.input, &task.runs, &mut cursor);
            (task.request, task.runs, filled, task.follow_up)
        };
        let read: Vec<_> = self.tasks.into_iter().map(read_task).collect();
        drop(turn);

        let buffers: Vec<_> = packer.buffers.into_iter().map(Bytes::from_owner).collect();
        let cut_task = |(request, runs, filled, follow_up): (_, Vec<_>, Result<Filled, _>, _)| {
            (filled.map(|filled| cut(&request, &runs, &filled.into_bytes(&buffers))), follow_up)
        };
        let mut done: Vec<(Result<Vec<Piece>, Failure>, FollowUp)> =
            read.into_iter().map(cut_task).collect();
        drop(buffers);

        let mut pieces: Vec<_> = done.iter_mut().flat_map(|(pieces, _)| pieces).flatten().collect();
        let hashes = md5_each(&pieces.iter().map(|piece| &piece.data[..]).collect::<Vec<_>>());
        pieces.iter_mut().zip(hashes).for_each(|(piece, hash)| piece.hash = hash);

        done.into_iter().for_each(|(pieces, follow_up)| follow_up(pieces, &mut cursor));
    }
}

/// Hands out the places that [`Batch::add`] planned.
struct Packer {
    buffers: Vec<Buffer>,
    fills: Vec<u64>,
    index: usize,
    used: usize,
}

enum Filled {
    /// The buffer and the place in it of each run.
    Places(Vec<(usize, Range<usize>)>),
    Fetched(Vec<Bytes>),
}

impl Packer {
    fn read(
        &mut self,
        input: Input,
        runs: &[Range<u64>],
        cursor: &mut Cursor,
    ) -> Result<Filled, Failure> {
        let file = match input {
            Input::File(file) => file,
            Input::Fetched(runs) => return Ok(Filled::Fetched(runs)),
        };
        let places: Vec<_> = runs.iter().map(|run| self.place(run.end - run.start)).collect();
        let open = file.open(cursor)?;
        for (run, (index, place)) in runs.iter().zip(&places) {
            file.read(&open, run.start, &mut self.buffers[*index].as_mut()[place.clone()])?;
        }
        Ok(Filled::Places(places))
    }

    fn place(&mut self, length: u64) -> (usize, Range<usize>) {
        if self.used as u64 == self.fills[self.index] {
            (self.index, self.used) = (self.index + 1, 0);
        }
        let start = self.used;
        self.used += length as usize;
        (self.index, start..self.used)
    }
}

impl Filled {
    fn into_bytes(self, buffers: &[Bytes]) -> Vec<Bytes> {
        match self {
            Self::Places(places) => {
                places.into_iter().map(|(n, at)| buffers[n].slice(at)).collect()
            }
            Self::Fetched(runs) => runs,
        }
    }
}

/// Cuts the bytes of the runs into the pieces that the request asks for, not yet hashed.
fn cut(request: &Request, runs: &[Range<u64>], bytes: &[Bytes]) -> Vec<Piece> {
    let mut pieces = Vec::with_capacity(request.ranges.len());
    for range in &request.ranges {
        let run = runs.partition_point(|run| run.end <= range.start);
        let start = (range.start - runs[run].start) as usize;
        let data = bytes[run].slice(start..start + (range.end - range.start) as usize);
        let piece = |start: usize, data| Piece {
            offset: range.start + start as u64,
            data,
            hash: Md5::from_bytes([0; 16]),
        };
        match request.zero_gap {
            None => pieces.push(piece(0, data)),
            Some(gap) => {
                let parts = non_zero(&data, gap as usize).into_iter();
                pieces.extend(parts.map(|part| piece(part.start, data.slice(part))));
            }
        }
    }
    pieces
}

/// The stretches of pages that hold data, kept in one piece across fewer than `gap` zeros.
fn non_zero(data: &[u8], gap: usize) -> Vec<Range<usize>> {
    const PAGE: usize = PAGE_LENGTH as usize;
    let mut parts: Vec<Range<usize>> = Vec::new();
    for (start, page) in (0..).step_by(PAGE).zip(data.chunks(PAGE)) {
        if is_zero(page) {
            continue;
        }
        match parts.last_mut() {
            Some(part) if start - part.end < gap => part.end = start + page.len(),
            _ => parts.push(start..start + page.len()),
        }
    }
    parts
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_last_byte_is_never_taken_for_zeros() {
        for length in [1, 7, 511, 512, 513, (4 << 20) - 1, 4 << 20] {
            let mut data = vec![0; length];
            assert!(non_zero(&data, 4096).is_empty());
            data[length - 1] = 1;
            assert_eq!(
                non_zero(&data, 4096),
                Vec::from_iter(Some((length - 1) / 512 * 512..length))
            );
        }
    }

    #[test]
    fn only_long_runs_of_zeros_part_ranges() {
        let mut data = vec![0; 16_384];
        for at in [0, 4096, 4096 + 512 + 4096] {
            data[at] = 1;
        }
        assert_eq!(non_zero(&data, 4096), [0..4608, 8704..9216]);
    }
}
