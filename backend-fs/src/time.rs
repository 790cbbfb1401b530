//! Times as the catalog keeps them, in nanoseconds since 1970.

use std::time::SystemTime;

use manifest_core::FileTime;
pub(crate) use transfer_engine::base::disk::nanoseconds;

const SECOND: i64 = 1_000_000_000;

pub(crate) fn seconds(time: SystemTime) -> i64 {
    nanoseconds(time) / SECOND
}

/// Whether a file's time can be the `recorded` one, rounded either way by a copy of the store.
pub(crate) fn is_rounding_of(found: i64, recorded: i64) -> bool {
    FileTime(found.into()).is_rounding_of(FileTime(recorded.into()))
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
