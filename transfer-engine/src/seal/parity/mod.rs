//! The parity of a sealed drive: its files, how they are made, and how they heal.
//!
//! Stretches of files, the members, are laid end to end in whole sectors. A group is a table of
//! such sectors, filled row by row, with a few rows of parity below. Each column is one word of the
//! erasure code, and a CRC of each sector tells which ones are bad. So a column heals as many
//! sectors as it has rows of parity, and a run of damage is spread over all columns.
//!
//! A group is two files, each with half of the parity rows and a copy of the index. Nothing in them
//! is trusted: callers check what comes out against another hash. `docs/seal-format.md` specifies
//! the bytes.

mod catalog;
mod columns;
mod decoder;
mod encoder;
pub(crate) mod erasure;
mod geometry;
mod group;
mod remake;
mod sectors;
mod subtract;
#[cfg(test)]
mod tests;

pub(crate) use decoder::Decoder;
pub(crate) use encoder::{Encoder, Fingerprint};
pub(crate) use geometry::Geometry;
pub(crate) use group::{GroupFolder, Half, Outline, StoredGroup};
pub(crate) use remake::remake;
pub(crate) use subtract::{ReducedGroup, Reduction};
