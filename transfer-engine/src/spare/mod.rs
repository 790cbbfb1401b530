//! The spare: one more disk, from which any one lost drive can be rebuilt.
//!
//! The blocks of a drive's files, end to end, are its `stream`, and the spare holds the XOR of all
//! streams. That is cut into `pieces`. Each is replaced whole, and its label says which generation
//! of each stream it holds. So a crash leaves every piece true, and to `fold` a drive, to bring it up
//! to date and to take it out again are one step: XOR the blocks in which two generations differ.
//!
//! A drive's `documents` are kept as they are, and its parity only in outline. So any copy of a
//! drive serves as a survivor, and so does one that was signed or sealed again.
//!
//! Every file of the spare has parity of its own (`guarded`). `docs/spare-format.md` specifies them.

mod blocks;
mod check;
mod disk;
mod documents;
mod fold;
mod folding;
mod guarded;
mod note;
mod pieces;
mod stream;
mod writer;

pub(crate) use blocks::DriveBlocks;
pub(crate) use check::check_spare;
pub use disk::Spare;
pub(crate) use documents::Documents;
pub(crate) use folding::{Folding, seal_and_fold};
pub(crate) use note::{is_folded_as_another, note_folded};
pub(crate) use pieces::{FoundPiece, PieceFolder, PieceReader, PieceWriter, SparePiece};
pub(crate) use stream::Stream;
