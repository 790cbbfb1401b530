//! Gets bytes read and hashed in large batches, for jobs that are written one blob at a time.
//!
//! A blob sends a [`Request`] for some of its ranges, with a [`Sink`]. Requests wait in a queue
//! that decides their order. A free worker takes as many as fill its hash lanes, reads them in one
//! run, hashes them side by side, and hands each request's pieces to its sink while they are still
//! in the processor's cache. The pipeline never writes: what becomes of the bytes is the sink's job.
//!
//! Where the order matters to a disk, batches take turns at reading, and again at their sinks. So
//! the disk sees one sequence, while the hashing between the two still runs side by side.

mod batch;
mod input;
mod matcher;
mod pool;
mod queue;
mod request;
mod sink;
mod turns;
mod workers;

pub(crate) use input::{Input, InputFile};
pub(crate) use matcher::PathMatcher;
pub(crate) use pool::SLAB_LENGTH;
pub(crate) use request::{Cut, Piece, Request};
pub(crate) use sink::{KeepHashes, KeepPieces, Sink};
pub(crate) use turns::{Turn, Turns};
pub(crate) use workers::{Budget, Workers};
