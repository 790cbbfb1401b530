//! Tells a manifest that is damaged from one that somebody has changed since it was sealed.
//!
//! The seal may restore the first, and must never undo the second. Damage leaves a file missing,
//! unreadable or cut short, or else keeps its length and either its time or none of its sense.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::Path;

use flate2::read::GzDecoder;

use super::seal::DriveSeal;
use crate::disk::{FileStamp, system};
use crate::drive::{DocumentKind, Drive, SealedManifest, is_refusal};
use crate::job::{Failure, FailureKind, Fault};
use crate::mtime;
use crate::sha256::Sha256;

pub(super) enum Comparison {
    /// It is the sealed one, or nothing shows that it is not.
    Unchanged,
    Changed,
    Restored {
        path: String,
        manifest: File,
        failure: Failure,
    },
}

pub(super) fn compare(drive: &Drive, seal: &DriveSeal) -> Result<Comparison, Fault> {
    let Some(record) = &seal.record else { return Ok(Comparison::Unchanged) };
    let sealed = &record.manifest;
    let found = hash(drive, sealed).or_else(|_| hash(drive, sealed));
    if found.as_ref().is_ok_and(|(hash, _)| *hash == sealed.sha256) {
        return Ok(Comparison::Unchanged);
    }
    let is_rewritten = drive.md5_by_copy().is_some_and(|md5| md5 != sealed.md5);
    let is_missing = found.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::NotFound);
    if is_rewritten || !is_its_place(drive, sealed, is_missing) {
        return Ok(Comparison::Changed);
    }
    let shown = drive.path_of(&sealed.path);
    let restored = |manifest, mut failure: Failure| {
        failure.healable = true;
        Comparison::Restored { path: sealed.path.clone(), manifest, failure }
    };
    let (hash, stamp) = match found {
        Ok(found) => found,
        Err(error) if is_refusal(&error) => return Ok(Comparison::Unchanged),
        Err(error) => {
            let mut failure = Failure::io(&shown, &error);
            if is_missing {
                failure.message = format!("{} is missing", shown.display());
            }
            return Ok(match unpack(seal, sealed)? {
                Some(manifest) => restored(manifest, failure),
                None => Comparison::Unchanged,
            });
        }
    };
    let has_rotted = stamp.length == sealed.length
        && (mtime::nanoseconds(stamp.modified) == sealed.modified || !is_valid(drive));
    if !has_rotted && stamp.length >= sealed.length {
        return Ok(Comparison::Changed);
    }
    let Some(manifest) = unpack(seal, sealed)? else { return Ok(Comparison::Changed) };
    let start = Sha256::of_stream((&manifest).take(stamp.length)).map_err(Fault::temporary)?;
    if !has_rotted && start != hash {
        return Ok(Comparison::Changed);
    }
    let message = format!("{} is damaged", shown.display());
    Ok(restored(manifest, Failure::new(FailureKind::Damaged, message)))
}

/// One byte more than was sealed is enough to show that the manifest is another.
fn hash(drive: &Drive, sealed: &SealedManifest) -> io::Result<(Sha256, FileStamp)> {
    let file = drive.open_manifest_file()?;
    if drive.files.bypasses_cache() {
        system::drop_cache(&file)?;
    }
    Ok((Sha256::of_stream((&file).take(sealed.length.saturating_add(1)))?, FileStamp::of(&file)?))
}

/// The record is the drive's word, so it may name no other place than a manifest's.
fn is_its_place(drive: &Drive, sealed: &SealedManifest, is_missing: bool) -> bool {
    let path = Path::new(&sealed.path);
    let is_plain_name = path.file_name() == Some(path.as_os_str());
    let could_be_found = path.extension().is_some_and(|end| end.eq_ignore_ascii_case("manifest"))
        || path.as_os_str().eq_ignore_ascii_case("DriveManifest.xml");
    drive.manifest_path().strip_prefix(drive.path()) == Ok(path)
        || (is_missing && drive.has_usual_manifest() && is_plain_name && could_be_found)
}

fn is_valid(drive: &Drive) -> bool {
    drive.listed().is_ok_and(|mut blobs| blobs.all(|blob| blob.is_ok()))
}

fn unpack(seal: &DriveSeal, sealed: &SealedManifest) -> Result<Option<File>, Fault> {
    let Some(packed) = seal.open_document(DocumentKind::PackedManifest)? else { return Ok(None) };
    let mut manifest = tempfile::tempfile().map_err(Fault::temporary)?;
    match Sha256::of_copy(GzDecoder::new(packed).take(sealed.length), &manifest) {
        Ok(hash) if hash == sealed.sha256 => {
            manifest.rewind().map_err(Fault::temporary)?;
            Ok(Some(manifest))
        }
        Err(error) if system::is_full(&error) => Err(Fault::temporary(error)),
        _ => Ok(None),
    }
}
