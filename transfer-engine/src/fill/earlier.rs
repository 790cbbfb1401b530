//! What a job is told of its shipment beside the drives that it fills. It is read before any of
//! those is touched.

use std::path::{Path, PathBuf};

use super::drive_set::DriveSet;
use crate::api::JobError;
use crate::drive::read::Drive;
use crate::run::Job;
use crate::seal::read::{IfChanged, OpenDrive};
use crate::shipment::{Account, ShipmentFile, refuse_others};

pub(crate) struct Earlier {
    pub(super) file: Option<ShipmentFile>,
    /// What that file says, if it exists.
    pub(super) in_file: Option<Account>,
    pub(super) drives: Vec<Account>,
}

impl Earlier {
    /// `sources` are the folders that the job reads.
    pub fn load(job: &Job, set: &DriveSet, sources: &[&Path]) -> Result<Self, JobError> {
        if !set.lost.is_empty() && !set.builds_on_others() {
            return Err(JobError::Conflict {
                why: "a drive can be given up only with its shipment's file, or a later drive",
            });
        }
        let mut earlier = Self { file: None, in_file: None, drives: Vec::new() };
        if let Some(path) = &set.shipment_file {
            let mut file = ShipmentFile::at(path)?;
            set.all_folders().try_for_each(|drive| file.refuse_within(drive, "a drive"))?;
            sources.iter().try_for_each(|source| file.refuse_within(source, "a source"))?;
            if !job.options.dry_run {
                file.lock()?;
            }
            (earlier.in_file, earlier.file) = (file.read()?, Some(file));
        }
        for drive in &set.earlier {
            refuse_if_filled(drive, set)?;
            let open = OpenDrive::without_warning(job, drive.clone(), IfChanged::Stop)?;
            let account = Account::of_drive(&open, open.catalogue()?.get())?;
            earlier.admit(&account)?;
            earlier.drives.push(account);
        }
        Ok(earlier)
    }

    /// Refuses a drive of another shipment than the file's.
    pub(super) fn admit(&self, drive: &Account) -> Result<(), JobError> {
        self.in_file.as_ref().map_or(Ok(()), |in_file| refuse_others(in_file, [drive]))
    }
}

fn refuse_if_filled(drive: &Drive, set: &DriveSet) -> Result<(), JobError> {
    let is_it = |folder: &PathBuf| {
        Drive::open(folder).is_ok_and(|target| target.manifest_path() == drive.manifest_path())
    };
    if set.all_folders().any(is_it) {
        return Err(JobError::EarlierDriveIsFilled { drive: drive.path().to_owned() });
    }
    Ok(())
}
