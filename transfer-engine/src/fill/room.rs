//! The space that a drive has left, and what a blob takes of it.

use std::cell::Cell;
use std::path::Path;

use manifest_core::{BlobPath, Node, NodeKind};

use super::disk::LengthLimit;
use super::drive_set::DriveSet;
use super::entry::EntryState;
use super::item::Item;
use super::ledger::Ledger;
use crate::api::{Fault, JobError};
use crate::base::disk::system;
use crate::drive::PARITY_FOLDER;
use crate::drive::read::read_record;
use crate::drive::write::DriveWriter;
use crate::seal::write::room_for_data;

/// What an empty ledger, an empty manifest with its copy, and their folders take.
const FIXED_COST: u64 = 96 << 10;
/// The cluster size of NTFS, for a drive that is not there to be asked.
const USUAL_CLUSTER: u64 = 4096;

pub(super) struct Room {
    pub cluster: u64,
    pub has_holes: bool,
    pub length_limit: LengthLimit,
    /// The bytes that may still be claimed.
    left: Cell<u64>,
    /// What it would have without its blobs.
    pub if_empty: u64,
    /// Set once the disk has refused a write, whatever is left by the count.
    pub is_full: Cell<bool>,
    /// Whether its catalogue can take in all that the shipment's other drives hold.
    pub fits_shipment: Cell<bool>,
}

pub(super) fn cluster_of(writer: &DriveWriter) -> u64 {
    space_of(writer).map_or(USUAL_CLUSTER, |space| space.cluster)
}

pub(super) fn space_of(writer: &DriveWriter) -> Option<system::Space> {
    system::space(writer.tree()?.root())
}

/// An upper bound on a blob's share of the ledger, its folder's entries, and the manifest and its
/// copy, both of which must find room once more when they are replaced.
pub(super) fn entry_overhead(path: &BlobPath, extents: usize) -> u64 {
    let escapes = path.as_str().bytes().filter(|byte| b"&<>'\"".contains(byte)).count();
    (1800 + 16 * path.as_str().len() + 44 * escapes + 650 * extents) as u64
}

/// An upper bound on a node's share of the catalogue: the old one, the new one, and their parity.
pub(super) fn node_overhead(node: &Node) -> u64 {
    let target = if let NodeKind::Link { target } = &node.kind { target.len() } else { 0 };
    4 * (40 + node.path.as_str().len() + target) as u64
}

/// An upper bound on what the lines of other drives take: in the catalogue, the next one, and their
/// parity. `known` is their length so far. `expected` counts the blobs that a job shares out among
/// several drives, and is 0 if it lists them only as it goes.
pub(super) fn room_for_other_drives(room: &Room, known: u64, expected: Option<u64>) -> u64 {
    const USUAL_LINE: u64 = 120;
    let to_come = match expected {
        Some(0) => room.left.get() / 1000,
        expected => 3 * USUAL_LINE * expected.unwrap_or(0),
    };
    to_come.saturating_add(3 * known)
}

impl Room {
    /// `for_manifest` is what it takes to write the current manifest once more.
    pub fn measure(
        set: &DriveSet,
        folder: Option<&Path>,
        writer: &DriveWriter,
        ledger: &Ledger,
        for_manifest: u64,
    ) -> Result<Self, Fault> {
        let mut used = FIXED_COST;
        // The new manifest is written beside the old, and unfinished files have yet to grow.
        let mut promised = FIXED_COST + for_manifest;
        ledger.each(|entry| {
            used = used.saturating_add(entry.cost);
            if entry.state == EntryState::Copying {
                let written = writer.find(&entry.blob.file)?.map_or(0, |file| file.allocated);
                promised = promised.saturating_add(entry.cost.saturating_sub(written));
            }
            Ok(())
        })?;
        let (cluster, has_holes) = (cluster_of(writer), writer.has_holes());
        let old_seal = writer.files().and_then(|files| read_record(files).ok());
        let less_seal = |room: u64, old_parity: u64| match &set.seal {
            Some(seal) => {
                room_for_data(seal.parity_after(old_seal.as_ref()), room, used, old_parity, cluster)
            }
            None => room,
        };
        let mut left = set.size.map_or(u64::MAX, |size| less_seal(size.saturating_sub(used), 0));
        // A plan for drives of a given size does not depend on the folders that stand in for them.
        let is_plan = !writer.is_real() && set.size.is_some();
        if let (Some(system::Space { free, .. }), false) = (space_of(writer), is_plan) {
            let log = (free / 32).clamp(64 << 10, 32 << 20);
            ledger.db.limit_log(log)?;
            let free = free.saturating_sub(promised).saturating_sub(2 * log);
            left = left.min(less_seal(free, parity_length(writer)));
        }
        Ok(Self {
            cluster,
            has_holes,
            length_limit: LengthLimit::of(folder),
            left: Cell::new(left),
            if_empty: left.saturating_add(used - FIXED_COST),
            is_full: Cell::new(false),
            fits_shipment: Cell::new(true),
        })
    }

    /// The most that an empty drive of this size takes.
    pub fn capacity(set: &DriveSet, size: u64) -> u64 {
        let room = size.saturating_sub(FIXED_COST);
        let Some(seal) = &set.seal else { return room };
        room_for_data(seal.parity_after(None), room, FIXED_COST, 0, USUAL_CLUSTER)
    }

    /// Whether a file of this length fits, where it takes `cost` in all.
    pub fn fits(&self, length: u64, cost: u64) -> bool {
        !self.is_full.get() && cost <= self.left.get() && self.length_limit.check(length).is_ok()
    }

    /// Fails a copy that cannot take such a file. Its disk says when it is full, since what is counted
    /// here is only an upper bound.
    pub fn require(&self, copy: &Path, length: u64) -> Result<(), Fault> {
        let too_long = |failure| JobError::FileTooLong {
            file: copy.display().to_string(),
            failure: Box::new(failure),
        };
        Ok(self.length_limit.check(length).map_err(too_long)?)
    }

    pub fn left(&self) -> u64 {
        self.left.get()
    }

    pub fn take(&self, cost: u64) {
        self.left.update(|left| left.saturating_sub(cost));
    }

    pub fn keep_for_catalogue(&self, cost: u64) {
        self.fits_shipment.set(cost <= self.left.get());
        self.take(cost);
    }

    pub fn give_back(&self, cost: u64) {
        self.left.update(|left| left.saturating_add(cost));
    }

    pub fn data_cost(&self, item: &Item) -> u64 {
        if !(item.shape.is_pages() && self.has_holes) {
            return item.length.next_multiple_of(self.cluster);
        }
        let clusters_of = |range: &std::ops::Range<u64>| {
            range.end.div_ceil(self.cluster) - range.start / self.cluster
        };
        item.shape.ranges.iter().map(clusters_of).sum::<u64>() * self.cluster
    }
}

/// The length of the parity that is there, which a new seal keeps or replaces.
fn parity_length(writer: &DriveWriter) -> u64 {
    let folder = writer.tree().and_then(|tree| tree.folder(PARITY_FOLDER.as_ref()).ok());
    let Some(folder) = folder else { return 0 };
    let entries = folder.entries().into_iter().flatten().flatten();
    let files = entries.filter_map(|entry| folder.symlink_metadata(entry.file_name()).ok());
    files.map(|found| found.length).sum()
}
