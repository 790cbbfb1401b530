//! Times as the catalog keeps them, in nanoseconds since 1970.

use std::time::SystemTime;

pub(crate) use transfer_engine::base::disk::nanoseconds;

const SECOND: i64 = 1_000_000_000;
/// The steps in which file systems and copying tools keep times, the coarsest first: FAT, tar and
/// HFS+, exFAT, Java, `utimes`, and NTFS.
const PRECISIONS: [i64; 6] = [2 * SECOND, SECOND, 10_000_000, 1_000_000, 1000, 100];

pub(crate) fn seconds(time: SystemTime) -> i64 {
    nanoseconds(time) / SECOND
}

/// Whether a file's time can be the `recorded` one, rounded either way by a copy of the store.
pub(crate) fn is_rounding_of(found: i64, recorded: i64) -> bool {
    let precision = PRECISIONS.into_iter().find(|step| found % step == 0).unwrap_or(1);
    found.abs_diff(recorded) < precision.unsigned_abs()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_matches_only_within_its_own_precision() {
        let recorded = 7_123_456_789;
        for found in [recorded, 7_123_456_700, 7_123_456_800, 7_120_000_000, 6 * SECOND, 8 * SECOND]
        {
            assert!(is_rounding_of(found, recorded), "{found}");
        }
        for found in [recorded + 1, 7_123_456_900, 7_110_000_000, 9 * SECOND, 10 * SECOND] {
            assert!(!is_rounding_of(found, recorded), "{found}");
        }
    }
}
