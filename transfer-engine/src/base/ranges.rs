//! Arithmetic on ordered lists of byte ranges.

use std::ops::Range;

/// Sorts ranges, and joins those that touch or overlap.
pub fn joined(ranges: impl IntoIterator<Item = Range<u64>>) -> Vec<Range<u64>> {
    let mut ranges: Vec<_> = ranges.into_iter().filter(|range| !range.is_empty()).collect();
    ranges.sort_by_key(|range| range.start);
    ranges.dedup_by(|next, kept| {
        let touches = next.start <= kept.end;
        if touches {
            kept.end = kept.end.max(next.end);
        }
        touches
    });
    ranges
}

/// The parts of `ranges` outside `holes`. Both are in order, without overlaps.
pub fn without(ranges: &[Range<u64>], holes: &[Range<u64>]) -> Vec<Range<u64>> {
    let mut rest = Vec::new();
    for range in ranges {
        let mut start = range.start;
        let first = holes.partition_point(|hole| hole.end <= start);
        for hole in holes[first..].iter().take_while(|hole| hole.start < range.end) {
            rest.push(start..hole.start);
            start = hole.end;
        }
        rest.push(start..range.end);
    }
    rest.retain(|range| !range.is_empty());
    rest
}

/// Whether all of `range` lies within `ranges`, which are in order.
pub fn covers(ranges: &[Range<u64>], range: &Range<u64>) -> bool {
    without(std::slice::from_ref(range), ranges).is_empty()
}

/// Whether any of `range` lies within `ranges`, which are in order.
pub fn overlaps(ranges: &[Range<u64>], range: &Range<u64>) -> bool {
    let first = ranges.partition_point(|other| other.end <= range.start);
    ranges.get(first).is_some_and(|other| other.start < range.end)
}

/// The parts of some joined ranges that lie within `window`.
pub fn within(ranges: &[Range<u64>], window: &Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let Range { start, end } = *window;
    let from_first = ranges[ranges.partition_point(|range| range.end <= start)..].iter();
    let parts = from_first.map(move |range| range.start.max(start)..range.end.min(end));
    parts.take_while(|part| !part.is_empty())
}

/// Cuts a range at every multiple of `step`.
pub fn cut(range: Range<u64>, step: u64) -> impl Iterator<Item = Range<u64>> + Clone {
    let steps = range.start / step..range.end.div_ceil(step);
    let pieces = steps.map(move |n| range.start.max(n * step)..range.end.min((n + 1) * step));
    pieces.filter(|piece| !piece.is_empty())
}

/// The number of bytes in the ranges.
pub fn total(ranges: &[Range<u64>]) -> u64 {
    ranges.iter().map(|range| range.end - range.start).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn range_arithmetic() {
        assert_eq!(joined([5..7, 0..2, 2..3, 6..6, 4..6]), [0..3, 4..7]);
        assert_eq!(without(&[0..10, 20..30], &[0..1, 4..5, 9..21]), [1..4, 5..9, 21..30]);
        assert_eq!(cut(3..9, 4).collect::<Vec<_>>(), [3..4, 4..8, 8..9]);
        assert!(covers(&[0..3, 3..7], &(2..7)) && !covers(&[0..3, 4..7], &(2..7)));
        assert!(overlaps(&[0..3, 6..7], &(2..5)) && !overlaps(&[0..3, 6..7], &(3..6)));
        assert_eq!(cut(3..3, 4).count(), 0);
    }
}
