//! A Reed-Solomon code that restores lost rows, when it is known which ones are lost.
//!
//! Each parity row is a sum of the data rows, each times a coefficient, in the field GF(2⁸). So
//! parity can be added up as the data passes, in any order and in any pieces. The coefficients form
//! a Cauchy matrix, of which every square part can be inverted. Any parity rows therefore restore
//! as many data rows.

mod field;
#[cfg(all(target_arch = "aarch64", target_feature = "neon"))]
mod neon;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::sync::LazyLock;

use self::field::{Kernel, inverse, product};

/// The most rows of data and parity together.
pub(crate) const MAX_ROWS: usize = 256;

/// The weight of a data row in a parity row.
pub(crate) fn coefficient(parity_row: usize, data_row: usize) -> u8 {
    inverse((MAX_ROWS - 1 - parity_row) as u8 ^ data_row as u8)
}

/// The kernels that this processor can run, the fastest first.
fn kernels() -> Vec<Kernel> {
    let mut kernels = cfg_select! {
        target_arch = "x86_64" => x86::kernels(),
        all(target_arch = "aarch64", target_feature = "neon") => vec![neon::KERNEL],
        _ => Vec::new(),
    };
    kernels.push(Kernel { name: "bytewise", run: add_multiple_bytewise });
    kernels
}

static FASTEST: LazyLock<Kernel> = LazyLock::new(|| {
    let kernel = kernels()[0];
    tracing::debug!(kernel = kernel.name, "computing parity");
    kernel
});

/// Adds `factor` times each byte of `source` to that of `sum`, which is as long.
pub(crate) fn add_multiple(sum: &mut [u8], factor: u8, source: &[u8]) {
    add_multiple_with(*FASTEST, sum, factor, source);
}

fn add_multiple_with(kernel: Kernel, sum: &mut [u8], factor: u8, source: &[u8]) {
    assert_eq!(sum.len(), source.len());
    let done = (kernel.run)(sum, factor, source);
    add_multiple_bytewise(&mut sum[done..], factor, &source[done..]);
}

fn add_multiple_bytewise(sum: &mut [u8], factor: u8, source: &[u8]) -> usize {
    let multiples = field::multiples(factor);
    for (sum, &byte) in sum.iter_mut().zip(source) {
        *sum ^= multiples[usize::from(byte)];
    }
    source.len()
}

/// Restores the `lost` data rows, in their order.
///
/// There is one remainder for each: the number of a parity row, and that row less the share of
/// every data row that is not lost.
pub(crate) fn restore(lost: &[usize], remainders: &[(usize, &[u8])]) -> Vec<Vec<u8>> {
    assert_eq!(lost.len(), remainders.len());
    // Each equation is its coefficients, followed by its bytes.
    let mut equations = Vec::new();
    for &(parity_row, bytes) in remainders {
        let coefficients = lost.iter().map(|&data_row| coefficient(parity_row, data_row));
        equations.push(Vec::from_iter(coefficients.chain(bytes.iter().copied())));
    }
    // No pivot is ever zero, since every square part of the matrix can be inverted.
    for pivot in 0..lost.len() {
        let scale = inverse(equations[pivot][pivot]);
        let scaled: Vec<_> = equations[pivot].iter().map(|&byte| product(scale, byte)).collect();
        for equation in &mut equations {
            let factor = equation[pivot];
            add_multiple(equation, factor, &scaled);
        }
        equations[pivot] = scaled;
    }
    equations.into_iter().map(|mut equation| equation.split_off(lost.len())).collect()
}

#[cfg(test)]
mod tests {
    use reed_solomon_erasure::galois_8;

    use super::*;

    #[test]
    fn every_kernel_multiplies_as_another_implementation_does() {
        println!("parity by {:?}", Vec::from_iter(kernels().iter().map(|kernel| kernel.name)));
        let mut random = fastrand::Rng::with_seed(1);
        for factor in 0..=u8::MAX {
            let mut source: Vec<_> = (0..=u8::MAX).collect();
            source.extend((0..random.usize(..100)).map(|_| random.u8(..)));
            let start: Vec<_> = source.iter().map(|_| random.u8(..)).collect();
            let mut expected = start.clone();
            galois_8::mul_slice_xor(factor, &source, &mut expected);
            for kernel in kernels() {
                let mut sum = start.clone();
                add_multiple_with(kernel, &mut sum, factor, &source);
                assert_eq!(sum, expected, "{} times {factor}", kernel.name);
            }
            assert!(factor == 0 || inverse(factor) == galois_8::div(1, factor));
        }
    }

    #[test]
    fn any_parity_rows_restore_as_many_data_rows() {
        let mut random = fastrand::Rng::with_seed(2);
        for _ in 0..200 {
            let parity_rows = random.usize(1..=16);
            let mut data = vec![[0; 40]; MAX_ROWS - parity_rows];
            random.fill(data.as_flattened_mut());
            let count = random.usize(1..=parity_rows);
            let lost = random.choose_multiple(0..data.len(), count);
            let mut remainders = Vec::new();
            for parity_row in random.choose_multiple(0..parity_rows, count) {
                let mut bytes = [0; 40];
                for &row in &lost {
                    let weight = galois_8::div(1, (255 - parity_row) as u8 ^ row as u8);
                    galois_8::mul_slice_xor(weight, &data[row], &mut bytes);
                }
                remainders.push((parity_row, bytes));
            }
            let remainders: Vec<_> = remainders.iter().map(|(row, it)| (*row, &it[..])).collect();
            let expected: Vec<_> = lost.iter().map(|&row| data[row]).collect();
            assert_eq!(restore(&lost, &remainders), expected);
        }
    }
}
