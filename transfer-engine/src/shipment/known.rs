//! All that a job knows of one shipment.

use std::cell::RefCell;
use std::collections::BTreeSet;

use manifest_core::{Md5, NodeKind};
use manifest_io::companions::{
    Ancestor, Contents, DriveKey, DriveRecord, DriveState, History, Revision, ShipmentHeader,
    ShipmentId, Shipped, ShippedLine, SourceId, VersionId,
};

use super::versions::{Version, Versions};
use crate::api::{Fault, JobError, ShipmentDrive, ShipmentReport};

pub(crate) struct Shipment {
    pub header: RefCell<ShipmentHeader>,
    pub versions: Versions,
    /// The folders of sources at which a volume was mounted, each with that volume.
    pub mounts: RefCell<BTreeSet<SourceId>>,
}

impl Shipment {
    pub(super) fn new(id: ShipmentId) -> Result<Self, JobError> {
        let header = RefCell::new(ShipmentHeader::new(id));
        Ok(Self { header, versions: Versions::new()?, mounts: RefCell::default() })
    }

    /// A revision after all that the shipment has.
    pub fn next_revision(&self) -> Revision {
        let now = jiff::Timestamp::now().as_millisecond();
        now.max(self.header.borrow().revision.saturating_add(1))
    }

    pub fn number_of(&self, key: DriveKey) -> Option<u32> {
        Some(self.header.borrow().drive_with(key)?.number)
    }

    pub fn drive(&self, number: u32) -> Option<DriveRecord> {
        self.header.borrow().drive(number).cloned()
    }

    /// Adds a line, unless it is a link, a folder or a deletion that the table has as new.
    pub fn add(&self, line: &ShippedLine) -> Result<(), Fault> {
        if line.is_file() && !line.is_gone {
            return self.versions.insert(line, self.first_of(line));
        }
        self.versions.replace(line, self.first_of(line), line.history.listed_at.saturating_sub(1))
    }

    /// Adds a link or a folder that a mounted drive holds, in place of the same on another drive.
    pub fn move_node(&self, line: &ShippedLine) -> Result<(), Fault> {
        self.versions.replace(line, self.first_of(line), line.history.listed_at)
    }

    /// What a source's link or folder has in place of a first version.
    pub fn first_of_node(source: SourceId) -> VersionId {
        VersionId(source.place.cast_unsigned() >> 16)
    }

    fn first_of(&self, line: &ShippedLine) -> VersionId {
        line.history.first.unwrap_or_else(|| match &line.what {
            Shipped::Node(_) => Self::first_of_node(line.source),
            Shipped::File { contents, .. } => {
                self.id_on(line.drive, contents.as_ref().map_or(Md5::of(b""), |it| it.digest))
            }
        })
    }

    fn id_on(&self, drive: u32, digest: Md5) -> VersionId {
        let key = self.header.borrow().drive(drive).map_or(DriveKey(0), |drive| drive.key);
        VersionId::of_file(key, digest)
    }

    /// `None` for a deletion, a folder, and a file without hashes.
    pub fn as_ancestor(&self, line: &ShippedLine) -> Option<Ancestor> {
        match &line.what {
            _ if line.is_gone => None,
            Shipped::File { contents, .. } => {
                let contents = contents.clone()?;
                Some(Ancestor { id: self.id_on(line.drive, contents.digest), contents })
            }
            Shipped::Node(NodeKind::Link { target }) => {
                let contents = Contents::of_link(target);
                let id = VersionId::of_link(self.header.borrow().id, contents.digest);
                Some(Ancestor { id, contents })
            }
            Shipped::Node(NodeKind::Folder { .. }) => None,
        }
    }

    /// The history of a version that follows `newest`.
    pub fn history_after(&self, newest: &Version, listed_at: Revision) -> Result<History, Fault> {
        let History { rank, ref follows, .. } = newest.line.history;
        let mut history =
            History { listed_at, first: Some(newest.first), rank, ..History::default() };
        // Only the newest line of a file keeps its ancestors, and a later one may have been removed.
        let on_drives = self.versions.all_of(&newest.name(), rank, newest.first)?;
        let on_drives = on_drives.iter().filter_map(|version| self.as_ancestor(&version.line));
        history.follow(
            self.as_ancestor(&newest.line).into_iter().chain(follows.clone()).chain(on_drives),
        );
        Ok(history)
    }

    /// Visits the lines that a catalogue needs, to tell of the whole shipment.
    pub fn each_line(
        &self,
        mut visit: impl FnMut(&ShippedLine) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        self.versions.each(|mut line, is_newest| {
            if !is_newest {
                line.history.follows.clear();
            }
            if line.is_gone && !is_newest { Ok(()) } else { visit(&line) }
        })
    }

    /// It counts no version as missing yet.
    pub fn report(&self, given: &[DriveKey]) -> ShipmentReport {
        report_of(&self.header.borrow(), given)
    }
}

pub(super) fn report_of(header: &ShipmentHeader, given: &[DriveKey]) -> ShipmentReport {
    let describe = |drive: &DriveRecord| ShipmentDrive {
        number: drive.number,
        id: drive.id.clone(),
        blobs: drive.blobs,
        bytes: drive.bytes,
        given: given.contains(&drive.key),
        read_back: drive.state == DriveState::ReadBack,
        copies: drive.good_copies(),
        folded: drive.spare.is_some(),
        on_spares_disk: drive.on_spares_disk,
        lost: drive.is_lost,
        stands_in_for: drive.stands_in_for.clone(),
        missing: 0,
        missing_names: Vec::new(),
    };
    let drives = header.drives.iter().map(describe).collect();
    let can_lose_a_drive = header.can_lose_a_drive();
    ShipmentReport { id: header.id.to_string(), drives, left: header.left_work(), can_lose_a_drive }
}
