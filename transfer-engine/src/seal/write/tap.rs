//! Lets other work share the read that a seal makes.

use futures::future::LocalBoxFuture;

use crate::run::pipeline::Piece;

/// Hears of the bytes of one drive as they are checked. It must keep none of them.
pub(crate) trait Tap {
    /// The read is about to start.
    fn begin(&self);

    /// `path` is that of their file. They come in the order of [`Sealing::each_block`], less those
    /// that the seal need not read.
    ///
    /// [`Sealing::each_block`]: super::Sealing::each_block
    fn take<'a>(&'a self, path: &'a str, pieces: &'a [Piece]) -> LocalBoxFuture<'a, ()>;

    /// No more will come. It may be called again.
    fn end(&self) -> LocalBoxFuture<'_, ()>;
}
