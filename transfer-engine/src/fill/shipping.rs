//! The shipment of a job's drives, while the job adds to it.
//!
//! A catalogue tells only of what other drives' manifests already list. So the shipment learns what a
//! drive holds when that is published, and the drives before it then get their catalogues once more.

use std::cell::RefCell;
use std::path::PathBuf;
use std::rc::Rc;

use manifest_core::{Node, NodeKind};
use manifest_io::companions::spare::SpareRecord;
use manifest_io::companions::{
    CatalogueHeader, DriveKey, DriveRecord, DriveState, History, MAX_DRIVES, Revision, ShippedLine,
    SourceId,
};

use super::drive_set::DriveSet;
use super::earlier::Earlier;
use super::entry::EntryState;
use super::left::Order;
use super::target::{Role, TargetDrive};
use crate::api::{Fault, JobError, Report, Warning};
use crate::run::Reporter;
use crate::shipment::{Depth, Finding, Shipment, ShipmentFile, Version, gather};

pub(super) struct Shipping {
    pub shipment: Shipment,
    /// When this job lists its versions.
    pub now: Revision,
    pub is_series: bool,
    /// Set if this job carries on with a set of drives, and so need not read what is shipped.
    pub trusts_stamps: bool,
    /// `None` for a job that adds nothing.
    order: RefCell<Option<Order>>,
    file: RefCell<Option<ShipmentFile>>,
    /// Whether anything but a drive's own catalogue will need its lines.
    shares_lines: bool,
    lost: Vec<u32>,
}

impl Shipping {
    pub fn open(
        reporter: &Reporter,
        set: &DriveSet,
        Earlier { file, in_file, drives }: Earlier,
        targets: &[Rc<TargetDrive>],
        order: Option<Order>,
    ) -> Result<Self, JobError> {
        let mounted = targets.iter().filter_map(|target| target.manifest.account.clone());
        let accounts = Vec::from_iter(in_file.into_iter().chain(drives).chain(mounted));
        let mut shipment = gather(reporter, &accounts, Depth::Files)?;
        let now = shipment.next_revision();
        let header = shipment.header.get_mut();
        if header.last_number() as usize + targets.len() > MAX_DRIVES as usize {
            return Err(JobError::Conflict { why: "a shipment may have at most 100,000 drives" });
        }
        let before = header.clone();
        header.is_series |= set.builds_on_others();
        header.has_file |= file.is_some();
        for &number in &set.lost {
            let unknown = JobError::NoSuchDrive { number, last: header.last_number() };
            header.drives.iter_mut().find(|drive| drive.number == number).ok_or(unknown)?.is_lost =
                true;
        }
        for target in targets {
            let Some(drive) = header.drive_with_mut(target.manifest.key) else { continue };
            if set.lost.contains(&drive.number) {
                let path = target.writer.path().map(Into::into).unwrap_or_default();
                return Err(JobError::DriveNotLost { number: drive.number, drive: path });
            }
            drive.is_lost = false;
        }
        if *header != before {
            header.revision = now;
        }
        let is_under_way = order.as_ref().is_some_and(|order| order.is_under_way(header));
        let shipping = Self {
            now,
            is_series: header.is_series,
            trusts_stamps: is_under_way || !set.lost.is_empty(),
            shares_lines: header.is_series || targets.len() > 1,
            order: RefCell::new(order),
            file: RefCell::new(file),
            lost: set.lost.clone(),
            shipment,
        };
        for target in targets {
            shipping.pass_on_releases(target)?;
            shipping.take_lines_of(target)?;
        }
        Ok(shipping)
    }

    /// Notes that a line of the table has changed.
    pub fn touch(&self) {
        let revision = &mut self.shipment.header.borrow_mut().revision;
        *revision = self.now.max(*revision);
    }

    pub fn revision(&self) -> Revision {
        self.shipment.header.borrow().revision
    }

    pub fn note_move_from(&self, source: SourceId) {
        if let Some(order) = &mut *self.order.borrow_mut() {
            order.add_former(source);
        }
    }

    pub fn note_what_is_left(&self, report: &Report) {
        let Some(order) = &*self.order.borrow() else { return };
        let (revision, mut header) =
            (self.shipment.next_revision(), self.shipment.header.borrow_mut());
        if order.record(report, &mut header, revision) {
            header.revision = revision;
        }
    }

    /// Notes what a drive is about to hold, and returns its record.
    pub fn note_drive(&self, mut record: DriveRecord) -> DriveRecord {
        let (revision, mut header) =
            (self.shipment.next_revision(), self.shipment.header.borrow_mut());
        record.revision = revision;
        match header.drive_with_mut(record.key) {
            Some(known) if (known.holds, &known.id) == (record.holds, &record.id) => {
                return known.clone();
            }
            Some(known) => {
                record.number = known.number;
                record.stands_in_for =
                    self.lost.iter().chain(&known.stands_in_for).copied().collect();
                record.stands_in_for.sort_unstable();
                record.stands_in_for.dedup();
                *known = record.clone();
            }
            None => {
                record.stands_in_for = self.lost.clone();
                record.number = header.add(record.clone());
            }
        }
        header.revision = revision;
        record
    }

    pub fn record_of(&self, key: DriveKey) -> Option<DriveRecord> {
        self.shipment.header.borrow().drive_with(key).cloned()
    }

    /// Gives the table what a drive's manifest lists.
    pub fn take_lines_of(&self, target: &TargetDrive) -> Result<(), Fault> {
        let number = self.shipment.number_of(target.manifest.key);
        let Some(number) = number.filter(|_| self.shares_lines && target.role == Role::Drive)
        else {
            return Ok(());
        };
        self.shipment.versions.clear_drive(number)?;
        target.nodes.each(|line| self.shipment.move_node(&line.on_drive(number)))?;
        target.ledger.each(|entry| match entry.state {
            EntryState::Listed => self.shipment.add(&entry.into_line().on_drive(number)),
            _ => Ok(()),
        })
    }

    /// Makes a version no longer its source's, so that nothing follows it and no import prunes it.
    pub fn release(
        &self,
        mut version: Version,
        mounted: Option<&TargetDrive>,
    ) -> Result<(), Fault> {
        self.touch();
        let source = std::mem::replace(&mut version.line.source, SourceId::SHARED);
        if version.line.is_file() {
            self.shipment.versions.save(&version)?;
            return mounted.map_or(Ok(()), |target| release_entry(target, &version, Some(source)));
        }
        let ShippedLine { history, .. } = &mut version.line;
        (history.listed_at, history.first) = (self.now, Some(version.first));
        self.shipment.add(&version.line)?;
        mounted.map_or(Ok(()), |target| release_link(target, &version))
    }

    /// The history of a link or a folder that a source has now.
    pub fn history_of_node(&self, node: &Node, source: SourceId) -> Result<History, Fault> {
        let (shipment, now) = (&self.shipment, self.now);
        let first = Shipment::first_of_node(source);
        let others = shipment.versions.nodes_named(node.path.as_str(), first)?;
        let Some(mut old) = others.iter().find(|it| it.first == first).cloned() else {
            return Ok(History {
                rank: rank_among(&others, |it| it.kind == node.kind, node),
                ..History::default()
            });
        };
        old.finding = Finding::Present;
        shipment.versions.save(&old)?;
        let is_same = match (old.line.node(), &node.kind) {
            (Some(Node { kind: NodeKind::Folder { .. }, .. }), NodeKind::Folder { .. }) => true,
            (old, _) => old.as_ref() == Some(node),
        };
        if !old.line.source.is_same_as(source) {
            let rank = rank_among(&others, |it| it == node, node);
            Ok(History { listed_at: now, rank, ..History::default() })
        } else if is_same && !old.line.is_gone {
            Ok(old.line.history)
        } else {
            shipment.history_after(&old, now)
        }
    }

    /// Tells a drive which of its files and links were released while it was away.
    fn pass_on_releases(&self, target: &TargetDrive) -> Result<(), Fault> {
        let Some(number) = self.shipment.number_of(target.manifest.key) else { return Ok(()) };
        for version in self.shipment.versions.shared_on(number) {
            match version? {
                file if file.line.is_file() => release_entry(target, &file, None)?,
                node => release_link(target, &node)?,
            }
        }
        Ok(())
    }

    /// Records how the drives were left, and writes the shipment's file.
    pub fn close(
        &self,
        reporter: &Reporter,
        drives: &[ClosedDrive],
        spare: Option<&SpareRecord>,
    ) -> Result<(), Fault> {
        let (mut file, mut header) = (self.file.borrow_mut(), self.shipment.header.borrow_mut());
        let had_spare = header.drives.iter().any(|drive| drive.spare.is_some());
        if let Some(spare) = spare {
            header.note_spare(spare);
        }
        for ClosedDrive { key, state, copies, path, has_changed, is_unfolded } in drives {
            if let Some(drive) = header.drive_with_mut(*key) {
                drive.state = *state;
                if let Some(copies) = copies {
                    drive.copies = Some(*copies).filter(|&copies| copies > 1);
                }
                if spare.is_none() && (*is_unfolded || (had_spare && drive.spare.is_none())) {
                    reporter.warn(Warning::NotFolded { drive: path.clone() });
                }
            }
            if header.has_file && file.is_none() && *has_changed {
                reporter.warn(Warning::ShipmentFileOutdated { drive: path.clone() });
            }
        }
        let (shipment, mounts) = (Some(header.clone()), self.shipment.mounts.borrow().clone());
        drop(header);
        let header = CatalogueHeader { shipment, mounts, ..CatalogueHeader::default() };
        file.as_mut().map_or(Ok(()), |file| file.write(&self.shipment, &header))
    }
}

/// A drive that has a manifest, as the job leaves it.
pub(super) struct ClosedDrive {
    pub key: DriveKey,
    pub path: PathBuf,
    pub state: DriveState,
    /// The disks that it was read back from, if the job made copies.
    pub copies: Option<u32>,
    pub has_changed: bool,
    /// Whether a spare holds an earlier state of it.
    pub is_unfolded: bool,
}

/// A link that follows none of `others` gets a name of its own, unless one of them `is_alike`.
fn rank_among(others: &[Version], is_alike: impl Fn(&Node) -> bool, node: &Node) -> u32 {
    let links = others.iter().filter(|it| !it.line.is_folder());
    let alike =
        links.clone().find(|it| !it.line.is_gone && it.line.node().is_some_and(|it| is_alike(&it)));
    let mut ranks = links.map(|it| it.line.history.rank);
    match (&node.kind, alike) {
        (NodeKind::Folder { .. }, _) => others.first().map_or(0, |it| it.line.history.rank),
        (NodeKind::Link { .. }, Some(alike)) => alike.line.history.rank,
        (NodeKind::Link { .. }, None) => {
            ranks.next().map_or(0, |highest| highest.saturating_add(1))
        }
    }
}

/// A folder stays its source's, since the next folder of its name takes nothing from it.
fn release_link(target: &TargetDrive, version: &Version) -> Result<(), Fault> {
    let is_from = |source| Shipment::first_of_node(source) == version.first;
    if !version.line.is_folder() && target.nodes.release(&version.line, is_from)? {
        target.ledger.has_changes.set(true);
    }
    Ok(())
}

/// `source` tells the version from another source's entry with the same bytes.
fn release_entry(
    target: &TargetDrive,
    version: &Version,
    source: Option<SourceId>,
) -> Result<(), Fault> {
    for mut entry in target.ledger.of_blob(&version.name())? {
        let is_it = entry.state == EntryState::Listed
            && entry.source != SourceId::SHARED
            && source
                .is_none_or(|source| entry.source == source || entry.source == SourceId::UNKNOWN)
            && entry.history.rank == version.line.history.rank
            && entry.contents().as_ref() == version.line.contents();
        if is_it {
            entry.source = SourceId::SHARED;
            target.ledger.has_changes.set(true);
            target.ledger.save(&entry)?;
        }
    }
    Ok(())
}
