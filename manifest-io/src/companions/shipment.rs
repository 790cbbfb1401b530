//! What a catalogue's header says of the shipment that its drive belongs to.

use serde::{Deserialize, Serialize};

use super::history::Revision;
use super::ids::{DriveKey, ShipmentId, Token};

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
        }
    }
}
