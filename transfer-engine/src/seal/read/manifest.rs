//! Compares a drive's manifest with the one that its seal was made for.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::Path;

use flate2::read::GzDecoder;
use manifest_io::companions::{DocumentKind, SealedManifest, Sha256};

use super::seal::DriveSeal;
use crate::api::{Failure, FailureKind, Fault};
use crate::base::disk::{FileStamp, system};
use crate::drive::read::{Change, Drive, is_refusal, md5_by_copy};

pub(super) enum Comparison {
    Same,
    /// The seal cannot tell, or cannot help.
    Unknown,
    /// A job has written another manifest since, or the drive is read by another.
    Superseded,
    /// It is missing, unreadable, cut short or garbled. This is the drive by the seal's copy.
    Lost(Drive),
    /// It is another, which somebody may have meant. This is the drive by the seal's copy, if
    /// that can be had.
    Changed(Option<Drive>),
}

pub(super) fn compare(drive: &Drive, seal: &DriveSeal) -> Result<Comparison, Fault> {
    let Some(record) = &seal.record else { return Ok(Comparison::Unknown) };
    let sealed = &record.manifest;
    let found = hash(drive, sealed).or_else(|_| hash(drive, sealed));
    if found.as_ref().is_ok_and(|(hash, _)| *hash == sealed.sha256) {
        return Ok(Comparison::Same);
    }
    let is_rewritten = md5_by_copy(&drive.files).is_some_and(|md5| md5 != sealed.md5);
    let is_missing = found.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::NotFound);
    if is_rewritten || !is_its_place(drive, sealed, is_missing) {
        return Ok(Comparison::Superseded);
    }
    if found.as_ref().is_err_and(is_refusal) {
        return Ok(Comparison::Unknown);
    }
    let Some(manifest) = unpack(seal, sealed)? else {
        return Ok(if found.is_ok() { Comparison::Changed(None) } else { Comparison::Unknown });
    };
    let restored = |manifest, failure| drive.clone().restored_as(&sealed.path, manifest, failure);
    let shown = drive.path_of(&sealed.path);
    let mut failure = match found {
        Ok((hash, stamp)) => {
            let start = Sha256::of_stream((&manifest).take(stamp.length));
            let is_cut_short = start.map_err(Fault::temporary)? == hash;
            let is_garbled = stamp.length == sealed.length && !drive.is_valid();
            if !is_cut_short && !is_garbled {
                return Ok(Comparison::Changed(Some(restored(manifest, Change::failure(drive)))));
            }
            Failure::new(FailureKind::Damaged, format!("{} is damaged", shown.display()))
        }
        Err(_) if is_missing => {
            Failure::new(FailureKind::Missing, format!("{} is missing", shown.display()))
        }
        Err(error) => Failure::io(&shown, &error),
    };
    failure.healable = true;
    Ok(Comparison::Lost(restored(manifest, failure)))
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
