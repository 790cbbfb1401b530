//! Lanes as plain arrays, which the compiler maps to whatever vectors the processor has.

use std::array::from_fn;

use super::kernel::{BLOCK, Family, Kernel};
use super::rounds::{Words, compress};

pub(super) const FAMILY: Family = Family {
    narrow: &[Kernel { lanes: 4, compress: compress::<[u32; 4], 1> }],
    wide: Kernel { lanes: 8, compress: compress::<[u32; 4], 2> },
};

impl Words for [u32; 4] {
    #[inline(always)]
    fn load(inputs: &[&[u8]], offset: usize) -> [Self; 16] {
        let blocks: [&[[u8; 4]]; 4] = from_fn(|lane| inputs[lane][offset..][..BLOCK].as_chunks().0);
        from_fn(|word| from_fn(|lane| u32::from_le_bytes(blocks[lane][word])))
    }

    #[inline(always)]
    fn add(self, other: Self) -> Self {
        from_fn(|lane| self[lane].wrapping_add(other[lane]))
    }

    #[inline(always)]
    fn rotate(self, bits: u32) -> Self {
        from_fn(|lane| self[lane].rotate_left(bits))
    }

    #[inline(always)]
    fn mix(round: usize, b: Self, c: Self, d: Self) -> Self {
        from_fn(|lane| {
            let (b, c, d) = (b[lane], c[lane], d[lane]);
            match round {
                0 => d ^ (b & (c ^ d)),
                1 => (b & d) | (c & !d),
                2 => b ^ c ^ d,
                _ => c ^ (b | !d),
            }
        })
    }
}
