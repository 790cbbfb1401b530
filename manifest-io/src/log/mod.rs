//! Copy logs: what became of each blob of a drive.

mod entry;
mod reader;
mod writer;

pub use entry::{Effect, LogEntry, LogRange, Status};
pub use reader::LogReader;
pub use writer::LogWriter;

/// Whether a file is a log. One that a kill has cut off counts, if it got as far as its drive's id.
pub fn is_log(file: impl std::io::Read) -> bool {
    let Ok(mut reader) = LogReader::new(file) else { return false };
    matches!(reader.next(), Some(Ok(_))) || reader.drive_id().is_some()
}
