//! The first pass of a job over a manifest, which checks all of it before anything is written, and
//! announces its blobs.

use manifest_core::{Blob, Header, Md5, Rules};
use manifest_io::ManifestItem;
use manifest_io::companions::CHECKSUMS;

use super::checksums::Provenance;
use super::drive::Drive;
use super::unlisted::{each_users_file, named_by, warn_of_set_aside, warn_of_unlisted};
use crate::api::{JobError, Warning};
use crate::base::disk::NameSum;
use crate::base::threads::side_by_side;
use crate::run::Job;

/// How much of a drive a job has before it.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Scope {
    /// The manifest may be a copy, in any folder.
    Manifest,
    /// The folder is the drive, and is looked through for files that the manifest leaves out.
    WholeDrive,
    /// The job has dealt with the blobs already, so nothing but an error is announced.
    Recheck,
}

/// What is known of a valid manifest.
pub(crate) struct Survey {
    pub header: Header,
    pub md5: Md5,
    /// The hash that the copy should have, if the manifest is as drivelift wrote it.
    pub copy_md5: Option<Md5>,
    /// The total length of its blobs, chosen or not.
    pub length: u64,
}

/// Validates the manifest to its end, and plans the blobs that `is_chosen` takes and that pass
/// the job's filter. Returns `None` if the job has halted, as it does for an invalid manifest.
pub(crate) fn survey_manifest(
    drive: &Drive,
    job: &Job,
    scope: Scope,
    mut is_chosen: impl FnMut(&Blob) -> bool,
) -> Result<Option<Survey>, JobError> {
    let mut reader = drive.read_manifest(Rules::General)?;
    let mut listed_files = NameSum::default();
    let mut length = 0u64;
    let read_all = || {
        let mut blobs = 0;
        let mut bytes = 0u64;
        let mut is_valid = true;
        for item in reader.by_ref().take_while(|_| !job.reporter.is_halted()) {
            named_by(&item).for_each(|file| listed_files.add(file.as_str()));
            match item {
                ManifestItem::Blob(_) if scope == Scope::Recheck => {}
                ManifestItem::Problem(problem)
                    if scope == Scope::Recheck && !problem.is_error() => {}
                ManifestItem::Blob(blob) => {
                    length = length.saturating_add(blob.length);
                    let is_admitted = job.filter.admits(blob.path.as_str());
                    if is_chosen(&blob) && is_admitted {
                        blobs += 1;
                        bytes = bytes.saturating_add(blob.length);
                    }
                }
                ManifestItem::Problem(problem) => {
                    is_valid &= !problem.is_error();
                    job.reporter.problem(&problem);
                }
                _ => {}
            }
        }
        job.reporter.plan(blobs, bytes);
        is_valid
    };
    let halt = job.reporter.halt_signal();
    let look_around = || {
        let mut found_files = NameSum::default();
        if scope == Scope::WholeDrive {
            each_users_file(drive, &halt, &mut |path| found_files.add(path));
        }
        (drive.md5_unless_overlong(), found_files)
    };
    let (is_valid, (md5, found_files)) = side_by_side(read_all, look_around);
    let md5 = match md5? {
        Some(md5) => md5,
        None if is_valid => drive.manifest_md5()?,
        None => Md5::of(b""),
    };
    let provenance = drive.provenance(md5);
    if matches!(provenance, Provenance::Changed | Provenance::Uncheckable) && is_valid {
        job.reporter.warn(Warning::ManifestUnconfirmed { checksums: drive.path_of(CHECKSUMS) });
    }
    if !is_valid {
        job.reporter.stop(JobError::InvalidManifest { manifest: drive.manifest_path().to_owned() });
    }
    let (Some(header), false) = (reader.header(), job.reporter.is_halted()) else {
        return Ok(None);
    };
    if header.credential.is_some() && scope != Scope::Recheck {
        job.reporter.update(|report| report.findings.drives_with_credential += 1);
    }
    if scope == Scope::WholeDrive {
        if found_files != listed_files {
            warn_of_unlisted(&job.reporter, drive)?;
        }
        warn_of_set_aside(&job.reporter, drive);
    }
    let copy_md5 = match provenance {
        Provenance::Ours(checksums) => Some(checksums.copy),
        _ => None,
    };
    // A copy lacks the credential, but must stand for the same job as its manifest.
    let checksums = drive.lost_manifest().and_then(|lost| lost.checksums.as_ref());
    let md5 = checksums.map_or(md5, |checksums| checksums.manifest);
    Ok(Some(Survey { header, md5, copy_md5, length }))
}
