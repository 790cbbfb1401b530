//! Copy logs: what became of each blob of a drive.

mod entry;
mod reader;
mod writer;

pub use entry::{Effect, LogEntry, LogRange, Status};
pub use reader::LogReader;
pub use writer::LogWriter;
