//! The AVX2 kernel. It looks up the products of the two halves of 32 bytes at a time.

#![allow(unsafe_code)]

use std::arch::x86_64::*;
use std::array::from_fn;
use std::mem::transmute;

use super::field::multiples;

const WIDTH: usize = 32;

/// Does the start of the slices, and returns its length. That is 0 without AVX2.
pub(super) fn add_multiple(sum: &mut [u8], factor: u8, source: &[u8]) -> usize {
    if !is_x86_feature_detected!("avx2") {
        return 0;
    }
    // SAFETY: the feature has just been detected.
    unsafe { add_multiple_avx2(sum, factor, source) };
    source.len() / WIDTH * WIDTH
}

#[target_feature(enable = "avx2")]
fn add_multiple_avx2(sum: &mut [u8], factor: u8, source: &[u8]) {
    let multiples = multiples(factor);
    let of_low_half = vector(from_fn(|index| multiples[index % 16]));
    let of_high_half = vector(from_fn(|index| multiples[index % 16 * 16]));
    let half = _mm256_set1_epi8(0x0F);
    let (sums, _) = sum.as_chunks_mut::<WIDTH>();
    let (sources, _) = source.as_chunks::<WIDTH>();
    for (sum, source) in sums.iter_mut().zip(sources) {
        let source = vector(*source);
        let low = _mm256_and_si256(source, half);
        let high = _mm256_and_si256(_mm256_srli_epi16::<4>(source), half);
        let product = _mm256_xor_si256(
            _mm256_shuffle_epi8(of_low_half, low),
            _mm256_shuffle_epi8(of_high_half, high),
        );
        *sum = bytes(_mm256_xor_si256(vector(*sum), product));
    }
}

#[inline(always)]
fn vector(bytes: [u8; WIDTH]) -> __m256i {
    // SAFETY: the types have one size, and any bits are valid in both.
    unsafe { transmute(bytes) }
}

#[inline(always)]
fn bytes(vector: __m256i) -> [u8; WIDTH] {
    // SAFETY: the types have one size, and any bits are valid in both.
    unsafe { transmute(vector) }
}
