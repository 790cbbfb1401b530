//! One batch of a worker: read in one run, hash side by side, and hand the pieces to the sinks.
//!
//! Bytes normally pass through pooled buffers, with the runs of many requests packed into each. If
//! only hashes are wanted and the system has the bytes cached, one small buffer serves instead.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};

use bytes::Bytes;
use manifest_core::Md5;
use tokio::sync::OwnedSemaphorePermit;

use super::input::Input;
use super::pool::{Buffer, Pool, SLAB_LENGTH};
use super::request::{Cut, Piece, Request};
use super::turns::{Turn, Turns};
use crate::api::{Failure, FailureKind, Remedy};
use crate::base::disk::{Cursor, DiskType, system};
use crate::base::hash::{md5_each, md5_sliced};
use crate::base::ranges;

const MAX_TASKS: usize = 256;
/// Out of buffers, hashing waits for memory, and more lanes than this gain nothing.
const MAX_FILLED_SLABS: usize = 16;
/// From this length on, reads are worth keeping in one sequence on any disk.
const LONG_READ: u64 = 1 << 20;
/// A look into the page cache that misses can cost a seek, so this many batches then do not look.
const BATCHES_AFTER_A_MISS: u32 = 16;
/// A rare page that the system has dropped is simply read: one for so many bytes that it had.
const CACHED_PER_MISS: usize = 2 << 20;

/// Runs a request's sink on the worker, and returns what hands its output over.
pub(super) type Deliver = Box<dyn FnOnce(Result<Vec<Piece>, Failure>, &mut Cursor) -> Reply + Send>;
pub(super) type Reply = Box<dyn FnOnce() + Send>;

pub(super) struct Task {
    pub request: Request,
    pub runs: Vec<Range<u64>>,
    pub input: Input,
    pub needs_bytes: bool,
    pub sink_needs_turn: bool,
    pub deliver: Deliver,
}

/// What the workers have learnt of the page cache.
#[derive(Default)]
pub(super) struct CacheHistory {
    cold_batches: AtomicU32,
    was_cached: AtomicBool,
}

impl CacheHistory {
    /// How many of the `allowed` slabs the next batch should span, with so many tasks `waiting`.
    pub fn batch_slabs(&self, allowed: usize, waiting: usize) -> usize {
        // The last tasks are shared out, or one worker would finish alone.
        if self.was_cached.load(Relaxed) && waiting > allowed {
            allowed
        } else {
            allowed.min(MAX_FILLED_SLABS)
        }
    }
}

#[derive(Default)]
pub(super) struct Batch {
    tasks: Vec<Task>,
    /// The bytes used in each buffer. Runs are packed in order, and none spans two buffers.
    fills: Vec<u64>,
    pub slabs: usize,
    longest: u64,
    reads_spinning_disk: bool,
    read_turn: Option<Turn>,
    sink_turn: Option<Turn>,
}

impl Batch {
    pub fn has_room_for(&self, task: &Task, batch_slabs: usize) -> bool {
        let length = match task.input {
            Input::File(_) => ranges::total(&task.runs),
            Input::Fetched(_) => 0,
        };
        let fits_last = self.fills.last().is_some_and(|fill| fill + length <= SLAB_LENGTH);
        let more_slabs = if fits_last { 0 } else { length.div_ceil(SLAB_LENGTH) as usize };
        self.tasks.is_empty()
            || (self.tasks.len() < MAX_TASKS && self.slabs + more_slabs <= batch_slabs)
    }

    pub fn add(&mut self, task: Task, disk_type: DiskType) {
        if let Input::File(file) = &task.input {
            self.reads_spinning_disk |= file.tree().file_system().spins(disk_type);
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

    /// Puts the batch in line behind those that were started before it, where it needs to be.
    pub fn take_turns(&mut self, reads: &Turns, sinks: &Turns) {
        if self.reads_spinning_disk || self.longest >= LONG_READ {
            self.read_turn = Some(reads.take());
        }
        if self.tasks.iter().any(|task| task.sink_needs_turn) {
            self.sink_turn = Some(sinks.take());
        }
    }

    pub fn run(
        mut self,
        pool: &Arc<Pool>,
        reserved: Option<OwnedSemaphorePermit>,
        cache: &CacheHistory,
    ) -> Vec<Reply> {
        let mut cursor = Cursor::default();
        let read_turn = self.read_turn.take();
        let cached = self.hash_from_page_cache(&mut cursor, pool, cache);
        cache.was_cached.store(cached.is_some(), Relaxed);
        let results =
            cached.unwrap_or_else(|| self.read_and_hash(&mut cursor, pool, reserved, read_turn));
        if let Some(turn) = &mut self.sink_turn {
            turn.wait_blocking();
        }
        self.tasks
            .into_iter()
            .zip(results)
            .map(|(task, pieces)| (task.deliver)(pieces, &mut cursor))
            .collect()
    }

    /// Long ranges that the system has in memory need no long reads, and so only one buffer.
    fn hash_from_page_cache(
        &self,
        cursor: &mut Cursor,
        pool: &Arc<Pool>,
        cache: &CacheHistory,
    ) -> Option<Vec<Result<Vec<Piece>, Failure>>> {
        // A look that misses makes the system read ahead, at as many places as there are lanes.
        let is_suitable = !self.reads_spinning_disk
            && self.tasks.len() <= 2 * self.slabs
            && self.tasks.iter().all(|task| !task.needs_bytes && task.request.cut == Cut::Whole);
        if !is_suitable
            || self.slabs < 2
            || cache.cold_batches.try_update(Relaxed, Relaxed, |left| left.checked_sub(1)).is_ok()
        {
            return None;
        }
        let mut files = Vec::new();
        // Each range of each task, with its open file.
        let mut places = Vec::new();
        for task in &self.tasks {
            let Input::File(file) = &task.input else { return None };
            if file.bypasses_cache() {
                return None;
            }
            let open = file.open(cursor).ok()?;
            places.extend(task.request.ranges.iter().map(|range| (open.clone(), range)));
            files.push((file, open));
        }
        let lengths: Vec<_> = places.iter().map(|(_, range)| range.end - range.start).collect();
        let mut credit = if cache.was_cached.load(Relaxed) { 4 * CACHED_PER_MISS } else { 0 };
        let fill = |index: usize, offset, slice: &mut [u8]| {
            let (file, range) = &places[index];
            let offset = range.start + offset;
            if system::read_cached(file, offset, slice) {
                credit += slice.len();
                return true;
            }
            let can_afford_it = credit >= CACHED_PER_MISS;
            credit = credit.saturating_sub(CACHED_PER_MISS);
            can_afford_it
                && system::read_at(file, offset, slice).is_ok_and(|length| length == slice.len())
        };
        // The batch's reservation covers it.
        let mut buffer = pool.take(SLAB_LENGTH, &mut None).ok()?;
        let Some(hashes) = md5_sliced(&lengths, buffer.as_mut(), fill) else {
            cache.cold_batches.store(BATCHES_AFTER_A_MISS, Relaxed);
            return None;
        };
        let mut hashes = hashes.into_iter();
        let piece = |(range, hash): (&Range<u64>, Md5)| Piece {
            offset: range.start,
            length: range.end - range.start,
            hash,
            data: Bytes::new(),
        };
        let results = self.tasks.iter().zip(&files).map(|(task, (file, open))| {
            let pieces = task.request.ranges.iter().zip(&mut hashes).map(piece).collect();
            file.check_unchanged(open).map(|()| pieces)
        });
        Some(results.collect())
    }

    fn read_and_hash(
        &self,
        cursor: &mut Cursor,
        pool: &Arc<Pool>,
        mut reserved: Option<OwnedSemaphorePermit>,
        mut turn: Option<Turn>,
    ) -> Vec<Result<Vec<Piece>, Failure>> {
        let mut filler =
            match self.fills.iter().map(|&fill| pool.take(fill, &mut reserved)).collect() {
                Ok(buffers) => Filler { buffers, fills: &self.fills, index: 0, used: 0 },
                Err(error) => {
                    let failure =
                        Failure::new(FailureKind::Io, format!("no memory for a buffer: {error}"))
                            .remedy(Remedy::LessMemory);
                    return self.tasks.iter().map(|_| Err(failure.clone())).collect();
                }
            };
        if let Some(turn) = &mut turn {
            turn.wait_blocking();
        }
        let places: Vec<_> = self.tasks.iter().map(|task| filler.read(task, cursor)).collect();
        drop(turn);

        let buffers: Vec<_> = filler.buffers.into_iter().map(Bytes::from_owner).collect();
        let cut = |(task, places): (&Task, Result<Vec<Place>, Failure>)| {
            let read: Vec<_> =
                places?.into_iter().map(|(buffer, place)| buffers[buffer].slice(place)).collect();
            let runs = if let Input::Fetched(runs) = &task.input { runs } else { &read };
            Ok(task.request.pieces(&task.runs, runs))
        };
        let mut results: Vec<Result<Vec<Piece>, Failure>> =
            self.tasks.iter().zip(places).map(cut).collect();

        let mut pieces: Vec<_> = results.iter_mut().flatten().flatten().collect();
        let hashes = md5_each(&pieces.iter().map(|piece| &piece.data[..]).collect::<Vec<_>>());
        for (piece, hash) in pieces.iter_mut().zip(hashes) {
            piece.hash = hash;
        }
        results
    }
}

/// A buffer's index, and a stretch of it.
type Place = (usize, Range<usize>);

/// Reads runs into the places that [`Batch::add`] planned.
struct Filler<'a> {
    buffers: Vec<Buffer>,
    fills: &'a [u64],
    index: usize,
    used: usize,
}

impl Filler<'_> {
    fn read(&mut self, task: &Task, cursor: &mut Cursor) -> Result<Vec<Place>, Failure> {
        let Input::File(file) = &task.input else { return Ok(Vec::new()) };
        let places: Vec<_> = task.runs.iter().map(|run| self.place(run.end - run.start)).collect();
        let open = file.open(cursor)?;
        for (run, (index, place)) in task.runs.iter().zip(&places) {
            file.read(&open, run.start, &mut self.buffers[*index].as_mut()[place.clone()])?;
        }
        Ok(places)
    }

    fn place(&mut self, length: u64) -> Place {
        if self.used as u64 == self.fills[self.index] {
            self.index += 1;
            self.used = 0;
        }
        let start = self.used;
        self.used += length as usize;
        (self.index, start..self.used)
    }
}
