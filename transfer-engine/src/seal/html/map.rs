//! A picture of where damage lies, among all the bytes of a manifest's blobs.

use std::ops::Range;

use super::html::{Html, size};

const WIDTH: usize = 50;
const CELLS: usize = 8 * WIDTH;
/// From one cell to the next, in the picture's own units.
const STEP: usize = 16;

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
    cells: Vec<CellState>,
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

    /// `healable` is what the legend calls damage that is within the parity's reach.
    pub fn write(&self, html: &mut Html, healable: &str) {
        let (width, height) = (WIDTH * STEP, CELLS / WIDTH * STEP);
        html.markup(&format!(
            "<svg viewBox=\"0 0 {width} {height}\" role=\"img\" aria-label=\"Map of the damage\">"
        ));
        for (index, state) in self.cells.iter().enumerate() {
            html.markup(&cell(*state, index % WIDTH * STEP, index / WIDTH * STEP));
        }
        html.markup("</svg>\n<p class=\"legend\">");
        for (state, label) in [
            (CellState::Good, "Good"),
            (CellState::Healable, healable),
            (CellState::Failed, "Failed"),
            (CellState::NotChecked, "Not checked"),
        ] {
            html.markup(&format!("<svg viewBox=\"0 0 15 15\">{}</svg>{label}", cell(state, 0, 0)));
        }
        html.markup("</p>");
        let each = size(self.length.div_ceil(CELLS as u64));
        html.element(
            "p class=\"legend\"",
            &format!("The blobs lie in the manifest's order, row by row. A cell is about {each}."),
        );
    }
}

/// Damage has a sign as well as a colour, for a page that is printed in grey.
fn cell(state: CellState, x: usize, y: usize) -> String {
    let (fill, sign) = match state {
        CellState::NotChecked => ("#fff\" stroke=\"#bbb", None),
        CellState::Good => ("#b9dcc6", None),
        CellState::Healable => ("#f2b233", Some(("#000", '+'))),
        CellState::Failed => ("#b3261e", Some(("#fff", '×'))),
    };
    let mut markup =
        format!("<rect x=\"{x}\" y=\"{y}\" width=\"14\" height=\"14\" fill=\"{fill}\"/>");
    if let Some((colour, sign)) = sign {
        markup +=
            &format!("<text x=\"{}\" y=\"{}.5\" fill=\"{colour}\">{sign}</text>", x + 7, y + 11);
    }
    markup
}
