//! How a job divides the files that the process may have open.

use crate::base::disk::system;

/// For the workers' batches, the first calls to a store, unsynced files, and the job's state.
const KEPT_BACK: u64 = 160;

fn spare() -> u64 {
    system::open_file_limit().unwrap_or(u64::MAX).saturating_sub(KEPT_BACK)
}

/// A blob of several blocks keeps its file open, and a local store keeps up to three more for it.
pub(super) fn long_blobs_at_once() -> u64 {
    (spare() / 4).max(2)
}

/// A store that needs connections keeps no files open, so they get most of what that would take.
pub(super) fn connections() -> u64 {
    spare() / 2
}
