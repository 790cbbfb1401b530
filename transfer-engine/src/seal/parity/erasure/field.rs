//! Arithmetic in GF(2⁸) with the polynomial x⁸ + x⁴ + x³ + x² + 1. Addition is exclusive or.

use std::array::from_fn;
use std::sync::LazyLock;

/// The polynomial without its highest term.
const REDUCTION: u8 = 0x1D;

static PRODUCTS: LazyLock<Vec<[u8; 256]>> = LazyLock::new(|| {
    (0..=u8::MAX).map(|factor| from_fn(|byte| long_product(factor, byte as u8))).collect()
});

static INVERSES: LazyLock<[u8; 256]> = LazyLock::new(|| {
    from_fn(|byte| (0..=u8::MAX).find(|&other| product(byte as u8, other) == 1).unwrap_or(0))
});

/// One way to add a multiple of some bytes to a sum.
#[derive(Clone, Copy)]
pub(super) struct Kernel {
    pub name: &'static str,
    /// Takes the sum, the factor and the bytes. It does their start, and returns its length.
    pub run: fn(&mut [u8], u8, &[u8]) -> usize,
}

/// The products of `factor` with each low half of a byte, and with each high half.
#[cfg(any(target_arch = "x86_64", all(target_arch = "aarch64", target_feature = "neon")))]
pub(super) fn halves(factor: u8) -> [[u8; 16]; 2] {
    static HALVES: LazyLock<[[[u8; 16]; 2]; 256]> = LazyLock::new(|| {
        from_fn(|factor| {
            [1, 16].map(|unit| from_fn(|half| product(factor as u8, half as u8 * unit)))
        })
    });
    HALVES[usize::from(factor)]
}

/// The product of `factor` with every byte.
pub(super) fn multiples(factor: u8) -> &'static [u8; 256] {
    &PRODUCTS[usize::from(factor)]
}

pub(super) fn product(a: u8, b: u8) -> u8 {
    multiples(a)[usize::from(b)]
}

/// Zero has none, and gives zero.
pub(super) fn inverse(byte: u8) -> u8 {
    INVERSES[usize::from(byte)]
}

fn long_product(mut a: u8, b: u8) -> u8 {
    let mut sum = 0;
    for bit in 0..8 {
        if b >> bit & 1 == 1 {
            sum ^= a;
        }
        a = if a < 0x80 { a << 1 } else { a << 1 ^ REDUCTION };
    }
    sum
}
