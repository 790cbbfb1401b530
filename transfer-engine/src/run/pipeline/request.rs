//! What a job asks of the workers, and what it gets.

use std::ops::Range;

use bytes::Bytes;
use manifest_core::limits::PAGE_LENGTH;
use manifest_core::{Extent, Md5};

use super::pool::SLAB_LENGTH;
use crate::base::disk::is_zero;

/// Which bytes of a blob to hash.
pub(crate) struct Request {
    /// The blob's place in the job. Lower goes first.
    pub priority: u64,
    pub ranges: Vec<Range<u64>>,
    pub cut: Cut,
}

/// How a request's ranges become pieces.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Cut {
    /// One piece for each range.
    Whole,
    /// The non-zero pages of each range, cut where at least this many zeros follow.
    Pages { zero_gap: u64 },
}

/// Bytes of a blob, with their hash. They count against the memory budget until dropped.
pub(crate) struct Piece {
    pub offset: u64,
    pub length: u64,
    pub hash: Md5,
    pub data: Bytes,
}

impl Piece {
    pub fn extent(&self) -> Extent {
        Extent::new(self.offset, self.length, self.hash)
    }

    /// The bytes that lie within `range`, which must overlap the piece, and their offset.
    pub fn within(&self, range: &Range<u64>) -> (u64, Bytes) {
        let (start, end) = (self.offset.max(range.start), range.end.min(self.offset + self.length));
        (start, self.data.slice((start - self.offset) as usize..(end - self.offset) as usize))
    }
}

impl Request {
    /// Asks for each range as one piece.
    pub fn new(priority: u64, ranges: Vec<Range<u64>>) -> Self {
        Self { priority, ranges, cut: Cut::Whole }
    }

    /// Asks for the range of each extent.
    pub fn of_extents(priority: u64, extents: &[Extent]) -> Self {
        Self::new(priority, extents.iter().map(Extent::range).collect())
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

    /// Cuts the bytes of the runs into the pieces that are asked for, not yet hashed.
    pub(super) fn pieces(&self, runs: &[Range<u64>], bytes: &[Bytes]) -> Vec<Piece> {
        let mut pieces = Vec::with_capacity(self.ranges.len());
        for range in &self.ranges {
            let run = runs.partition_point(|run| run.end <= range.start);
            let start = (range.start - runs[run].start) as usize;
            let data = bytes[run].slice(start..start + (range.end - range.start) as usize);
            let piece = |start: usize, data: Bytes| Piece {
                offset: range.start + start as u64,
                length: data.len() as u64,
                hash: Md5::from_bytes([0; 16]),
                data,
            };
            match self.cut {
                Cut::Pages { zero_gap } => {
                    let parts = non_zero(&data, zero_gap as usize).into_iter();
                    pieces.extend(parts.map(|part| piece(part.start, data.slice(part))));
                }
                Cut::Whole => pieces.push(piece(0, data)),
            }
        }
        pieces
    }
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
