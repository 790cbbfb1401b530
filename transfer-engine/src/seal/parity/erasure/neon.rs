//! The NEON kernel. It looks up the products of the two halves of 16 bytes at a time.

#![allow(unsafe_code)]

use std::arch::aarch64::*;

use super::field::{Kernel, halves};

const WIDTH: usize = 16;

pub(super) const KERNEL: Kernel = Kernel { name: "neon", run: add_multiple };

fn add_multiple(sum: &mut [u8], factor: u8, source: &[u8]) -> usize {
    let [of_low_half, of_high_half] = halves(factor);
    let (sums, _) = sum.as_chunks_mut::<WIDTH>();
    let (sources, _) = source.as_chunks::<WIDTH>();
    // SAFETY: the target has NEON, and each load and store is of a whole array of 16 bytes.
    unsafe {
        let (of_low_half, of_high_half) =
            (vld1q_u8(of_low_half.as_ptr()), vld1q_u8(of_high_half.as_ptr()));
        for (sum, source) in sums.iter_mut().zip(sources) {
            let source = vld1q_u8(source.as_ptr());
            let low = vqtbl1q_u8(of_low_half, vandq_u8(source, vdupq_n_u8(0x0F)));
            let high = vqtbl1q_u8(of_high_half, vshrq_n_u8::<4>(source));
            vst1q_u8(sum.as_mut_ptr(), veorq_u8(vld1q_u8(sum.as_ptr()), veorq_u8(low, high)));
        }
    }
    source.len() / WIDTH * WIDTH
}
