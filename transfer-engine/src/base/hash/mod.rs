//! Multi-buffer MD5 and SHA-256. One message is serial, so each lane gets a message of its own.

mod kernel;
mod lanes;
#[cfg(all(target_arch = "aarch64", target_feature = "neon", target_endian = "little"))]
mod neon;
mod portable;
mod rounds;
mod sha256;
#[cfg(target_arch = "x86_64")]
mod sha256_x86;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::sync::LazyLock;

use manifest_core::Md5;

use self::kernel::{BLOCK, Chain, Family};
use self::lanes::{Lane, MAX_LANES, run_lanes, run_messages};
pub(crate) use self::sha256::sha256_each;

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
    run_messages(family, INITIAL, u64::to_le_bytes, messages).into_iter().map(digest).collect()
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
                Lane::last(index, slice, lengths[index].wrapping_mul(8).to_le_bytes())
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
