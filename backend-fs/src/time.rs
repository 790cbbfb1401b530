//! Times as the catalog keeps them, in nanoseconds since 1970.

use std::time::SystemTime;

use manifest_core::FileTime;
use transfer_engine::base::disk::Tree;
pub(crate) use transfer_engine::base::disk::nanoseconds;

const SECOND: i64 = 1_000_000_000;
/// Time zones differ by quarters of an hour, and by at most 26 hours.
const ZONE_STEP: i64 = 900 * SECOND;
const MAX_ZONE_STEPS: i64 = 26 * 4;

pub(crate) fn seconds(time: SystemTime) -> i64 {
    nanoseconds(time) / SECOND
}

/// What the times of a store's files count from.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Clock {
    Universal,
    /// They move with the time zone of whoever mounts the disk.
    Local,
}

impl Clock {
    pub fn of(tree: &Tree) -> Self {
        if tree.file_system().has_local_times() { Self::Local } else { Self::Universal }
    }

    /// Whether a file whose time was `recorded` may show this one, though nobody has written to it.
    pub fn may_show(self, recorded: i64, found: SystemTime) -> bool {
        let found = nanoseconds(found);
        let steps = (found.saturating_sub(recorded) as f64 / ZONE_STEP as f64).round() as i64;
        let is_shifted = self == Self::Local && (-MAX_ZONE_STEPS..=MAX_ZONE_STEPS).contains(&steps);
        is_rounding_of(
            if is_shifted { found.saturating_sub(steps * ZONE_STEP) } else { found },
            recorded,
        )
    }
}

/// Whether a file's time can be the `recorded` one, rounded either way by a copy of the store.
fn is_rounding_of(found: i64, recorded: i64) -> bool {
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
