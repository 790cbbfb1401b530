//! The drives that `/t:`, `/d:` and a driveset.csv name.

use std::fs::File;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use manifest_io::read_drive_set;

pub const INSTEAD_OF_FORMAT: &str =
    "format the disk as NTFS with your system's tools, and mount it";
pub const INSTEAD_OF_ENCRYPT: &str =
    "turn BitLocker on with `manage-bde -on` or in Explorer, and unlock the disk";

/// The folder that a drive letter or a path stands for.
pub fn folder(text: &str) -> Result<String> {
    let letter = text.trim_end_matches([':', '\\']);
    if !matches!(letter.as_bytes(), [only] if only.is_ascii_alphabetic()) {
        return Ok(text.to_owned());
    }
    if cfg!(windows) {
        return Ok(format!("{}:\\", letter.to_ascii_uppercase()));
    }
    ensure!(
        Path::new(text).is_dir(),
        "{text} is a drive letter, and this system has none; name the folder where the disk is mounted"
    );
    Ok(text.to_owned())
}

/// The folders of a driveset.csv, if it asks for nothing that drivelift cannot do.
pub fn of_drive_set(path: &str) -> Result<Vec<String>> {
    let file = File::open(path).with_context(|| format!("cannot read the drive set {path}"))?;
    let mut folders = Vec::new();
    for row in read_drive_set(file).map_err(|problem| anyhow!("{path}: {problem}"))? {
        let place = format!("{path}, row {}", row.line);
        ensure!(
            !row.wants_format,
            "{place}: drivelift cannot do Format; {INSTEAD_OF_FORMAT}, then write AlreadyFormatted"
        );
        ensure!(
            !row.wants_encryption,
            "{place}: drivelift cannot do Encrypt; {INSTEAD_OF_ENCRYPT}, then write AlreadyEncrypted"
        );
        folders.push(folder(&row.drive).context(place)?);
    }
    Ok(folders)
}
