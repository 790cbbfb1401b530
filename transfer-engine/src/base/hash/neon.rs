//! The NEON kernels. The module is compiled only for targets on which every processor has NEON.

#![allow(unsafe_code)]

use bytemuck::{Pod, Zeroable};
use std::arch::aarch64::*;
use std::arch::asm;
use std::array::from_fn;

use super::kernel::{BLOCK, Family, Kernel};
use super::rounds::{Words, compress};

/// Four sets take 16 of the 32 registers, and hide the latency of each other's steps.
pub(super) const FAMILY: Family = Family {
    narrow: &[
        Kernel { lanes: 4, compress: compress::<Neon, 1> },
        Kernel { lanes: 8, compress: compress::<Neon, 2> },
    ],
    wide: Kernel { lanes: 16, compress: compress::<Neon, 4> },
};

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(transparent)]
struct Neon(uint32x4_t);

impl Words for Neon {
    #[inline(always)]
    fn load(inputs: &[&[u8]], offset: usize) -> [Self; 16] {
        let blocks: [&[[u8; 16]]; 4] =
            from_fn(|lane| inputs[lane][offset..][..BLOCK].as_chunks().0);
        let mut words = [Self::zeroed(); 16];
        for part in 0..4 {
            // SAFETY: NEON is present, and each load is of a whole array of 16 bytes.
            let columns = unsafe {
                let row = |lane: usize| vreinterpretq_u32_u8(vld1q_u8(blocks[lane][part].as_ptr()));
                let (a, b, c, d) = (row(0), row(1), row(2), row(3));
                // Two rounds of interleaving transpose the 4 x 4 words.
                let (ac_low, ac_high) = (vzip1q_u32(a, c), vzip2q_u32(a, c));
                let (bd_low, bd_high) = (vzip1q_u32(b, d), vzip2q_u32(b, d));
                [
                    Self(vzip1q_u32(ac_low, bd_low)),
                    Self(vzip2q_u32(ac_low, bd_low)),
                    Self(vzip1q_u32(ac_high, bd_high)),
                    Self(vzip2q_u32(ac_high, bd_high)),
                ]
            };
            words[4 * part..][..4].copy_from_slice(&columns);
        }
        words
    }

    #[inline(always)]
    fn add(self, other: Self) -> Self {
        // SAFETY: NEON is present.
        Self(unsafe { vaddq_u32(self.0, other.0) })
    }

    #[inline(always)]
    fn rotate(self, bits: u32) -> Self {
        // The instruction holds its count, so each of MD5's has an arm. The compiler keeps only one.
        macro_rules! by {
            ($($bits:literal)*) => {
                match bits {
                    // SAFETY: NEON is present.
                    $($bits => unsafe { vsriq_n_u32::<{ 32 - $bits }>(vshlq_n_u32::<$bits>(self.0), self.0) },)*
                    _ => unreachable!("MD5 never rotates by {bits}"),
                }
            };
        }
        Self(by!(4 5 6 7 9 10 11 12 14 15 16 17 20 21 22 23))
    }

    #[inline(always)]
    fn settled(mut self) -> Self {
        // SAFETY: the instruction is only a comment.
        unsafe {
            asm!("/* {:v} */", inout(vreg) self.0, options(pure, nomem, nostack, preserves_flags))
        };
        self
    }

    #[inline(always)]
    fn mix(round: usize, Self(b): Self, Self(c): Self, Self(d): Self) -> Self {
        // SAFETY: NEON is present.
        Self(unsafe {
            match round {
                0 => vbslq_u32(b, c, d),
                1 => vbslq_u32(d, b, c),
                2 => veorq_u32(b, veorq_u32(c, d)),
                _ => veorq_u32(c, vornq_u32(b, d)),
            }
        })
    }
}
