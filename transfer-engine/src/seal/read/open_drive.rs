//! Opens a drive for a job: finds its seal, and a manifest to go by.

use std::cell::Cell;

use manifest_core::{Attributes, DrivePath, Md5, SideFile};
use manifest_io::MAX_SIDE_FILE_LENGTH;
use manifest_io::companions::{CATALOGUE, DocumentKind, SealRecord, Sha256};

use super::healer::Healer;
use super::manifest::{Comparison, compare};
use super::reader::BlobReader;
use super::seal::{DriveSeal, FoundSeal};
use super::trust::{AllowedSigners, SignedSums, mismatch};
use crate::api::{Failure, Fault, JobError, Signer, Stop, StopReason, Warning};
use crate::drive::read::{
    Catalogue, Change, Drive, FoundCatalogue, ManifestEntry, SideBytes, SideFailure,
    SideFileReader, by_manifest_or_copy, find_change, read_record,
};
use crate::drive::slashed;
use crate::run::pipeline::Workers;
use crate::run::{Job, Origin, Reporter};

/// A drive as a job reads it.
pub(crate) struct OpenDrive {
    pub drive: Drive,
    /// Set if the manifest is not the one that was written, and the job is to accept it.
    pub is_edited: bool,
    found: FoundSeal,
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
        let drive = open.drive.path().to_owned();
        match &open.found {
            FoundSeal::Stale(_) => job.reporter.warn(Warning::StaleSeal { drive }),
            FoundSeal::Newer(needs) => {
                job.reporter.warn(Warning::NewerSeal { drive, needs: needs.clone() })
            }
            FoundSeal::Nothing | FoundSeal::Current(_) => {}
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
            Err(error) if StopReason::of(&error) == StopReason::ManifestChanged => {
                let reason = if signers.is_some() {
                    StopReason::Untrusted
                } else {
                    StopReason::ManifestChanged
                };
                job.reporter.stop(Stop::new(reason, error));
                return Ok(Self {
                    drive,
                    is_edited: false,
                    found: FoundSeal::Nothing,
                    signed: None,
                });
            }
            open => open?,
        };
        match signers {
            Some(signers) => open.require_signature(&job.reporter, signers)?,
            None => open.note_unchecked_signature(&job.reporter),
        }
        Ok(open)
    }

    /// For a job that is about to change the seal.
    pub fn for_writing(job: &Job, drive: Drive, if_changed: IfChanged) -> Result<Self, JobError> {
        let open = Self::without_warning(job, drive, if_changed)?;
        let needs = match &open.found {
            FoundSeal::Newer(needs) => Some(needs.clone()),
            _ => open.last_record().and_then(|record| record.unknown_write_feature()),
        };
        match needs {
            Some(needs) => Err(JobError::NewerSeal { drive: open.drive.path().to_owned(), needs }),
            None => Ok(open),
        }
    }

    /// For a job that reads only the manifest.
    pub fn without_warning(
        job: &Job,
        drive: Drive,
        if_changed: IfChanged,
    ) -> Result<Self, JobError> {
        job.reporter.watch(&drive.files.tree);
        let found = DriveSeal::find(&job.workers, &drive)?;
        let comparison = match &found {
            FoundSeal::Current(seal) => compare(&drive, seal)?,
            _ => Comparison::Unknown,
        };
        let mut open = Self { drive, is_edited: false, found, signed: None };
        let change = match comparison {
            Comparison::Same => None,
            Comparison::Lost(restored) => {
                open.drive = restored;
                open.warn_of_stand_in(&job.reporter);
                None
            }
            Comparison::Changed(Some(written)) => Some(Change::between(&open.drive, Some(written))),
            Comparison::Changed(None) => Some(
                find_change(&open.drive)?.unwrap_or_else(|| Change::between(&open.drive, None)),
            ),
            Comparison::Unknown | Comparison::Superseded => {
                if matches!(comparison, Comparison::Superseded) {
                    open = open.with_stale_seal(&job.workers);
                }
                open.drive = by_manifest_or_copy(&job.reporter, open.drive)?;
                find_change(&open.drive)?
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
            _ if !self.drive.is_valid() => {
                job.reporter.warn(Warning::ManifestChanged { error: change.error(&self.drive) })
            }
            (IfChanged::Accept, _) => self.is_edited = true,
            _ => return Err(change.error(&self.drive)),
        }
        Ok(self.with_stale_seal(&job.workers))
    }

    /// Its record may even be another drive's, so the tag in that counts for nothing.
    fn with_stale_seal(self, workers: &Workers) -> Self {
        match self.found {
            FoundSeal::Current(_) => Self {
                found: FoundSeal::Stale(Healer::new(workers, &self.drive.files, None)),
                ..self
            },
            _ => self,
        }
    }

    fn warn_of_stand_in(&self, reporter: &Reporter) {
        if let Some(lost) = self.drive.lost_manifest() {
            reporter.warn(Warning::ManifestFromSeal { failure: lost.failure.clone() });
        }
    }

    /// `None` if there is none, or it is stale.
    pub fn seal(&self) -> Option<&DriveSeal> {
        if let FoundSeal::Current(seal) = &self.found { Some(seal) } else { None }
    }

    /// A stale seal has one too, since the manifest's hashes vouch for whatever it heals.
    pub fn healer(&self) -> Option<&Healer> {
        match &self.found {
            FoundSeal::Current(seal) => Some(&seal.healer),
            FoundSeal::Stale(healer) => Some(healer),
            FoundSeal::Nothing | FoundSeal::Newer(_) => None,
        }
    }

    /// The catalogue that the manifest names, from the drive or else from the parity.
    pub fn catalogue(&self) -> Result<FoundCatalogue, JobError> {
        let Some(hash) = self.drive.catalogue_hash()? else { return Ok(FoundCatalogue::Absent) };
        let failure = match Catalogue::copy_off(&self.drive, hash) {
            Ok(copy) => return Ok(FoundCatalogue::Whole(Catalogue::new(&self.drive, copy)?)),
            Err(Fault::Blob(failure)) => failure,
            Err(fault) => return Err(fault.into()),
        };
        let healed =
            self.healer().map(|healer| healer.checked_copy(CATALOGUE, Catalogue::MAX_LENGTH, hash));
        Ok(match healed.transpose()?.flatten() {
            Some(copy) => FoundCatalogue::Healed(Catalogue::new(&self.drive, copy)?, failure),
            None => FoundCatalogue::Lost(failure),
        })
    }

    /// Notes a signature that the job will not check.
    fn note_unchecked_signature(&self, reporter: &Reporter) {
        if self.record().is_some_and(|record| record.document(DocumentKind::Signature).is_some()) {
            reporter.update(|report| report.findings.unchecked_signatures += 1);
        }
    }

    /// Stops the job unless one of these keys has signed the drive's manifest and files. From then
    /// on, all that is read is held to that signature.
    fn require_signature(
        &mut self,
        reporter: &Reporter,
        allowed: &AllowedSigners,
    ) -> Result<(), JobError> {
        match SignedSums::check(allowed, &self.drive, self.seal())? {
            Ok((signed, manifest)) => {
                reporter.update(|report| report.signers.push(signed.signer.clone()));
                self.drive = self.drive.clone().pinned_to(manifest);
                self.signed = Some(signed);
            }
            Err(refusal) => reporter.stop(refusal),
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

    /// The record of the seal that is there, stale or not.
    pub fn last_record(&self) -> Option<SealRecord> {
        self.record().cloned().or_else(|| read_record(&self.drive.files).ok())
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
        BlobReader::new(job, entry, origin)
            .held_to(self.signed_sum(&job.reporter, &entry.blob.file))
    }

    /// A blob's attributes. `healed` gets what was wrong with a side file that had to be healed.
    pub fn attributes(
        &self,
        reporter: &Reporter,
        side_files: &SideFileReader,
        entry: &ManifestEntry,
        healed: &Cell<Option<Failure>>,
    ) -> Result<Attributes, SideFailure> {
        side_files.attributes_from(reporter, entry, |file| {
            let (bytes, damage) = match side_files.bytes(file) {
                Ok(bytes) => (bytes, None),
                Err(failure) => match self.heal_side_file(reporter, file) {
                    Some(bytes) => (bytes, Some(failure)),
                    None => return Err(failure),
                },
            };
            if self
                .signed_sum(reporter, &file.path)
                .is_some_and(|signed| signed != Sha256::of(&bytes))
            {
                return Err(mismatch(file.path.as_str()));
            }
            let Some(failure) = damage else { return Ok(SideBytes::Usual(bytes)) };
            healed.set(Some(failure));
            Ok(SideBytes::Healed(bytes))
        })
    }

    /// The bytes of a side file as they were sealed, if the parity has them.
    pub fn heal_side_file(&self, reporter: &Reporter, file: &SideFile) -> Option<Vec<u8>> {
        let path = slashed(&file.path);
        match self.healer()?.bytes(&path, MAX_SIDE_FILE_LENGTH) {
            Ok(bytes) => bytes.filter(|bytes| Md5::of(bytes) == file.hash),
            Err(fault) => {
                reporter.stop(fault);
                None
            }
        }
    }

    /// Whether every byte outside the page blobs' ranges was zero when the drive was sealed.
    pub fn had_clean_holes(&self) -> bool {
        self.record().is_some_and(|record| !record.holes_hold_data)
    }

    /// A file that was not signed is held to a sum that no bytes have.
    fn signed_sum(&self, reporter: &Reporter, file: &DrivePath) -> Option<Sha256> {
        let sum = self.signed.as_ref()?.sum_of(file).unwrap_or_else(|fault| {
            reporter.stop(fault);
            None
        });
        Some(sum.unwrap_or(Sha256([0; 32])))
    }
}
