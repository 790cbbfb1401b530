//! Where an import's logs go.

use std::fs::File;
use std::path::{Path, PathBuf};

use manifest_io::LogReader;

/// The log of the job's drive with this number, counted from 1.
pub(crate) fn numbered_log(first: &Path, number: usize) -> PathBuf {
    if number == 1 {
        return first.to_owned();
    }
    let mut name = first.file_stem().unwrap_or_default().to_owned();
    name.push(format!("-{number}"));
    if let Some(extension) = first.extension() {
        name.push(".");
        name.push(extension);
    }
    first.with_file_name(name)
}

/// A log that a kill has cut off counts, as long as it got as far as its drive's id.
pub(crate) fn is_log(file: File) -> bool {
    let Ok(mut reader) = LogReader::new(file) else { return false };
    matches!(reader.next(), Some(Ok(_))) || reader.drive_id().is_some()
}
