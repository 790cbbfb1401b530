//! What a log says of a blob.

use std::ops::Range;

use manifest_io::{LogEntry, Status};

use crate::base::ranges;

/// The bytes that a log lists as not having arrived, or `None` if it does not go into detail.
pub(super) fn failed_ranges(logged: &LogEntry) -> Option<Vec<Range<u64>>> {
    let has_arrived =
        |status| matches!(status, Status::Completed | Status::Committed | Status::Uncommitted);
    let failed = logged.ranges.iter().filter(|range| !has_arrived(range.status));
    let failed = failed.map(|range| range.offset..range.offset.saturating_add(range.length));
    if logged.ranges.is_empty() { None } else { Some(ranges::joined(failed)) }
}
