//! What one drive, one manifest or one shipment file tells of its shipment.

use std::path::PathBuf;

use manifest_io::companions::{DriveKey, Revision, ShipmentHeader};

use crate::api::JobError;
use crate::drive::read::{Catalogue, Drive};
use crate::seal::read::OpenDrive;

#[derive(Clone)]
pub(crate) struct Account {
    pub path: PathBuf,
    pub(super) catalogue: Option<Catalogue>,
    /// `None` for a shipment file.
    pub(super) own: Option<OwnDrive>,
}

#[derive(Clone)]
pub(super) struct OwnDrive {
    pub drive: Drive,
    pub key: DriveKey,
    /// `None` for a manifest that is older than shipments, or from another tool.
    pub revision: Option<Revision>,
    pub is_sealed: bool,
    /// Set if the job changes it, and so goes by its ledger.
    pub is_filled: bool,
}

impl Account {
    pub fn of_drive(open: &OpenDrive, catalogue: Option<&Catalogue>) -> Result<Self, JobError> {
        let (drive, is_sealed) = (open.drive.clone(), open.record().is_some());
        let (key, revision) = drive.key()?;
        Ok(Self {
            path: drive.path().to_owned(),
            catalogue: catalogue.cloned(),
            own: Some(OwnDrive { drive, key, revision, is_sealed, is_filled: false }),
        })
    }

    /// The same, for a job that changes the drive.
    pub fn while_filled(mut self) -> Self {
        if let Some(own) = &mut self.own {
            own.is_filled = true;
        }
        self
    }

    pub fn key(&self) -> Option<DriveKey> {
        Some(self.own.as_ref()?.key)
    }

    pub fn drive(&self) -> Option<&Drive> {
        Some(&self.own.as_ref()?.drive)
    }

    pub fn shipment(&self) -> Option<&ShipmentHeader> {
        self.catalogue.as_ref()?.header.shipment.as_ref()
    }

    /// Whether both name a shipment, and nothing ties the two together.
    pub(super) fn is_foreign_to(&self, other: &Self) -> bool {
        let (Some(own), Some(others)) = (self.shipment(), other.shipment()) else { return false };
        own.id != others.id && own.drives.iter().all(|drive| others.drive_with(drive.key).is_none())
    }
}

/// Fails if one of the accounts is of another shipment than `first`.
pub(crate) fn refuse_others<'a>(
    first: &Account,
    others: impl IntoIterator<Item = &'a Account>,
) -> Result<(), JobError> {
    match others.into_iter().find(|other| other.is_foreign_to(first)) {
        Some(other) => {
            Err(JobError::OtherShipment { path: other.path.clone(), other: first.path.clone() })
        }
        None => Ok(()),
    }
}
