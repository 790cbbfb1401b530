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

pub(crate) use healer::Healer;
pub(crate) use reader::{BlobReader, Reading};
pub(crate) use seal::{DriveSeal, SealDamage, stale_warning};
pub(crate) use ssh::SigningKey;
pub(crate) use sums::{SumLine, read_sums};
pub(crate) use trust::AllowedSigners;

use self::manifest::{Comparison, compare};
use self::seal::Found;
use self::trust::SignedSums;
use crate::drive::{
    Change, DocumentKind, Drive, ManifestEntry, SealRecord, SideBytes, SideFailure, SideFileReader,
    slashed,
};
use crate::job::{Failure, JobError, Signer, StopReason};
use crate::run::{Job, Origin};
use crate::sha256::Sha256;

/// A drive as a job reads it.
pub(crate) struct OpenDrive {
    pub drive: Drive,
    /// Set if the manifest is not the one that was written, and the job is to accept it.
    pub is_edited: bool,
    found: Found,
    signed: Option<SignedSums>,
}

/// What a job does with a manifest that is not the one that was written.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum IfChanged {
    Stop,
    /// It is damaged, and the one that was written takes its place.
    Restore,
    /// It was edited.
    Accept,
}

impl OpenDrive {
    /// Finds a manifest to go by, and warns of a seal that is not that manifest's.
    pub fn new(job: &Job, drive: Drive, if_changed: IfChanged) -> Result<Self, JobError> {
        let open = Self::without_warning(job, drive, if_changed)?;
        match open.found {
            Found::Stale(_) => job.warn(&stale_warning(open.drive.path())),
            Found::Newer(format) => job.warn(&format!(
                "the seal of {} has format {format}, from a newer drivelift, and is not used",
                open.drive.path().display()
            )),
            Found::Nothing | Found::Current(_) => {}
        }
        Ok(open)
    }

    /// For a job that delivers or checks the drive's blobs, and may trust only some `signers`. If
    /// the drive is not fit for that, the job is stopped, and can still write its receipt.
    pub fn for_reading(
        job: &Job,
        drive: Drive,
        signers: Option<&AllowedSigners>,
    ) -> Result<Self, JobError> {
        let mut open = match Self::new(job, drive.clone(), IfChanged::Stop) {
            Err(JobError::Stopped(mut stop)) => {
                if signers.is_some() {
                    stop.reason = StopReason::Untrusted;
                }
                job.stop(stop);
                return Ok(Self { drive, is_edited: false, found: Found::Nothing, signed: None });
            }
            open => open?,
        };
        match signers {
            Some(signers) => open.require_signature(job, signers)?,
            None => open.note_unchecked_signature(job),
        }
        Ok(open)
    }

    /// For a job that is about to change the seal.
    pub fn for_writing(job: &Job, drive: Drive, if_changed: IfChanged) -> Result<Self, JobError> {
        let open = Self::without_warning(job, drive, if_changed)?;
        if let Found::Newer(format) = open.found {
            return Err(JobError::Refused(format!(
                "the seal of {} has format {format}, from a newer drivelift; upgrade to change \
                 the drive",
                open.drive.path().display()
            )));
        }
        Ok(open)
    }

    /// For a job that reads only the manifest.
    pub fn without_warning(
        job: &Job,
        drive: Drive,
        if_changed: IfChanged,
    ) -> Result<Self, JobError> {
        job.watch(&drive.files.tree);
        let found = DriveSeal::find(job, &drive)?;
        let comparison = match &found {
            Found::Current(seal) => compare(&drive, seal)?,
            _ => Comparison::Unknown,
        };
        let mut open = Self { drive, is_edited: false, found, signed: None };
        let change = match comparison {
            Comparison::Same => None,
            Comparison::Lost(restored) => {
                open.drive = restored;
                open.warn_of_stand_in(job);
                None
            }
            Comparison::Changed(Some(written)) => Some(Change::between(&open.drive, Some(written))),
            Comparison::Changed(None) => {
                Some(open.drive.change()?.unwrap_or_else(|| Change::between(&open.drive, None)))
            }
            Comparison::Unknown | Comparison::Superseded => {
                if matches!(comparison, Comparison::Superseded) {
                    open = open.with_stale_seal();
                }
                open.drive = open.drive.or_its_copy(job)?;
                open.drive.change()?
            }
        };
        match change {
            Some(change) => open.after(job, change, if_changed),
            None => Ok(open),
        }
    }

    fn after(mut self, job: &Job, change: Change, if_changed: IfChanged) -> Result<Self, JobError> {
        match (if_changed, &change.written) {
            (IfChanged::Restore, Some(written)) => {
                self.drive = written.clone();
                return Ok(self);
            }
            // The job's own pass over the manifest refuses it, and says why.
            _ if !self.drive.is_valid() => job.warn(&change.describe(&self.drive)),
            (IfChanged::Accept, _) => self.is_edited = true,
            _ => return Err(JobError::Stopped(change.stop(&self.drive))),
        }
        Ok(self.with_stale_seal())
    }

    fn with_stale_seal(self) -> Self {
        match self.found {
            Found::Current(seal) => Self { found: Found::Stale(seal.healer), ..self },
            _ => self,
        }
    }

    fn warn_of_stand_in(&self, job: &Job) {
        if let Some(lost) = self.drive.lost_manifest() {
            job.warn(&format!("{}, so the seal's copy of it is used", lost.failure));
        }
    }

    /// `None` if there is none, or it is stale.
    pub fn seal(&self) -> Option<&DriveSeal> {
        if let Found::Current(seal) = &self.found { Some(seal) } else { None }
    }

    /// A stale seal has one too, since the manifest's hashes vouch for whatever it heals.
    pub fn healer(&self) -> Option<&Healer> {
        match &self.found {
            Found::Current(seal) => Some(&seal.healer),
            Found::Stale(healer) => Some(healer),
            Found::Nothing | Found::Newer(_) => None,
        }
    }

    /// Notes a signature that the job will not check.
    fn note_unchecked_signature(&self, job: &Job) {
        if self.record().is_some_and(|record| record.document(DocumentKind::Signature).is_some()) {
            job.add_finding(|found| found.unchecked_signatures += 1);
        }
    }

    /// Stops the job unless one of these keys has signed the drive's manifest and files. From then
    /// on, all that is read is held to that signature.
    fn require_signature(&mut self, job: &Job, allowed: &AllowedSigners) -> Result<(), JobError> {
        match SignedSums::check(allowed, &self.drive, self.seal())? {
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
        self.seal()?.record.as_ref()
    }

    /// Reads a blob's file.
    pub fn reader<'a>(&'a self, job: &'a Job, entry: &'a ManifestEntry) -> BlobReader<'a> {
        let origin = Origin::File(self.drive.file_of(&entry.blob));
        self.reader_of(job, entry, origin).healed_by(self.healer())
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
        match self.healer()?.bytes(&path, MAX_SIDE_FILE_LENGTH) {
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
