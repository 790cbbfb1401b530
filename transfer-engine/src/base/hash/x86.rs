//! The AVX-512 and AVX2 kernels of MD5.
//!
//! The vector types are private, and are made only inside functions that need the feature. That is
//! what every "the feature is present" below rests on.

#![allow(unsafe_code)]

use bytemuck::{Pod, Zeroable};
use std::arch::asm;
use std::arch::x86_64::*;
use std::array::from_fn;

use super::kernel::{BLOCK, Chain, Family, Kernel};
use super::rounds::{Words, compress};

/// Thirty-two streams are more than the hardware prefetcher follows.
const PREFETCH_DISTANCE: usize = 4 * BLOCK;

pub(super) fn families() -> Vec<Family> {
    macro_rules! kernel {
        ($run:ident, $vector:ty, $sets:literal) => {
            Kernel {
                lanes: $sets * <$vector>::LANES,
                // SAFETY: the kernel is handed out only where its feature was detected.
                compress: |states, inputs| unsafe { $run::<$sets>(states, inputs) },
            }
        };
    }
    let mut families = Vec::new();
    if is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512vl") {
        let narrow = const { &[kernel!(run_avx512vl, Avx2, 1), kernel!(run_avx512, Avx512, 1)] };
        families.push(Family { narrow, wide: kernel!(run_avx512, Avx512, 2) });
    }
    if is_x86_feature_detected!("avx2") {
        let narrow = const { &[kernel!(run_avx2, Avx2, 1)] };
        families.push(Family { narrow, wide: kernel!(run_avx2, Avx2, 2) });
    }
    families
}

#[target_feature(enable = "avx512f")]
fn run_avx512<const SETS: usize>(states: &mut [Chain], inputs: &[&[u8]]) {
    compress::<Avx512, SETS>(states, inputs);
}

/// The compiler fuses each rotation and each mix of the AVX2 kernel into one instruction.
#[target_feature(enable = "avx512vl")]
fn run_avx512vl<const SETS: usize>(states: &mut [Chain], inputs: &[&[u8]]) {
    compress::<Avx2, SETS>(states, inputs);
}

#[target_feature(enable = "avx2")]
fn run_avx2<const SETS: usize>(states: &mut [Chain], inputs: &[&[u8]]) {
    compress::<Avx2, SETS>(states, inputs);
}

/// The block at `offset` of each of 16 inputs, as a vector for each of its words.
#[inline]
#[target_feature(enable = "avx512f")]
pub(super) fn sixteen_blocks(inputs: &[&[u8]], offset: usize) -> [__m512i; 16] {
    bytemuck::cast(Avx512::load(inputs, offset))
}

/// A pointer to the 64 readable bytes at `offset`.
#[inline(always)]
fn block_at(input: &[u8], offset: usize) -> *const u8 {
    let block = input[offset..offset + BLOCK].as_ptr();
    // SAFETY: a prefetch is a hint, and never faults at any address.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(block.wrapping_add(PREFETCH_DISTANCE).cast()) };
    block
}

/// Defines [`Words::settled`] as an empty instruction that claims to change its register.
macro_rules! settled {
    ($feature:literal, $vector:ty, $register:ident) => {
        #[inline(always)]
        fn settled(self) -> Self {
            #[inline]
            #[target_feature(enable = $feature)]
            fn pass(mut words: $vector) -> $vector {
                // SAFETY: the instruction is only a comment.
                unsafe {
                    asm!("/* {} */", inout($register) words, options(pure, nomem, nostack, preserves_flags))
                };
                words
            }
            // SAFETY: the feature is present.
            Self(unsafe { pass(self.0) })
        }
    };
}

/// Transposes the 4 x 4 words in each 128-bit part of four vectors.
macro_rules! transpose_parts {
    ($rows:expr, $low32:ident, $high32:ident, $low64:ident, $high64:ident) => {{
        let [a, b, c, d] = $rows;
        let (ab_low, ab_high) = ($low32(a, b), $high32(a, b));
        let (cd_low, cd_high) = ($low32(c, d), $high32(c, d));
        [
            $low64(ab_low, cd_low),
            $high64(ab_low, cd_low),
            $low64(ab_high, cd_high),
            $high64(ab_high, cd_high),
        ]
    }};
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(transparent)]
struct Avx512(__m512i);

impl Words for Avx512 {
    settled!("avx512f", __m512i, zmm_reg);

    #[inline(always)]
    fn load(inputs: &[&[u8]], offset: usize) -> [Self; 16] {
        // SAFETY: the feature is present, and `block_at` has checked the 64 bytes of each load.
        unsafe {
            let mut groups = [[_mm512_setzero_si512(); 4]; 4];
            for (group, inputs) in groups.iter_mut().zip(inputs.chunks_exact(4)) {
                for (row, input) in group.iter_mut().zip(inputs) {
                    *row = _mm512_loadu_si512(block_at(input, offset).cast());
                }
                *group = transpose_parts!(
                    *group,
                    _mm512_unpacklo_epi32,
                    _mm512_unpackhi_epi32,
                    _mm512_unpacklo_epi64,
                    _mm512_unpackhi_epi64
                );
            }
            // Part `p` of `groups[g][w]` now holds word `4p + w` of lanes `4g..4g + 4`.
            let mut words = [Self(_mm512_setzero_si512()); 16];
            let [g0, g1, g2, g3] = groups;
            for w in 0..4 {
                let even01 = _mm512_shuffle_i32x4::<0x88>(g0[w], g1[w]);
                let odd01 = _mm512_shuffle_i32x4::<0xdd>(g0[w], g1[w]);
                let even23 = _mm512_shuffle_i32x4::<0x88>(g2[w], g3[w]);
                let odd23 = _mm512_shuffle_i32x4::<0xdd>(g2[w], g3[w]);
                words[w] = Self(_mm512_shuffle_i32x4::<0x88>(even01, even23));
                words[4 + w] = Self(_mm512_shuffle_i32x4::<0x88>(odd01, odd23));
                words[8 + w] = Self(_mm512_shuffle_i32x4::<0xdd>(even01, even23));
                words[12 + w] = Self(_mm512_shuffle_i32x4::<0xdd>(odd01, odd23));
            }
            words
        }
    }

    #[inline(always)]
    fn add(self, other: Self) -> Self {
        // SAFETY: the feature is present.
        Self(unsafe { _mm512_add_epi32(self.0, other.0) })
    }

    #[inline(always)]
    fn rotate(self, bits: u32) -> Self {
        // SAFETY: the feature is present.
        Self(unsafe { _mm512_rolv_epi32(self.0, _mm512_set1_epi32(bits as i32)) })
    }

    #[inline(always)]
    fn mix(round: usize, Self(b): Self, Self(c): Self, Self(d): Self) -> Self {
        // SAFETY: the feature is present. Each constant is the truth table of its function.
        Self(unsafe {
            match round {
                0 => _mm512_ternarylogic_epi32::<0xca>(b, c, d),
                1 => _mm512_ternarylogic_epi32::<0xe4>(b, c, d),
                2 => _mm512_ternarylogic_epi32::<0x96>(b, c, d),
                _ => _mm512_ternarylogic_epi32::<0x39>(b, c, d),
            }
        })
    }
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(transparent)]
struct Avx2(__m256i);

impl Words for Avx2 {
    settled!("avx2", __m256i, ymm_reg);

    #[inline(always)]
    fn load(inputs: &[&[u8]], offset: usize) -> [Self; 16] {
        let blocks: [*const __m128i; 8] = from_fn(|lane| block_at(inputs[lane], offset).cast());
        // SAFETY: the feature is present, and the four 16-byte parts of each block were checked.
        unsafe {
            let mut words = [Self(_mm256_setzero_si256()); 16];
            for part in 0..4 {
                let mut rows = [_mm256_setzero_si256(); 4];
                for (lane, row) in rows.iter_mut().enumerate() {
                    *row = _mm256_loadu2_m128i(blocks[lane + 4].add(part), blocks[lane].add(part));
                }
                let columns = transpose_parts!(
                    rows,
                    _mm256_unpacklo_epi32,
                    _mm256_unpackhi_epi32,
                    _mm256_unpacklo_epi64,
                    _mm256_unpackhi_epi64
                );
                words[4 * part..][..4].copy_from_slice(&columns.map(Self));
            }
            words
        }
    }

    #[inline(always)]
    fn add(self, other: Self) -> Self {
        // SAFETY: the feature is present.
        Self(unsafe { _mm256_add_epi32(self.0, other.0) })
    }

    #[inline(always)]
    fn rotate(self, bits: u32) -> Self {
        // SAFETY: the feature is present.
        Self(unsafe {
            let left = _mm256_sllv_epi32(self.0, _mm256_set1_epi32(bits as i32));
            _mm256_or_si256(left, _mm256_srlv_epi32(self.0, _mm256_set1_epi32(32 - bits as i32)))
        })
    }

    #[inline(always)]
    fn mix(round: usize, Self(b): Self, Self(c): Self, Self(d): Self) -> Self {
        // SAFETY: the feature is present.
        Self(unsafe {
            match round {
                0 => _mm256_xor_si256(d, _mm256_and_si256(b, _mm256_xor_si256(c, d))),
                1 => _mm256_or_si256(_mm256_and_si256(b, d), _mm256_andnot_si256(d, c)),
                2 => _mm256_xor_si256(b, _mm256_xor_si256(c, d)),
                _ => {
                    let not_d = _mm256_xor_si256(d, _mm256_set1_epi32(-1));
                    _mm256_xor_si256(c, _mm256_or_si256(b, not_d))
                }
            }
        })
    }
}
