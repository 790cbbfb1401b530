//! What takes a request's bytes once they are hashed.

use manifest_core::Extent;

use super::request::Piece;
use crate::api::Fault;
use crate::base::disk::Cursor;

/// It runs on the worker that did the hashing, so it may block. Its output goes to the blob.
pub(crate) trait Sink: Send + 'static {
    type Output: Send + 'static;

    /// If not, pieces may come without their bytes, which lets cached files skip the buffers.
    const NEEDS_BYTES: bool = true;

    /// Whether it must run in the queue's order, and never beside another sink that must.
    fn needs_turn(&self) -> bool {
        false
    }

    /// The pieces are in order of offset. `cursor` is shared by the sinks of one batch.
    fn take(self, pieces: Vec<Piece>, cursor: &mut Cursor) -> Result<Self::Output, Fault>;
}

/// Keeps each piece's range and hash, and frees its bytes.
pub(crate) struct KeepHashes;

impl Sink for KeepHashes {
    type Output = Vec<Extent>;
    const NEEDS_BYTES: bool = false;

    fn take(self, pieces: Vec<Piece>, _: &mut Cursor) -> Result<Vec<Extent>, Fault> {
        Ok(pieces.iter().map(Piece::extent).collect())
    }
}

/// Hands the pieces themselves to the blob, which is to send them to a store.
pub(crate) struct KeepPieces;

impl Sink for KeepPieces {
    type Output = Vec<Piece>;

    fn take(self, pieces: Vec<Piece>, _: &mut Cursor) -> Result<Vec<Piece>, Fault> {
        Ok(pieces)
    }
}
