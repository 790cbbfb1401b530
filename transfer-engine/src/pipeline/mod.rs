//! Gets bytes read and hashed in large batches, for jobs that are written one blob at a time.

mod batch;
mod input;
mod pool;
mod request;
mod workers;

pub(crate) use batch::Input;
pub(crate) use input::{InputFile, PathMatcher};
pub(crate) use pool::SLAB_LENGTH;
pub(crate) use request::{Piece, Request, Wants};
pub(crate) use workers::Workers;
