//! Where a shipment stands, as far as a job's drives and shipment files tell.

use manifest_io::companions::LeftWork;
use serde::Serialize;

/// A numbered series of drives.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct ShipmentReport {
    /// The number that its drives share, in hex.
    pub id: String,
    /// Its drives, in order.
    pub drives: Vec<ShipmentDrive>,
    /// What the sender's jobs have left, and none of these drives has.
    pub left: Option<LeftWork>,
    /// Whether any one drive could be lost: each has a second copy, or one spare holds them all.
    pub can_lose_a_drive: bool,
}

/// One drive of a shipment.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct ShipmentDrive {
    /// Its number, counted from 1.
    pub number: u32,
    /// The drive id of its manifest.
    pub id: String,
    /// The blobs in its manifest.
    pub blobs: u64,
    /// Their total length.
    pub bytes: u64,
    /// Whether the job was given the drive itself.
    pub given: bool,
    /// Whether it is known to have been read back.
    pub read_back: bool,
    /// On how many disks it is known to have been read back.
    pub copies: u32,
    /// Whether a spare is known to hold it as it is now.
    pub folded: bool,
    /// Whether it was on that spare's own disk, so that the two would be lost together.
    pub on_spares_disk: bool,
    /// Whether the sender has given it up.
    pub lost: bool,
    /// The lost drives whose files it was filled with.
    pub stands_in_for: Vec<u32>,
    /// The newest versions on it that the job did not find, on its drives or in its store.
    pub missing: u64,
    /// The first hundred of those.
    pub missing_names: Vec<String>,
}

impl ShipmentReport {
    /// The drives that are still needed.
    pub fn missing_drives(&self) -> impl Iterator<Item = &ShipmentDrive> {
        self.drives.iter().filter(|drive| drive.missing > 0)
    }

    /// Whether nothing was left, and no drive is still needed.
    pub fn is_whole(&self) -> bool {
        self.left.is_none() && self.missing_drives().next().is_none()
    }

    pub(crate) fn add_missing(&mut self, number: u32, name: &str) {
        const MAX_NAMES: usize = 100;
        if let Ok(index) = self.drives.binary_search_by_key(&number, |drive| drive.number) {
            let drive = &mut self.drives[index];
            drive.missing += 1;
            if drive.missing_names.len() < MAX_NAMES {
                drive.missing_names.push(name.to_owned());
            }
        }
    }
}
