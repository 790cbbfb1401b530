//! Keeps the lanes of a kernel filled with messages of any lengths.

use std::cmp::Reverse;

use super::kernel::{BLOCK, Family};

pub(super) const MAX_LANES: usize = 32;

/// The last state of each message. `write_bits` writes its length for its padding.
pub(super) fn run_messages<State: Copy + Default>(
    family: Family<State>,
    initial: State,
    write_bits: fn(u64) -> [u8; 8],
    messages: &[&[u8]],
) -> Vec<State> {
    let mut states = vec![initial; messages.len()];
    // Starting with the longest leaves only short messages for the end, when lanes run dry.
    let mut order: Vec<_> = (0..messages.len()).collect();
    order.sort_by_key(|&index| Reverse(messages[index].len()));
    let lane = |index: usize| {
        Lane::last(index, messages[index], write_bits(8 * messages[index].len() as u64))
    };
    run_lanes(family, &mut states, order.into_iter().map(lane));
    states
}

/// A stretch of a message on its way through a kernel: first its whole blocks, then any padded end.
pub(super) struct Lane<'a> {
    index: usize,
    body: &'a [u8],
    tail: [u8; 2 * BLOCK],
    /// The end is kept at the back of `tail`, from here on.
    tail_start: usize,
}

impl<'a> Lane<'a> {
    /// Whole blocks, with more of the message to come.
    pub fn inner(index: usize, body: &'a [u8]) -> Self {
        Self { index, body, tail: [0; 2 * BLOCK], tail_start: 2 * BLOCK }
    }

    /// The rest of a message, with the number of all its bits as the hash writes that.
    pub fn last(index: usize, rest: &'a [u8], bits: [u8; 8]) -> Self {
        let (body, end) = rest.split_at(rest.len() / BLOCK * BLOCK);
        let tail_start = if end.len() < BLOCK - 8 { BLOCK } else { 0 };
        let mut tail = [0; 2 * BLOCK];
        tail[tail_start..][..end.len()].copy_from_slice(end);
        tail[tail_start + end.len()] = 0x80;
        tail[2 * BLOCK - 8..].copy_from_slice(&bits);
        Self { index, body, tail, tail_start }
    }

    fn pending(&self) -> &[u8] {
        if self.body.is_empty() { &self.tail[self.tail_start..] } else { self.body }
    }

    fn advance(&mut self, length: usize) {
        if self.body.is_empty() {
            self.tail_start += length;
        } else {
            self.body = &self.body[length..];
        }
    }
}

/// Feeds each stretch into the state of its message, refilling a lane as soon as its stretch ends.
pub(super) fn run_lanes<'a, State: Copy + Default>(
    family: Family<State>,
    states: &mut [State],
    mut waiting: impl Iterator<Item = Lane<'a>>,
) {
    let mut lanes: Vec<_> = waiting.by_ref().take(family.wide.lanes).collect();
    let mut working: [State; MAX_LANES] =
        std::array::from_fn(|at| lanes.get(at).map_or(State::default(), |lane| states[lane.index]));
    while let Some(step) = lanes.iter().map(|lane| lane.pending().len()).min() {
        let narrow = family.narrow.iter().find(|kernel| lanes.len() <= kernel.lanes);
        let kernel = narrow.unwrap_or(&family.wide);
        // Idle lanes repeat the first one's input, and their result is never read.
        let inputs: [&[u8]; MAX_LANES] =
            std::array::from_fn(|at| &lanes.get(at).unwrap_or(&lanes[0]).pending()[..step]);
        (kernel.compress)(&mut working[..kernel.lanes], &inputs[..kernel.lanes]);

        for at in (0..lanes.len()).rev() {
            lanes[at].advance(step);
            if !lanes[at].pending().is_empty() {
                continue;
            }
            states[lanes[at].index] = working[at];
            if let Some(next) = waiting.next() {
                (working[at], lanes[at]) = (states[next.index], next);
            } else {
                lanes.swap_remove(at);
                working[at] = working[lanes.len()];
            }
        }
    }
}
