//! Falls back on the copy of a manifest that is missing or unreadable.

use std::io;

use manifest_io::UntilOverlong;
use manifest_io::companions::MANIFEST_COPY;

use super::checksums::{checksums_of_copy, hash_copy, recorded_md5};
use super::drive::Drive;
use crate::api::{Failure, JobError, Warning};
use crate::base::disk::{if_found, system};
use crate::run::Reporter;

/// The drive as a job is to read it: by its manifest, or with a warning by the copy.
pub(crate) fn by_manifest_or_copy(reporter: &Reporter, drive: Drive) -> Result<Drive, JobError> {
    reporter.watch(&drive.files.tree);
    let Err(error) = read_through(&drive) else { return Ok(drive) };
    // The manifest may have edits that the copy lacks, so one failure does not condemn it.
    if is_refusal(&error) || !drive.has_usual_manifest() || read_through(&drive).is_ok() {
        return Ok(drive);
    }
    let copy_path = drive.path_of(MANIFEST_COPY);
    let unreadable = JobError::io("read the copy of the manifest", &copy_path);
    let Some(md5) = if_found(hash_copy(&drive.files)).map_err(unreadable)? else {
        return Err(drive.unreadable("read the manifest", error));
    };

    let manifest = drive.manifest_path().to_owned();
    reporter.warn(match error.kind() {
        io::ErrorKind::NotFound => Warning::ManifestMissing { manifest: manifest.clone() },
        _ => Warning::ManifestUnreadable { manifest: manifest.clone(), cause: error.to_string() },
    });
    let checksums = checksums_of_copy(&drive.files, md5);
    if checksums.is_none() && recorded_md5(&drive.files).is_some() {
        return Err(JobError::CopyUnconfirmed {
            drive: drive.path().to_owned(),
            manifest,
            copy: copy_path,
        });
    }
    if checksums.is_none() {
        reporter.warn(Warning::CopyUnconfirmed);
    }
    Ok(drive.by_copy(Failure::io(&manifest, &error), checksums))
}

/// It also leaves the manifest in the cache, where the job's passes over it cost no seeks.
fn read_through(drive: &Drive) -> io::Result<()> {
    let file = drive.open_manifest_file()?;
    if drive.files.bypasses_cache() {
        system::drop_cache(&file)?;
    }
    io::copy(
        &mut io::BufReader::with_capacity(1 << 18, UntilOverlong::new(file)),
        &mut io::sink(),
    )?;
    Ok(())
}

/// Whether the manifest was denied to us, which leaves it possibly whole.
pub(crate) fn is_refusal(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::PermissionDenied | io::ErrorKind::InvalidInput)
}
