//! The MD5 compression function (RFC 1321), written once for every vector type.

use std::array::from_fn;
use std::hint::black_box;

use bytemuck::{Pod, cast_slice, cast_slice_mut};

use super::kernel::{BLOCK, Chain};

/// One 32-bit word from each of several messages.
pub(super) trait Words: Pod {
    const LANES: usize = size_of::<Self>() / 4;

    #[inline(always)]
    fn from_lanes(word: impl Fn(usize) -> u32) -> Self {
        let mut vector = [Self::zeroed()];
        for (lane, value) in cast_slice_mut(&mut vector).iter_mut().enumerate() {
            *value = word(lane);
        }
        vector[0]
    }

    /// The sixteen words of the block at `offset` of each input.
    fn load(inputs: &[&[u8]], offset: usize) -> [Self; 16];
    fn add(self, other: Self) -> Self;
    fn rotate(self, bits: u32) -> Self;
    /// The same value, but one that the compiler cannot see as a sum and regroup.
    #[inline(always)]
    fn settled(self) -> Self {
        self
    }
    /// The function of round `round`, counted from 0.
    fn mix(round: usize, b: Self, c: Self, d: Self) -> Self;
}

#[rustfmt::skip]
const SINES: [u32; 64] = [
    0xd76aa478, 0xe8c7b756, 0x242070db, 0xc1bdceee, 0xf57c0faf, 0x4787c62a, 0xa8304613, 0xfd469501,
    0x698098d8, 0x8b44f7af, 0xffff5bb1, 0x895cd7be, 0x6b901122, 0xfd987193, 0xa679438e, 0x49b40821,
    0xf61e2562, 0xc040b340, 0x265e5a51, 0xe9b6c7aa, 0xd62f105d, 0x02441453, 0xd8a1e681, 0xe7d3fbc8,
    0x21e1cde6, 0xc33707d6, 0xf4d50d87, 0x455a14ed, 0xa9e3e905, 0xfcefa3f8, 0x676f02d9, 0x8d2a4c8a,
    0xfffa3942, 0x8771f681, 0x6d9d6122, 0xfde5380c, 0xa4beea44, 0x4bdecfa9, 0xf6bb4b60, 0xbebfbc70,
    0x289b7ec6, 0xeaa127fa, 0xd4ef3085, 0x04881d05, 0xd9d4d039, 0xe6db99e5, 0x1fa27cf8, 0xc4ac5665,
    0xf4292244, 0x432aff97, 0xab9423a7, 0xfc93a039, 0x655b59c3, 0x8f0ccc92, 0xffeff47d, 0x85845dd1,
    0x6fa87e4f, 0xfe2ce6e0, 0xa3014314, 0x4e0811a1, 0xf7537e82, 0xbd3af235, 0x2ad7d2bb, 0xeb86d391,
];
const SHIFTS: [[u32; 4]; 4] = [[7, 12, 17, 22], [5, 9, 14, 20], [4, 11, 16, 23], [6, 10, 15, 21]];
/// Step `i` of a round takes the word `(first + i * stride) % 16`.
const FIRST_AND_STRIDE: [(usize, usize); 4] = [(0, 1), (1, 5), (5, 3), (0, 7)];

/// Compresses `SETS` vectors of lanes. Each step waits on the one before, so a second, independent
/// set runs almost for free.
#[inline(always)]
pub(super) fn compress<V: Words, const SETS: usize>(states: &mut [Chain], inputs: &[&[u8]]) {
    assert!(states.len() == SETS * V::LANES && inputs.len() == states.len());
    let zero = V::zeroed();
    let mut sums = [[zero; 4]; SETS];
    for (sum, states) in sums.iter_mut().zip(states.chunks(V::LANES)) {
        *sum = from_fn(|word| V::from_lanes(|lane| states[lane][word]));
    }
    let mut words = [[zero; 16]; SETS];
    for offset in (0..inputs[0].len()).step_by(BLOCK) {
        for (words, inputs) in words.iter_mut().zip(inputs.chunks_exact(V::LANES)) {
            *words = V::load(inputs, offset);
        }
        let mut work = sums;
        macro_rules! round {
            ($($step:literal)*) => {
                // Each round reads memory anew. Kept in registers, the words would only be spilled.
                let (words, sines) = (black_box(&words), black_box(&SINES));
                $(step::<V, SETS, $step>(&mut work, words, sines);)*
            };
        }
        round!(0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15);
        round!(16 17 18 19 20 21 22 23 24 25 26 27 28 29 30 31);
        round!(32 33 34 35 36 37 38 39 40 41 42 43 44 45 46 47);
        round!(48 49 50 51 52 53 54 55 56 57 58 59 60 61 62 63);
        for (sum, work) in sums.as_flattened_mut().iter_mut().zip(work.as_flattened()) {
            *sum = sum.add(*work);
        }
    }
    for (sum, states) in sums.iter().zip(states.chunks_mut(V::LANES)) {
        for (word, vector) in sum.iter().enumerate() {
            for (state, value) in states.iter_mut().zip(cast_slice(&[*vector])) {
                state[word] = *value;
            }
        }
    }
}

#[inline(always)]
fn step<V: Words, const SETS: usize, const STEP: usize>(
    work: &mut [[V; 4]; SETS],
    words: &[[V; 16]; SETS],
    sines: &[u32; 64],
) {
    let (first, stride) = FIRST_AND_STRIDE[STEP / 16];
    let sine = V::from_lanes(|_| sines[STEP]);
    for set in 0..SETS {
        let [a, b, c, d] = work[set];
        // This much does not wait for the step before, and must stay off the chain that does.
        let early = a.add(words[set][(first + STEP * stride) % 16].add(sine)).settled();
        let sum = early.add(V::mix(STEP / 16, b, c, d));
        work[set] = [d, b.add(sum.rotate(SHIFTS[STEP / 16][STEP % 4])), b, c];
    }
}
