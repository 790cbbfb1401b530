//! What a job's log or receipt must never be written over.

use std::fs::File;
use std::path::Path;

use manifest_core::{DrivePath, Rules};
use manifest_io::ManifestItem;
use manifest_io::companions::DocumentKind;

use super::layout::{is_own_name, local_path};
use crate::api::JobError;
use crate::base::disk::{future_path, if_found};
use crate::drive::read::{Drive, has_seal, seal_paths};
use crate::store::backend::BlobBackend;

/// An output may replace only an earlier one of its kind, and never one that is a drive's data.
/// `what` names the kind, as in "log".
pub(crate) fn check_output_path<'a>(
    path: &Path,
    drives: impl IntoIterator<Item = &'a Drive>,
    what: &'static str,
    is_of_its_kind: impl FnOnce(File) -> bool,
) -> Result<(), JobError> {
    let found = if_found(path.metadata()).map_err(JobError::io("write to", path))?;
    // `/dev/stdout` may well lead to a file.
    if path.starts_with("/dev") || found.as_ref().is_some_and(|found| !found.is_file()) {
        return Ok(());
    }
    let real = future_path(path);
    for drive in drives {
        if belongs_to(drive, &real)? {
            let (path, drive) = (path.to_owned(), drive.path().to_owned());
            return Err(JobError::OutputOnDrive { what, path, drive });
        }
    }
    if found.is_some_and(|found| found.len() > 0)
        && !is_of_its_kind(File::open(path).map_err(JobError::io("write to", path))?)
    {
        return Err(JobError::OutputTaken { what, path: path.to_owned() });
    }
    Ok(())
}

fn belongs_to(drive: &Drive, real: &Path) -> Result<bool, JobError> {
    let Ok(inside) = real.strip_prefix(drive.path()) else {
        return Ok(real == drive.manifest_path());
    };
    if real == drive.manifest_path() || inside.iter().next().is_some_and(is_own_name) {
        return Ok(true);
    }
    let is_document =
        |kind: DocumentKind| inside.as_os_str().eq_ignore_ascii_case(kind.file_name());
    if DocumentKind::FOR_PEOPLE.into_iter().any(is_document) && has_seal(&drive.files.tree) {
        return Ok(true);
    }
    let seal_paths = seal_paths(&drive.files.tree);
    if inside.ancestors().any(|path| seal_paths.contains(path)) {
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

/// A store on the drive is no second copy, and would be wiped or lost with it.
pub(crate) fn refuse_store_on(drive: &Drive, store: &dyn BlobBackend) -> Result<(), JobError> {
    let Some(folder) = store.folder() else { return Ok(()) };
    let existing = folder.ancestors().find(|folder| folder.exists()).unwrap_or(folder);
    if folder.starts_with(drive.path())
        && crate::base::disk::system::are_on_one_file_system(existing, drive.path())
        && drive.has_files()
    {
        return Err(JobError::StoreOnDrive {
            store: folder.to_owned(),
            drive: drive.path().to_owned(),
        });
    }
    Ok(())
}
