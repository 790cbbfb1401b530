//! Jobs that rewrite only what is damaged.

mod blob;
mod drive;
mod import;
mod read_back;
mod rebuild;
mod seal;
mod sources;

use std::ops::Range;

pub use drive::RepairDrive;
pub use import::RepairImport;
use manifest_io::{LogEntry, Status};

use crate::ranges;

/// The bytes that a log lists as not having arrived, or `None` if it does not go into detail.
fn failed_ranges(logged: &LogEntry) -> Option<Vec<Range<u64>>> {
    let has_arrived =
        |status| matches!(status, Status::Completed | Status::Committed | Status::Uncommitted);
    let failed = logged.ranges.iter().filter(|range| !has_arrived(range.status));
    let failed = failed.map(|range| range.offset..range.offset.saturating_add(range.length));
    if logged.ranges.is_empty() { None } else { Some(ranges::joined(failed)) }
}
