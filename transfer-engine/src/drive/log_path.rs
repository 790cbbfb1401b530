//! Where an import's logs go.

use std::path::{Path, PathBuf};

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
