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
