//! Multi-buffer MD5. One message is serial, so each vector lane gets a message of its own.

mod portable;
mod rounds;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::cmp::Reverse;
use std::sync::LazyLock;

use manifest_core::Md5;

const BLOCK: usize = 64;
const MAX_LANES: usize = 32;
const INITIAL: State = [0x6745_2301, 0xefcd_ab89, 0x98ba_dcfe, 0x1032_5476];

type State = [u32; 4];

/// Compresses several messages at once.
#[derive(Clone, Copy)]
struct Kernel {
    lanes: usize,
    /// Takes a state and an input for each lane. The inputs are whole blocks, all of one length.
    compress: fn(&mut [State], &[&[u8]]),
}

/// Kernels for one instruction set. The narrow one is faster while it has lanes enough.
#[derive(Clone, Copy)]
struct Family {
    narrow: Kernel,
    wide: Kernel,
}

/// The families that this processor can run, the fastest first.
fn families() -> Vec<Family> {
    let mut families = Vec::new();
    #[cfg(target_arch = "x86_64")]
    families.extend(x86::families());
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

/// How many messages of like length keep the fastest kernel busy.
pub(crate) fn lanes() -> usize {
    FASTEST.wide.lanes
}

/// A message on its way through a kernel: first its whole blocks, then its padded end.
struct Lane<'a> {
    index: usize,
    body: &'a [u8],
    tail: [u8; 2 * BLOCK],
    /// The end is kept at the back of `tail`, from here on.
    tail_start: usize,
}

impl<'a> Lane<'a> {
    fn new(index: usize, message: &'a [u8]) -> Self {
        let (body, end) = message.split_at(message.len() / BLOCK * BLOCK);
        let tail_start = if end.len() < BLOCK - 8 { BLOCK } else { 0 };
        let mut tail = [0; 2 * BLOCK];
        tail[tail_start..][..end.len()].copy_from_slice(end);
        tail[tail_start + end.len()] = 0x80;
        let bits = (message.len() as u64).wrapping_mul(8);
        tail[2 * BLOCK - 8..].copy_from_slice(&bits.to_le_bytes());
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

fn hash_with(family: Family, messages: &[&[u8]]) -> Vec<Md5> {
    // Starting with the longest leaves only short messages for the end, when lanes run dry.
    let mut order: Vec<_> = (0..messages.len()).collect();
    order.sort_by_key(|&index| Reverse(messages[index].len()));
    let mut waiting = order.into_iter().map(|index| Lane::new(index, messages[index]));

    let mut digests = vec![Md5::from_bytes([0; 16]); messages.len()];
    let mut lanes: Vec<_> = waiting.by_ref().take(family.wide.lanes).collect();
    let mut states = [INITIAL; MAX_LANES];
    while let Some(step) = lanes.iter().map(|lane| lane.pending().len()).min() {
        let kernel = if lanes.len() <= family.narrow.lanes { family.narrow } else { family.wide };
        // Idle lanes repeat the first one's input, and their result is never read.
        let inputs: [&[u8]; MAX_LANES] =
            std::array::from_fn(|at| &lanes.get(at).unwrap_or(&lanes[0]).pending()[..step]);
        (kernel.compress)(&mut states[..kernel.lanes], &inputs[..kernel.lanes]);

        for at in (0..lanes.len()).rev() {
            lanes[at].advance(step);
            if !lanes[at].pending().is_empty() {
                continue;
            }
            let mut bytes = [0; 16];
            bytes.copy_from_slice(states[at].map(u32::to_le_bytes).as_flattened());
            digests[lanes[at].index] = Md5::from_bytes(bytes);
            if let Some(next) = waiting.next() {
                (lanes[at], states[at]) = (next, INITIAL);
            } else {
                lanes.swap_remove(at);
                states[at] = states[lanes.len()];
            }
        }
    }
    digests
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kernel_agrees_with_the_md5_crate() {
        let mut random = fastrand::Rng::with_seed(5);
        let mut data = vec![0; 80_000];
        random.fill(&mut data);
        let around_padding = (0..200).chain([4087, 4088, 4095, 4096, 4097, 65_591, 65_592]);
        let mut messages: Vec<_> =
            around_padding.map(|length| &data[random.usize(..999)..][..length]).collect();

        for family in families() {
            for count in (0..=40).chain([messages.len()]) {
                random.shuffle(&mut messages);
                let expected: Vec<_> = messages[..count].iter().map(|m| Md5::of(m)).collect();
                let lanes = family.wide.lanes;
                assert_eq!(hash_with(family, &messages[..count]), expected, "{lanes} lanes");
            }
        }
    }
}
