//! The kernels for x86-64.
//!
//! GFNI multiplies each byte by a matrix of bits, which a factor is. Without it, the products of the
//! two halves of each byte are looked up by shuffles.

#![allow(unsafe_code)]

use std::arch::x86_64::*;
use std::array::from_fn;
use std::sync::LazyLock;

use bytemuck::{Pod, bytes_of, cast, pod_read_unaligned};

use super::field::{Kernel, halves, product};

/// For each factor, a row for each bit of the product, from the highest down.
static MATRICES: LazyLock<[[u8; 8]; 256]> = LazyLock::new(|| {
    let row =
        |factor, bit| (0..8).map(|from| (product(factor, 1 << from) >> bit & 1) << from).sum();
    from_fn(|factor| from_fn(|index| row(factor as u8, 7 - index)))
});

/// The kernels that this processor can run, the fastest first.
pub(super) fn kernels() -> Vec<Kernel> {
    let mut kernels = Vec::new();
    macro_rules! add {
        ($run:ident, $($feature:tt),+) => {
            if $(is_x86_feature_detected!($feature))&&+ {
                // SAFETY: the features have just been detected.
                let run = |sum: &mut [u8], factor, source: &[u8]| unsafe { $run(sum, factor, source) };
                kernels.push(Kernel { name: stringify!($run), run });
            }
        };
    }
    add!(gfni_avx512, "gfni", "avx512f");
    add!(gfni_avx2, "gfni", "avx2");
    add!(avx512, "avx512f", "avx512bw");
    add!(avx2, "avx2");
    kernels
}

#[target_feature(enable = "gfni,avx512f")]
fn gfni_avx512(sum: &mut [u8], factor: u8, source: &[u8]) -> usize {
    let matrix = cast([MATRICES[usize::from(factor)]; 8]);
    each_vector(sum, source, |sum, source| {
        _mm512_xor_si512(sum, _mm512_gf2p8affine_epi64_epi8::<0>(source, matrix))
    })
}

#[target_feature(enable = "gfni,avx2")]
fn gfni_avx2(sum: &mut [u8], factor: u8, source: &[u8]) -> usize {
    let matrix = cast([MATRICES[usize::from(factor)]; 4]);
    each_vector(sum, source, |sum, source| {
        _mm256_xor_si256(sum, _mm256_gf2p8affine_epi64_epi8::<0>(source, matrix))
    })
}

#[target_feature(enable = "avx512f,avx512bw")]
fn avx512(sum: &mut [u8], factor: u8, source: &[u8]) -> usize {
    let [of_low, of_high]: [__m512i; 2] = halves(factor).map(|table| cast([table; 4]));
    let half = _mm512_set1_epi8(0x0F);
    each_vector(sum, source, |sum, source| {
        let low = _mm512_shuffle_epi8(of_low, _mm512_and_si512(source, half));
        let high = _mm512_and_si512(_mm512_srli_epi16::<4>(source), half);
        _mm512_xor_si512(_mm512_xor_si512(sum, low), _mm512_shuffle_epi8(of_high, high))
    })
}

#[target_feature(enable = "avx2")]
fn avx2(sum: &mut [u8], factor: u8, source: &[u8]) -> usize {
    let [of_low, of_high]: [__m256i; 2] = halves(factor).map(|table| cast([table; 2]));
    let half = _mm256_set1_epi8(0x0F);
    each_vector(sum, source, |sum, source| {
        let low = _mm256_shuffle_epi8(of_low, _mm256_and_si256(source, half));
        let high = _mm256_and_si256(_mm256_srli_epi16::<4>(source), half);
        _mm256_xor_si256(_mm256_xor_si256(sum, low), _mm256_shuffle_epi8(of_high, high))
    })
}

/// Gives `sum` the result of `add` for each whole vector, and returns their length.
#[inline(always)]
fn each_vector<V: Pod>(sum: &mut [u8], source: &[u8], add: impl Fn(V, V) -> V) -> usize {
    let width = size_of::<V>();
    for (sum, source) in sum.chunks_exact_mut(width).zip(source.chunks_exact(width)) {
        let result = add(pod_read_unaligned(sum), pod_read_unaligned(source));
        sum.copy_from_slice(bytes_of(&result));
    }
    source.len() / width * width
}
