//! Reading a drive with the help of its seal, if it has one.
//!
//! A seal heals, and it proves. The two are kept apart: whatever the parity gives must match the
//! manifest's MD5, and under trust whatever is read, healed or not, must match the signed SHA-256.

mod healer;
mod manifest;
mod reader;
mod seal;
mod ssh;
mod sums;
mod trust;

use std::cell::Cell;

use manifest_core::{Attributes, DrivePath, Md5, SideFile};
use manifest_io::MAX_SIDE_FILE_LENGTH;

pub(crate) use reader::{BlobReader, Reading};
pub(crate) use seal::{DriveSeal, SealDamage, stale_warning};
pub(crate) use ssh::SigningKey;
pub(crate) use sums::{SumLine, read_sums};
pub(crate) use trust::AllowedSigners;

use self::seal::Found;
use self::trust::SignedSums;
use crate::drive::{
    Drive, ManifestEntry, SealRecord, SideBytes, SideFailure, SideFileReader, slashed,
};
use crate::job::{Failure, JobError, Signer};
use crate::run::{Job, Origin};
use crate::sha256::Sha256;

/// A drive as a job reads it.
pub(crate) struct OpenDrive {
    pub drive: Drive,
    /// `None` if there is none, or it is stale.
    pub seal: Option<DriveSeal>,
    signed: Option<SignedSums>,
}

impl OpenDrive {
    /// Finds a manifest to go by, and warns of a seal that is of no use.
    pub fn new(job: &Job, drive: Drive) -> Result<Self, JobError> {
        let (drive, found) = DriveSeal::find(job, drive)?;
        match found {
            Found::Stale => job.warn(&stale_warning(drive.path())),
            Found::Newer(format) => job.warn(&format!(
                "the seal of {} has format {format}, from a newer drivelift, and is not used",
                drive.path().display()
            )),
            Found::Nothing | Found::Current(_) => {}
        }
        Ok(Self::with(drive, found))
    }

    /// For a job that is about to replace the seal.
    pub fn for_sealing(job: &Job, drive: Drive) -> Result<Self, JobError> {
        let (drive, found) = DriveSeal::find(job, drive)?;
        let path = drive.path().display();
        if let Found::Newer(format) = found {
            return Err(JobError::Refused(format!(
                "the seal of {path} has format {format}, from a newer drivelift; upgrade to seal it"
            )));
        }
        Ok(Self::with(drive, found))
    }

    fn with(drive: Drive, found: Found) -> Self {
        let seal = if let Found::Current(seal) = found { Some(*seal) } else { None };
        Self { drive, seal, signed: None }
    }

    /// Stops the job unless one of these keys has signed the drive's manifest and files. From then
    /// on, all that is read is held to that signature.
    pub fn require_signature(
        &mut self,
        job: &Job,
        allowed: &AllowedSigners,
    ) -> Result<(), JobError> {
        match SignedSums::check(allowed, &self.drive, self.seal.as_ref())? {
            Ok((signed, manifest)) => {
                job.add_signer(signed.signer.clone());
                self.drive = self.drive.clone().pinned_to(manifest);
                self.signed = Some(signed);
            }
            Err(refusal) => job.stop(refusal),
        }
        Ok(())
    }

    pub fn signer(&self) -> Option<&Signer> {
        Some(&self.signed.as_ref()?.signer)
    }

    /// Stands for all that was signed.
    pub fn signed_digest(&self) -> Option<Sha256> {
        Some(self.signed.as_ref()?.digest)
    }

    pub fn record(&self) -> Option<&SealRecord> {
        self.seal.as_ref()?.record.as_ref()
    }

    /// Reads a blob's file.
    pub fn reader<'a>(&'a self, job: &'a Job, entry: &'a ManifestEntry) -> BlobReader<'a> {
        let origin = Origin::File(self.drive.file_of(&entry.blob));
        self.reader_of(job, entry, origin).healed_by(self.seal.as_ref().map(|seal| &seal.healer))
    }

    /// Reads a copy of a blob from elsewhere.
    pub fn reader_of<'a>(
        &self,
        job: &'a Job,
        entry: &'a ManifestEntry,
        origin: Origin,
    ) -> BlobReader<'a> {
        BlobReader::new(job, entry, origin).held_to(self.signed_sum(job, &entry.blob.file))
    }

    /// A blob's attributes. `healed` gets what was wrong with a side file that had to be healed.
    pub fn attributes(
        &self,
        job: &Job,
        side_files: &SideFileReader,
        entry: &ManifestEntry,
        healed: &Cell<Option<Failure>>,
    ) -> Result<Attributes, SideFailure> {
        side_files.attributes_from(job, entry, |file| {
            let (bytes, damage) = match side_files.bytes(file) {
                Ok(bytes) => (bytes, None),
                Err(failure) => match self.heal_side_file(job, file) {
                    Some(bytes) => (bytes, Some(failure)),
                    None => return Err(failure),
                },
            };
            if self.signed_sum(job, &file.path).is_some_and(|signed| signed != Sha256::of(&bytes)) {
                return Err(trust::mismatch(file.path.as_str()));
            }
            let Some(failure) = damage else { return Ok(SideBytes::Usual(bytes)) };
            healed.set(Some(failure));
            Ok(SideBytes::Healed(bytes))
        })
    }

    /// The bytes of a side file as they were sealed, if the parity has them.
    pub fn heal_side_file(&self, job: &Job, file: &SideFile) -> Option<Vec<u8>> {
        let path = slashed(&file.path);
        match self.seal.as_ref()?.healer.bytes(&path, MAX_SIDE_FILE_LENGTH) {
            Ok(bytes) => bytes.filter(|bytes| Md5::of(bytes) == file.hash),
            Err(fault) => {
                job.stop(fault);
                None
            }
        }
    }

    /// Whether every byte outside the page blobs' ranges was zero when the drive was sealed.
    pub fn had_clean_holes(&self) -> bool {
        self.record().is_some_and(|record| !record.holes_hold_data)
    }

    /// A file that was not signed is held to a sum that no bytes have.
    fn signed_sum(&self, job: &Job, file: &DrivePath) -> Option<Sha256> {
        let sum = self.signed.as_ref()?.sum_of(file).unwrap_or_else(|fault| {
            job.stop(fault);
            None
        });
        Some(sum.unwrap_or(Sha256([0; 32])))
    }
}
