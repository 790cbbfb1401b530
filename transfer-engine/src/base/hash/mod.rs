//! Multi-buffer MD5. One message is serial, so each vector lane gets a message of its own.

mod kernel;
#[cfg(all(target_arch = "aarch64", target_feature = "neon", target_endian = "little"))]
mod neon;
mod portable;
mod rounds;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::cmp::Reverse;
use std::sync::LazyLock;

use manifest_core::Md5;

use self::kernel::{BLOCK, Chain, Family};

const MAX_LANES: usize = 32;
const PAGE: usize = 4096;
const INITIAL: Chain = [0x6745_2301, 0xefcd_ab89, 0x98ba_dcfe, 0x1032_5476];

/// The families that this processor can run, the fastest first.
fn families() -> Vec<Family> {
    let mut families = Vec::with_capacity(3);
    #[cfg(target_arch = "x86_64")]
    families.extend(x86::families());
    #[cfg(all(target_arch = "aarch64", target_feature = "neon", target_endian = "little"))]
    families.push(neon::FAMILY);
    families.push(portable::FAMILY);
    families
}

static FASTEST: LazyLock<Family> = LazyLock::new(|| families()[0]);

/// The MD5 of each message, computed side by side on the processor's vector lanes.
///
/// Speed grows with the number of messages, up to 32 of like length.
///
/// ```
/// use manifest_core::Md5;
/// assert_eq!(transfer_engine::md5_each(&[b"a", b"bc"]), [Md5::of(b"a"), Md5::of(b"bc")]);
/// ```
pub fn md5_each(messages: &[&[u8]]) -> Vec<Md5> {
    match messages {
        [lone] => vec![Md5::of(lone)],
        _ => hash_with(*FASTEST, messages),
    }
}

/// Like [`md5_each`] for messages of these lengths that `fill` supplies slice by slice, given a
/// message's index and an offset. The slices share `memory`, at least 256 KiB that stay in the
/// processor's cache, and no message is ever held whole. Gives up when `fill` returns `false`.
pub(crate) fn md5_sliced(
    lengths: &[u64],
    memory: &mut [u8],
    fill: impl FnMut(usize, u64, &mut [u8]) -> bool,
) -> Option<Vec<Md5>> {
    hash_slices(*FASTEST, lengths, memory, fill)
}

/// How many messages of like length keep the fastest kernel busy.
pub(crate) fn lanes() -> usize {
    FASTEST.wide.lanes
}

fn hash_with(family: Family, messages: &[&[u8]]) -> Vec<Md5> {
    let mut states = vec![INITIAL; messages.len()];
    // Starting with the longest leaves only short messages for the end, when lanes run dry.
    let mut order: Vec<_> = (0..messages.len()).collect();
    order.sort_by_key(|&index| Reverse(messages[index].len()));
    let lane = |index: usize| Lane::last(index, messages[index], messages[index].len() as u64);
    run_lanes(family, &mut states, order.into_iter().map(lane));
    states.into_iter().map(digest).collect()
}

fn hash_slices(
    family: Family,
    lengths: &[u64],
    memory: &mut [u8],
    mut fill: impl FnMut(usize, u64, &mut [u8]) -> bool,
) -> Option<Vec<Md5>> {
    // The odd block between slices keeps them out of each other's cache sets.
    let slice_length = (memory.len() / MAX_LANES - BLOCK) / PAGE * PAGE;
    let (stride, step) = (slice_length + BLOCK, slice_length as u64);
    let mut states = vec![INITIAL; lengths.len()];
    let (mut waiting, mut active) = ((0..lengths.len()).map(|index| (index, 0)), Vec::new());
    loop {
        active.extend(waiting.by_ref().take(family.wide.lanes - active.len()));
        if active.is_empty() {
            return Some(states.into_iter().map(digest).collect());
        }
        let mut lanes = Vec::with_capacity(active.len());
        for (&(index, offset), room) in active.iter().zip(memory.chunks_mut(stride)) {
            let left = lengths[index] - offset;
            let slice = &mut room[..left.min(step) as usize];
            if !fill(index, offset, slice) {
                return None;
            }
            lanes.push(if left > step {
                Lane::inner(index, slice)
            } else {
                Lane::last(index, slice, lengths[index])
            });
        }
        run_lanes(family, &mut states, lanes.into_iter());
        for (_, offset) in &mut active {
            *offset += step;
        }
        active.retain(|&(index, offset)| offset < lengths[index]);
    }
}

fn digest(state: Chain) -> Md5 {
    let mut bytes = [0; 16];
    bytes.copy_from_slice(state.map(u32::to_le_bytes).as_flattened());
    Md5::from_bytes(bytes)
}

/// A stretch of a message on its way through a kernel: first its whole blocks, then any padded end.
struct Lane<'a> {
    index: usize,
    body: &'a [u8],
    tail: [u8; 2 * BLOCK],
    /// The end is kept at the back of `tail`, from here on.
    tail_start: usize,
}

impl<'a> Lane<'a> {
    /// Whole blocks, with more of the message to come.
    fn inner(index: usize, body: &'a [u8]) -> Self {
        Self { index, body, tail: [0; 2 * BLOCK], tail_start: 2 * BLOCK }
    }

    /// The rest of a message of `total` bytes.
    fn last(index: usize, rest: &'a [u8], total: u64) -> Self {
        let (body, end) = rest.split_at(rest.len() / BLOCK * BLOCK);
        let tail_start = if end.len() < BLOCK - 8 { BLOCK } else { 0 };
        let mut tail = [0; 2 * BLOCK];
        tail[tail_start..][..end.len()].copy_from_slice(end);
        tail[tail_start + end.len()] = 0x80;
        tail[2 * BLOCK - 8..].copy_from_slice(&total.wrapping_mul(8).to_le_bytes());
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
fn run_lanes<'a>(
    family: Family,
    states: &mut [Chain],
    mut waiting: impl Iterator<Item = Lane<'a>>,
) {
    let mut lanes: Vec<_> = waiting.by_ref().take(family.wide.lanes).collect();
    let mut working: [Chain; MAX_LANES] =
        std::array::from_fn(|at| lanes.get(at).map_or(INITIAL, |lane| states[lane.index]));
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[cfg(target_arch = "aarch64")]
    fn arm_gets_the_neon_kernel() {
        assert_eq!(lanes(), neon::FAMILY.wide.lanes);
        assert_ne!(lanes(), portable::FAMILY.wide.lanes);
    }

    #[test]
    fn every_kernel_agrees_with_the_md5_crate() {
        let mut random = fastrand::Rng::with_seed(5);
        let mut data = vec![0; 80_000];
        random.fill(&mut data);
        let around_padding =
            (0..200).chain([4087, 4088, 4095, 4096, 4097, 8192, 8193, 65_591, 65_592]);
        let mut messages: Vec<_> =
            around_padding.map(|length| &data[random.usize(..999)..][..length]).collect();

        for family in families() {
            for count in (0..=40).chain([messages.len()]) {
                random.shuffle(&mut messages);
                let expected: Vec<_> = messages[..count].iter().map(|m| Md5::of(m)).collect();
                let lanes = family.wide.lanes;
                assert_eq!(hash_with(family, &messages[..count]), expected, "{lanes} lanes");

                let lengths: Vec<_> = messages[..count].iter().map(|m| m.len() as u64).collect();
                let fill = |index: usize, offset, slice: &mut [u8]| {
                    slice.copy_from_slice(&messages[index][offset as usize..][..slice.len()]);
                    true
                };
                let sliced = hash_slices(family, &lengths, &mut [0; 256 << 10], fill);
                assert_eq!(sliced, Some(expected), "{lanes} lanes");
            }
        }
    }
}
