//! What a catalogue's header says of the shipment that its drive belongs to.

use serde::{Deserialize, Serialize};

use super::history::Revision;
use super::ids::{DriveKey, ShipmentId, Token};
use super::seal_record::DriveTag;
use super::spare::{FoldedDrive, SpareRecord};

pub const MAX_DRIVES: u32 = 100_000;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ShipmentHeader {
    pub id: ShipmentId,
    /// When anything in it last changed.
    pub revision: Revision,
    /// Whether a changed file follows its earlier version, as it does from the first job on that
    /// builds on drives which are not mounted.
    #[serde(rename = "series")]
    pub is_series: bool,
    /// Whether the sender keeps a shipment file of it.
    pub has_file: bool,
    /// In the order of their numbers.
    pub drives: Vec<DriveRecord>,
    pub left: Vec<Left>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct DriveRecord {
    pub number: u32,
    pub key: DriveKey,
    pub id: String,
    /// When what it holds last changed. Of two records of one drive, the later one is right.
    pub revision: Revision,
    /// Stands for what it holds.
    pub holds: Token,
    pub blobs: u64,
    pub bytes: u64,
    pub state: DriveState,
    #[serde(rename = "lost")]
    pub is_lost: bool,
    /// The lost drives whose files it was filled with.
    pub stands_in_for: Vec<u32>,
    /// On how many disks it was read back as it is now, if that is more than one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub copies: Option<u32>,
    /// The spare that held all of it as it is now, when a job last looked.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub spare: Option<DriveTag>,
    /// Whether it was on that spare's own disk, so that the two would be lost together.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub on_spares_disk: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum DriveState {
    /// It may have been read back since. A catalogue is written before that.
    Written,
    ReadBack,
    /// It was to be read back, and that did not end well.
    Unfinished,
}

/// What a job did not get onto any drive.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Left {
    /// Stands for each of the job's sources, or if they are many for all together.
    pub sources: Vec<Token>,
    /// Stands for the part of them that it was asked for, unless that was all.
    pub part: Option<Token>,
    pub revision: Revision,
    /// `None` once a later job has done it all.
    pub work: Option<LeftWork>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LeftWork {
    /// The files that were not reached, or found no room.
    pub blobs: u64,
    /// Their total length.
    pub bytes: u64,
    /// The files that failed.
    pub failed: u64,
}

impl ShipmentHeader {
    pub fn new(id: ShipmentId) -> Self {
        let (drives, left) = Default::default();
        Self { id, revision: 0, is_series: false, has_file: false, drives, left }
    }

    pub fn drive(&self, number: u32) -> Option<&DriveRecord> {
        let index = self.drives.binary_search_by_key(&number, |drive| drive.number).ok()?;
        Some(&self.drives[index])
    }

    pub fn drive_with(&self, key: DriveKey) -> Option<&DriveRecord> {
        self.drives.iter().find(|drive| drive.key == key)
    }

    pub fn drive_with_mut(&mut self, key: DriveKey) -> Option<&mut DriveRecord> {
        self.drives.iter_mut().find(|drive| drive.key == key)
    }

    pub fn last_number(&self) -> u32 {
        self.drives.last().map_or(0, |drive| drive.number)
    }

    /// Adds a drive under its number, or under the next if that is taken. Returns which.
    pub fn add(&mut self, mut drive: DriveRecord) -> u32 {
        if drive.number == 0 || self.drive(drive.number).is_some() {
            drive.number = self.last_number() + 1;
        }
        let number = drive.number;
        self.drives.insert(self.drives.partition_point(|other| other.number < number), drive);
        number
    }

    /// All that jobs have left, if any has left something.
    pub fn left_work(&self) -> Option<LeftWork> {
        self.left.iter().filter_map(|left| left.work).reduce(|sum, work| LeftWork {
            blobs: sum.blobs.saturating_add(work.blobs),
            bytes: sum.bytes.saturating_add(work.bytes),
            failed: sum.failed.saturating_add(work.failed),
        })
    }

    /// Whether every drive has a second copy, or else one spare holds them all. A lost drive that is
    /// in that spare has used it up.
    pub fn can_lose_a_drive(&self) -> bool {
        let mut kept = self.drives.iter().filter(|drive| !drive.is_lost);
        let Some(first) = kept.clone().next() else { return false };
        let agrees = |drive: &DriveRecord| {
            (drive.spare == first.spare) != drive.is_lost && !drive.on_spares_disk
        };
        kept.all(|drive| drive.good_copies() > 1)
            || (first.spare.is_some() && self.drives.iter().all(agrees))
    }

    /// Notes which of its drives this spare holds as they are now.
    pub fn note_spare(&mut self, spare: &SpareRecord) {
        // The spare needs every one of its drives, to rebuild any other.
        let is_usable = spare.drives.iter().all(|folded| self.drive_with(folded.key).is_some());
        for drive in &mut self.drives {
            let is_it = |folded: &FoldedDrive| {
                drive.is_lost
                    || (folded.is_whole() && folded.revision.is_none_or(|it| it == drive.revision))
            };
            let folded = spare.drive(drive.key).filter(|it| is_usable && is_it(it));
            (drive.spare, drive.on_spares_disk) =
                (folded.map(|_| spare.id), folded.is_some_and(|it| it.on_spares_disk));
        }
    }

    /// Whether its catalogue may have lines for more than its own drive.
    pub fn tells_of_others(&self) -> bool {
        self.is_series || self.drives.len() > 1
    }

    pub(super) fn is_sound(&self) -> bool {
        self.drives.is_sorted_by(|first, next| first.number < next.number)
            && self.drives.iter().all(|drive| (1..=MAX_DRIVES).contains(&drive.number))
    }
}

impl DriveRecord {
    /// A drive that has no number yet, and holds nothing.
    pub fn new(key: DriveKey, id: String) -> Self {
        Self {
            number: 0,
            key,
            id,
            revision: 0,
            holds: Token(0),
            blobs: 0,
            bytes: 0,
            state: DriveState::Written,
            is_lost: false,
            stands_in_for: Vec::new(),
            copies: None,
            spare: None,
            on_spares_disk: false,
        }
    }

    /// On how many disks it is known to have been read back.
    pub fn good_copies(&self) -> u32 {
        if self.state == DriveState::ReadBack && !self.is_lost {
            self.copies.unwrap_or(1)
        } else {
            0
        }
    }
}
