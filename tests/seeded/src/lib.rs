//! What the seeded tests share. It is a crate so that it can be optimised without them, since they
//! ask for gigabytes.

use fastrand::Rng;

/// The same bytes for the same seed.
pub fn random_bytes(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fill_randomly(&mut Rng::with_seed(seed), &mut bytes);
    bytes
}

/// [`Rng::fill`], which would otherwise be compiled as part of its caller.
#[inline(never)]
pub fn fill_randomly(random: &mut Rng, bytes: &mut [u8]) {
    random.fill(bytes);
}

/// A number that `cargo xtask soak` sets to make a random test longer or different.
pub fn soak_setting(name: &str, default: u64) -> u64 {
    std::env::var(format!("DRIVELIFT_SOAK_{name}")).map_or(default, |text| text.parse().unwrap())
}
