//! The kernels of SHA-256 for AVX-512, and for the SHA instructions. The names are those of FIPS 180-4.

#![allow(unsafe_code)]

use std::arch::x86_64::*;
use std::array::from_fn;

use bytemuck::{cast, pod_read_unaligned};

use super::kernel::{BLOCK, Family, Kernel, LONE_SHA256, Sha256State};
use super::x86::sixteen_blocks;

#[rustfmt::skip]
const K: [u32; 64] = [
    0x428a2f98, 0x71374491, 0xb5c0fbcf, 0xe9b5dba5, 0x3956c25b, 0x59f111f1, 0x923f82a4, 0xab1c5ed5,
    0xd807aa98, 0x12835b01, 0x243185be, 0x550c7dc3, 0x72be5d74, 0x80deb1fe, 0x9bdc06a7, 0xc19bf174,
    0xe49b69c1, 0xefbe4786, 0x0fc19dc6, 0x240ca1cc, 0x2de92c6f, 0x4a7484aa, 0x5cb0a9dc, 0x76f988da,
    0x983e5152, 0xa831c66d, 0xb00327c8, 0xbf597fc7, 0xc6e00bf3, 0xd5a79147, 0x06ca6351, 0x14292967,
    0x27b70a85, 0x2e1b2138, 0x4d2c6dfc, 0x53380d13, 0x650a7354, 0x766a0abb, 0x81c2c92e, 0x92722c85,
    0xa2bfe8a1, 0xa81a664b, 0xc24b8b70, 0xc76c51a3, 0xd192e819, 0xd6990624, 0xf40e3585, 0x106aa070,
    0x19a4c116, 0x1e376c08, 0x2748774c, 0x34b0bcb5, 0x391c0cb3, 0x4ed8aa4a, 0x5b9cca4f, 0x682e6ff3,
    0x748f82ee, 0x78a5636f, 0x84c87814, 0x8cc70208, 0x90befffa, 0xa4506ceb, 0xbef9a3f7, 0xc67178f2,
];

/// The shuffle that reverses the bytes of each word.
const BIG_ENDIAN: [u8; 16] = [3, 2, 1, 0, 7, 6, 5, 4, 11, 10, 9, 8, 15, 14, 13, 12];

/// Truth tables of three inputs.
const XOR: i32 = 0x96;
const CHOOSE: i32 = 0xCA;
const MAJORITY: i32 = 0xE8;

pub(super) fn families() -> Vec<Family<Sha256State>> {
    let mut families = Vec::new();
    let mut add = |wide| families.push(Family { narrow: &[LONE_SHA256], wide });
    if is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512bw") {
        // SAFETY: the features have just been detected.
        add(Kernel { lanes: 16, compress: |states, inputs| unsafe { sixteen(states, inputs) } });
    }
    if is_x86_feature_detected!("sha") && is_x86_feature_detected!("ssse3") {
        // SAFETY: the features have just been detected.
        add(Kernel { lanes: 2, compress: |states, inputs| unsafe { two(states, inputs) } });
    }
    families
}

/// Repeats a block for each number, so that every index in it is a constant.
macro_rules! unrolled {
    ($name:ident in [$($number:literal)*] $body:block) => {
        $({
            let $name: usize = $number;
            $body
        })*
    };
}

/// Rotates a vector by two amounts, rotates or shifts it by a third, and adds the three without carry.
macro_rules! sigma {
    ($x:expr, $first:literal, $second:literal, $last:ident $third:literal) => {
        _mm512_ternarylogic_epi32::<XOR>(
            _mm512_ror_epi32::<$first>($x),
            _mm512_ror_epi32::<$second>($x),
            $last::<$third>($x),
        )
    };
}

#[target_feature(enable = "avx512f,avx512bw")]
fn sixteen(states: &mut [Sha256State], inputs: &[&[u8]]) {
    let add = |a, b| _mm512_add_epi32(a, b);
    let column = |word| cast::<[u32; 16], __m512i>(from_fn(|lane| states[lane][word]));
    let mut state: [__m512i; 8] = from_fn(column);
    for offset in (0..inputs[0].len()).step_by(BLOCK) {
        let mut w = sixteen_blocks(inputs, offset);
        for word in &mut w {
            *word = _mm512_shuffle_epi8(*word, cast([BIG_ENDIAN; 4]));
        }
        let mut working = state;
        for (pass, k) in K.as_chunks::<16>().0.iter().enumerate() {
            unrolled!(t in [0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15] {
                if pass > 0 {
                    let sigma_0 = sigma!(w[(t + 1) % 16], 7, 18, _mm512_srli_epi32 3);
                    let sigma_1 = sigma!(w[(t + 14) % 16], 17, 19, _mm512_srli_epi32 10);
                    w[t] = add(add(w[t], sigma_0), add(w[(t + 9) % 16], sigma_1));
                }
                let [a, b, c, d, e, f, g, h] = working;
                let given = add(h, add(w[t], _mm512_set1_epi32(k[t] as i32)));
                let choice = _mm512_ternarylogic_epi32::<CHOOSE>(e, f, g);
                let t_1 = add(add(given, choice), sigma!(e, 6, 11, _mm512_ror_epi32 25));
                let majority = _mm512_ternarylogic_epi32::<MAJORITY>(a, b, c);
                let t_2 = add(majority, sigma!(a, 2, 13, _mm512_ror_epi32 22));
                working = [add(t_1, t_2), a, b, c, add(d, t_1), e, f, g];
            });
        }
        for (word, more) in state.iter_mut().zip(working) {
            *word = add(*word, more);
        }
    }
    let columns: [[u32; 16]; 8] = cast(state);
    for (lane, state) in states.iter_mut().enumerate() {
        *state = columns.map(|column| column[lane]);
    }
}

/// Each round must wait for the one before it, so a second message fills the gaps.
#[target_feature(enable = "sha,ssse3")]
fn two(states: &mut [Sha256State], inputs: &[&[u8]]) {
    let pack = |[a, b, c, d, e, f, g, h]: Sha256State| cast([f, e, b, a, h, g, d, c]);
    let mut both: [[__m128i; 2]; 2] = [pack(states[0]), pack(states[1])];
    let k: [__m128i; 16] = cast(K);
    for (first, second) in inputs[0].chunks_exact(BLOCK).zip(inputs[1].chunks_exact(BLOCK)) {
        let mut words: [[__m128i; 4]; 2] = [pod_read_unaligned(first), pod_read_unaligned(second)];
        let mut working = both;
        unrolled!(quad in [0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15] {
            unrolled!(lane in [0 1] {
                let (w, [abef, cdgh]) = (&mut words[lane], &mut working[lane]);
                let [w_0, w_1, w_2, w_3] = *w;
                let next = if quad < 4 {
                    _mm_shuffle_epi8(w_0, cast(BIG_ENDIAN))
                } else {
                    let sum = _mm_add_epi32(_mm_sha256msg1_epu32(w_0, w_1), _mm_alignr_epi8::<4>(w_3, w_2));
                    _mm_sha256msg2_epu32(sum, w_3)
                };
                *w = [w_1, w_2, w_3, next];
                let given = _mm_add_epi32(next, k[quad]);
                *cdgh = _mm_sha256rnds2_epu32(*cdgh, *abef, given);
                *abef = _mm_sha256rnds2_epu32(*abef, *cdgh, _mm_shuffle_epi32::<0x0E>(given));
            });
        });
        for (half, more) in both.as_flattened_mut().iter_mut().zip(working.as_flattened()) {
            *half = _mm_add_epi32(*half, *more);
        }
    }
    for (state, packed) in states.iter_mut().zip(both) {
        let [f, e, b, a, h, g, d, c]: Sha256State = cast(packed);
        *state = [a, b, c, d, e, f, g, h];
    }
}
