//! The SHA-256 of several messages side by side.

use std::sync::LazyLock;

use manifest_io::companions::Sha256;

use super::kernel::{Family, LONE_SHA256, Sha256State};
use super::lanes::run_messages;

const INITIAL: Sha256State = [
    0x6a09_e667,
    0xbb67_ae85,
    0x3c6e_f372,
    0xa54f_f53a,
    0x510e_527f,
    0x9b05_688c,
    0x1f83_d9ab,
    0x5be0_cd19,
];
const PORTABLE: Family<Sha256State> = Family { narrow: &[], wide: LONE_SHA256 };

/// The families that this processor can run, the widest first.
static FAMILIES: LazyLock<Vec<Family<Sha256State>>> = LazyLock::new(|| {
    let mut families = Vec::with_capacity(3);
    #[cfg(target_arch = "x86_64")]
    families.extend(super::sha256_x86::families());
    families.push(PORTABLE);
    families
});

pub(crate) fn sha256_each(messages: &[&[u8]]) -> Vec<Sha256> {
    // A kernel that is more than half idle is slower than a narrower one.
    let family = FAMILIES.iter().find(|family| family.wide.lanes <= 2 * messages.len());
    hash_with(*family.unwrap_or(&PORTABLE), messages)
}

fn hash_with(family: Family<Sha256State>, messages: &[&[u8]]) -> Vec<Sha256> {
    let digest = |state: Sha256State| Sha256(bytemuck::cast(state.map(u32::to_be_bytes)));
    run_messages(family, INITIAL, u64::to_be_bytes, messages).into_iter().map(digest).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kernel_agrees_with_the_sha2_crate() {
        let mut random = fastrand::Rng::with_seed(6);
        let mut data = vec![0; 12_000];
        random.fill(&mut data);
        let around_padding = (0..200).chain([4087, 4088, 4095, 4096, 4097, 10_000]);
        let mut messages: Vec<_> =
            around_padding.map(|length| &data[random.usize(..999)..][..length]).collect();
        for &family in FAMILIES.iter() {
            println!("SHA-256 in {} lanes", family.wide.lanes);
            for count in (0..=20).chain([messages.len()]) {
                random.shuffle(&mut messages);
                let expected: Vec<_> = messages[..count].iter().map(|it| Sha256::of(it)).collect();
                assert_eq!(hash_with(family, &messages[..count]), expected);
                assert_eq!(sha256_each(&messages[..count]), expected);
            }
        }
    }
}
