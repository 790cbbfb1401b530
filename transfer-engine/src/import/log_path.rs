//! Where an import's logs go, and what they must never be written over.

use std::fs::File;
use std::path::{Path, PathBuf};

use manifest_core::{DrivePath, Rules};
use manifest_io::{LogReader, ManifestItem};

use crate::disk::if_found;
use crate::drive::{Drive, is_own_name, local_path};
use crate::job::JobError;

/// The log of the job's drive with this number, counted from 1.
pub(super) fn numbered(first: &Path, number: usize) -> PathBuf {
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

/// A log may replace only an earlier log, and never one that is a drive's data.
pub(super) fn check_log_path(path: &Path, drives: &[Drive]) -> Result<(), JobError> {
    let refuse = |why: String| {
        Err(JobError::Refused(format!("the log cannot go to {}, which {why}", path.display())))
    };
    let found = if_found(path.metadata()).map_err(JobError::io("write the log", path))?;
    // `/dev/stdout` may well lead to a file.
    if path.starts_with("/dev") || found.as_ref().is_some_and(|found| !found.is_file()) {
        return Ok(());
    }
    if let Some(real) = real_path(path) {
        for drive in drives {
            if belongs_to(drive, &real)? {
                return refuse(format!("is a part of the drive {}", drive.path().display()));
            }
        }
    }
    if found.is_some_and(|found| found.len() > 0) && !is_log(path)? {
        return refuse("holds something other than a log".into());
    }
    Ok(())
}

/// The path without links, of a file that need not exist.
fn real_path(path: &Path) -> Option<PathBuf> {
    if let Ok(real) = path.canonicalize() {
        return Some(real);
    }
    let absolute = std::path::absolute(path).ok()?;
    Some(absolute.parent()?.canonicalize().ok()?.join(absolute.file_name()?))
}

fn belongs_to(drive: &Drive, real: &Path) -> Result<bool, JobError> {
    let Ok(inside) = real.strip_prefix(drive.path()) else {
        return Ok(real == drive.manifest_path());
    };
    if real == drive.manifest_path() || inside.iter().next().is_some_and(is_own_name) {
        return Ok(true);
    }
    let folded = DrivePath::fold(&inside.to_string_lossy());
    let is_it = |file: &DrivePath| DrivePath::fold(&local_path(file).to_string_lossy()) == folded;
    Ok(drive.read_manifest(Rules::General)?.any(|item| match item {
        ManifestItem::Blob(blob) => {
            is_it(&blob.file) || blob.side_files.iter().any(|file| is_it(&file.path))
        }
        ManifestItem::List(list) => list.side_files.iter().any(|file| is_it(&file.path)),
        _ => false,
    }))
}

/// A log that a kill has cut off counts, as long as it got as far as its drive's id.
fn is_log(path: &Path) -> Result<bool, JobError> {
    let file = File::open(path).map_err(JobError::io("write the log", path))?;
    let Ok(mut reader) = LogReader::new(file) else { return Ok(false) };
    Ok(matches!(reader.next(), Some(Ok(_))) || reader.drive_id().is_some())
}
