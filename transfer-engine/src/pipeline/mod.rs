//! Gets bytes read and hashed in large batches, for jobs that are written one blob at a time.
//!
//! A blob sends a [`Request`] for some of its ranges, with a [`Sink`]. Requests wait in a queue
//! that decides their order. A free worker takes as many as fill its hash lanes, reads them in one
//! run, hashes them side by side, and hands each request's pieces to its sink while they are still
//! in the processor's cache. The pipeline never writes: what becomes of the bytes is the sink's job.

mod batch;
mod input;
mod matcher;
mod pool;
mod queue;
mod request;
mod sink;
mod workers;

pub(crate) use input::{Input, InputFile};
pub(crate) use matcher::PathMatcher;
pub(crate) use pool::SLAB_LENGTH;
pub(crate) use request::{Cut, Piece, Request};
pub(crate) use sink::{KeepHashes, KeepPieces, Sink};
pub(crate) use workers::Workers;
