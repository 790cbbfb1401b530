//! Modification times as metadata, under the name and in the form that rclone uses for Azure.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use jiff::Timestamp;
use manifest_core::{FileTime, Metadata};

/// The metadata name.
pub const NAME: &str = "mtime";

/// RFC 3339 with nanoseconds, or `None` for a time beyond the calendar.
pub fn format(time: impl Into<FileTime>) -> Option<String> {
    Timestamp::from_nanosecond(time.into().0).ok().map(|time| format!("{time:.9}"))
}

/// The inverse of [`format()`].
pub fn parse_exactly(text: &str) -> Option<FileTime> {
    Some(FileTime(text.parse::<Timestamp>().ok()?.as_nanosecond()))
}

/// The form of HTTP's date headers, for the nearest time that they can hold.
pub fn http_date(time: SystemTime) -> String {
    const END_OF_9999: Duration = Duration::from_secs(253_402_300_799);
    httpdate::fmt_http_date(time.clamp(UNIX_EPOCH, UNIX_EPOCH + END_OF_9999))
}

/// Reads RFC 3339.
pub fn parse(text: &str) -> Option<SystemTime> {
    text.parse::<Timestamp>().ok()?.try_into().ok()
}

/// The time that the metadata holds.
pub fn of(metadata: &Metadata) -> Option<SystemTime> {
    parse(metadata.get(NAME)?)
}
