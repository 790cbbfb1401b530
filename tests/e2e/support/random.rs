//! What the seeded tests share.

pub fn random_bytes(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// A number that `cargo xtask soak` sets to make a random test longer or different.
pub fn soak_setting(name: &str, default: u64) -> u64 {
    std::env::var(format!("DRIVELIFT_SOAK_{name}")).map_or(default, |text| text.parse().unwrap())
}
