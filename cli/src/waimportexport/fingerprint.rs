//! Tells a remembered drive from an empty mount point, or from another disk under its letter.
//!
//! A later session does not name its drives. If it filled whatever is in their place, it would
//! succeed, and the disks that are shipped would lack its files.

use serde::{Deserialize, Serialize};
use transfer_engine::Drive;
use transfer_engine::base::disk::FileSystem;

#[derive(Serialize, Deserialize)]
pub struct Fingerprint {
    /// The id that formatting gave its file system, where the system tells.
    volume: Option<String>,
    /// The id in its manifest, once it has one.
    drive_id: Option<String>,
}

impl Fingerprint {
    pub fn of(folder: &str) -> Self {
        let volume = FileSystem::for_folder(folder.as_ref()).and_then(|found| found.volume_id());
        let drive_id = match Drive::open(folder).and_then(|drive| drive.header()) {
            Ok(Some(header)) => Some(header.drive_id.to_string()),
            Ok(None) | Err(_) => None,
        };
        Self { volume, drive_id }
    }

    /// What shows that `now` is not of the same drive, as the end of a sentence about its folder.
    pub fn difference(&self, now: &Self) -> Option<String> {
        match (&self.drive_id, &now.drive_id) {
            (Some(_), None) => Some("has no manifest".to_owned()),
            (Some(old), Some(new)) if old != new => {
                Some(format!("has the id {new}, and not {old}"))
            }
            _ if self.volume.is_some() && self.volume != now.volume => {
                Some("is on another file system than before".to_owned())
            }
            _ => None,
        }
    }
}
