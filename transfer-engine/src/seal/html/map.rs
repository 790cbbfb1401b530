//! A picture of where damage lies, among all the bytes of a manifest's blobs.

use std::ops::Range;

/// The receipt draws them as 8 rows of 50.
const CELLS: usize = 400;

/// A cell shows the worst of what it holds.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum CellState {
    NotChecked,
    Good,
    Healable,
    Failed,
}

pub(super) struct DamageMap {
    length: u64,
    pub cells: Vec<CellState>,
}

impl DamageMap {
    pub fn new(length: u64) -> Self {
        Self { length: length.max(1), cells: vec![CellState::NotChecked; CELLS] }
    }

    /// An empty range still marks the cell that it lies in.
    pub fn mark(&mut self, range: &Range<u64>, state: CellState) {
        let scaled = |offset: u64| u128::from(offset) * CELLS as u128;
        let first = (scaled(range.start) / u128::from(self.length)).min(CELLS as u128 - 1) as usize;
        let end = scaled(range.end).div_ceil(self.length.into()).min(CELLS as u128) as usize;
        for cell in &mut self.cells[first..end.max(first + 1)] {
            *cell = state.max(*cell);
        }
    }

    pub fn cell_length(&self) -> u64 {
        self.length.div_ceil(CELLS as u64)
    }
}
