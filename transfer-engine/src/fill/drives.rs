//! The drives of a running job: those that are mounted, and those that are only known.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;

use manifest_core::{Blob, BlobPath, Node, NodeKind, Snapshot};
use manifest_io::companions::{CatalogueHeader, History, NodeLine, ShippedLine, SourceId};

use super::copies::Copies;
use super::disk::LengthLimit;
use super::drive_set::DriveSet;
use super::earlier::Earlier;
use super::entry::{Entry, EntryState};
use super::item::{Group, Item, SideContents};
use super::left::Order;
use super::room::{Room, room_for_other_drives};
use super::shipping::Shipping;
use super::target::TargetDrive;
use crate::api::{Failure, Fault, JobError, JobOptions, Report};
use crate::drive::write::without_marks;
use crate::run::client::identity;
use crate::run::{Job, Reporter};
use crate::shipment::Version;
use crate::spare::{Folding, Spare};

const MAX_TEXT_LENGTH: usize = 4000;

pub(crate) struct Drives {
    pub(super) set: DriveSet,
    pub(super) shipping: Shipping,
    pub(super) mounted: RefCell<Vec<Rc<TargetDrive>>>,
    pub(super) copies: Copies,
    pub(super) folding: Option<Folding>,
    length_limit: LengthLimit,
    /// The blobs that the job expects, each of which needs a line on every drive.
    expected_blobs: u64,
    /// The longest blob that no drive could hold even without its other blobs, and its length.
    too_long: RefCell<Option<(String, u64)>>,
    /// Whether some blob has found no room.
    is_out_of_room: Cell<bool>,
}

impl Drives {
    pub(super) fn open(
        job: &Job,
        set: DriveSet,
        earlier: Earlier,
        order: Option<Order>,
    ) -> Result<Self, JobError> {
        let texts = set.sender.iter().chain(&set.note);
        if texts.map(|text| text.chars().count()).any(|length| length > MAX_TEXT_LENGTH) {
            return Err(JobError::Conflict {
                why: "the sender's name and the note may each have 4,000 characters",
            });
        }
        if set.folders.is_empty() && !may_imagine(&set, &job.options) {
            return Err(JobError::NoDrive);
        }
        if set.spare.is_some() && set.seal.is_none() {
            return Err(JobError::Conflict {
                why: "a drive is folded into a spare as it is sealed, so a spare needs the seal",
            });
        }
        let disks = Vec::from_iter(set.folders.iter().chain(&set.copies).cloned());
        if let Some(spare) = disks.iter().find(|folder| Spare::is_at(folder)) {
            return Err(JobError::SpareAsDrive { folder: spare.clone() });
        }
        let folding =
            set.spare.as_ref().map(|spare| Folding::open(job, spare, &disks)).transpose()?;
        let mut mounted = Vec::new();
        for place in 0..set.folders.len().max(1) {
            mounted.push(Rc::new(TargetDrive::open(job, &set, (place, &mounted), |it| {
                earlier.admit(it)
            })?));
        }
        if set.seal.is_none()
            && order.is_some()
            && mounted.iter().any(|it| !it.handover().is_none())
        {
            return Err(JobError::Conflict {
                why: "a bag and an ASC MHL history are written with the seal, so a drive with either needs that",
            });
        }
        let drives = Self {
            copies: Copies::open(job, &set, &earlier, &mounted[0])?,
            folding,
            shipping: Shipping::open(&job.reporter, &set, earlier, &mounted, order)?,
            mounted: RefCell::new(mounted),
            length_limit: LengthLimit::of_set(&set),
            expected_blobs: job.reporter.report().remaining,
            too_long: RefCell::default(),
            is_out_of_room: Cell::new(false),
            set,
        };
        for target in drives.all() {
            drives.keep_room_for_others(job, &target)?;
        }
        drives.check_spare(0)?;
        Ok(drives)
    }

    /// Refuses a spare that is another shipment's, or too small for sources that take so many bytes.
    pub fn check_spare(&self, occupied: u64) -> Result<(), JobError> {
        let Some(folding) = &self.folding else { return Ok(()) };
        let header = self.shipping.shipment.header.borrow().clone();
        let kept = header.drives.iter().filter(|drive| !drive.is_lost);
        let unshipped = occupied.saturating_sub(kept.map(|it| it.bytes).sum());
        let catalogue = CatalogueHeader { shipment: Some(header), ..CatalogueHeader::default() };
        for target in self.all() {
            folding.admit(
                target.writer.path().unwrap_or("".as_ref()),
                target.manifest.key,
                &catalogue,
            )?;
            // Changed files make it more. Only the fold knows exactly.
            let expected = unshipped.min(target.room.left());
            folding.require_room(expected, 0)?;
        }
        Ok(())
    }

    fn imagine_one_more(&self, job: &Job) -> Result<Rc<TargetDrive>, Fault> {
        let others = self.all();
        let target =
            Rc::new(TargetDrive::open(job, &self.set, (others.len(), &others), |_| Ok(()))?);
        self.keep_room_for_others(job, &target)?;
        self.mounted.borrow_mut().push(target.clone());
        Ok(target)
    }

    /// A drive's catalogue tells of the shipment's other drives, and of those that this job fills.
    fn keep_room_for_others(&self, job: &Job, target: &TargetDrive) -> Result<(), Fault> {
        let shipment = &self.shipping.shipment;
        let number = shipment.number_of(target.manifest.key);
        let lengths = shipment.versions.lengths()?.into_iter();
        let known = lengths.filter(|(drive, _)| Some(*drive) != number).map(|(_, it)| it).sum();
        let is_alone = self.set.folders.len() == 1 && !may_imagine(&self.set, &job.options);
        let expected = if is_alone { None } else { Some(self.expected_blobs) };
        target.room.keep_for_catalogue(room_for_other_drives(&target.room, known, expected));
        Ok(())
    }

    /// The mounted drive with this number in the shipment.
    pub(super) fn numbered(&self, number: u32) -> Option<Rc<TargetDrive>> {
        let key = self.shipping.shipment.header.borrow().drive(number)?.key;
        self.mounted.borrow().iter().find(|target| target.manifest.key == key).cloned()
    }

    pub(super) fn release(&self, version: Version) -> Result<(), Fault> {
        let mounted = self.numbered(version.line.drive).filter(|_| !version.line.is_gone);
        self.shipping.release(version, mounted.as_deref())
    }

    /// Notes that the source has a blob of this name, whatever becomes of it.
    pub fn note_present(&self, path: &BlobPath, snapshot: Option<&Snapshot>) -> Result<(), Fault> {
        if self.shipping.is_series {
            self.shipping.shipment.versions.note_present(&identity(path, snapshot))?;
        }
        Ok(())
    }

    /// The newest version of each file of a series that is not deleted.
    pub fn shipped_files(&self) -> impl Iterator<Item = Result<ShippedLine, Fault>> {
        let files =
            self.shipping.is_series.then(|| self.shipping.shipment.versions.newest_of_all_files());
        files.into_iter().flatten().map(|version| Ok(version?.line))
    }

    pub(super) fn all(&self) -> Vec<Rc<TargetDrive>> {
        self.mounted.borrow().clone()
    }

    pub(super) fn get(&self, index: usize) -> Rc<TargetDrive> {
        self.mounted.borrow()[index].clone()
    }

    /// The first drive with room for the item, and what the item costs there.
    pub(super) fn choose(
        &self,
        job: &Job,
        item: &Item,
        side_files: &SideContents,
    ) -> Result<Option<(Rc<TargetDrive>, u64)>, Fault> {
        self.length_limit.check(item.length)?;
        let (mut least_cost, mut could_fit) = (u64::MAX, false);
        for target in self.mounted.borrow().iter() {
            let cost = target.cost(item, side_files);
            if target.room.fits(item.length, cost) {
                return Ok(Some((target.clone(), cost)));
            }
            least_cost = least_cost.min(cost);
            could_fit |= cost <= target.room.if_empty;
        }
        if let Some(size) = self.set.size
            && least_cost > Room::capacity(&self.set, size)
        {
            let message =
                format!("it does not fit on one drive of {size} bytes, and a blob is never split");
            return Err(Failure::refused(message).into());
        }
        if !may_imagine(&self.set, &job.options) {
            self.is_out_of_room.set(true);
            let mut too_long = self.too_long.borrow_mut();
            if !could_fit && too_long.as_ref().is_none_or(|(_, other)| *other < item.length) {
                *too_long = Some((item.path.to_string(), item.length));
            }
            return Ok(None);
        }
        let target = self.imagine_one_more(job)?;
        let cost = target.cost(item, side_files);
        Ok(Some((target, cost)))
    }

    /// Whether a blob of this name will be copied, whatever else there is to know of it.
    pub fn would_take(&self, path: &BlobPath, source: SourceId) -> Result<bool, Fault> {
        let name = identity(path, None);
        for target in self.mounted.borrow().iter() {
            let may_have_it = target.ledger.has_history()
                && !target.ledger.of_blob_after(&name, 0, 1)?.is_empty();
            if may_have_it || !target.writer.is_real() {
                return Ok(false);
            }
        }
        let versions = &self.shipping.shipment.versions;
        let is_shipped =
            self.shipping.is_series && !versions.newest_files(&name, source)?.is_empty();
        Ok(!is_shipped && !self.is_out_of_room.get())
    }

    /// Why some blobs found no room.
    pub(super) fn out_of_room(&self, report: &Report) -> JobError {
        let (blobs, bytes) = (report.remaining, report.remaining_bytes);
        let has_file = self.set.shipment_file.is_some();
        match self.too_long.take() {
            Some((longest, length)) => {
                JobError::DrivesTooSmall { blobs, bytes, longest, length, has_file }
            }
            None => JobError::DrivesFull { blobs, bytes, has_file },
        }
    }

    pub fn has_history(&self) -> bool {
        self.mounted.borrow().iter().any(|target| target.ledger.has_history())
    }

    /// Whether the drives have a blob whose path starts with this folder.
    pub fn has_blob_under(&self, folder: &str) -> Result<bool, Fault> {
        for target in self.mounted.borrow().iter() {
            if target.ledger.has_blob_under(folder)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Records volumes that are mounted in the sources, and returns all that are on record.
    pub fn add_mounts(&self, mounts: &BTreeSet<SourceId>) -> BTreeSet<SourceId> {
        let mut all = self.shipping.shipment.mounts.borrow_mut();
        all.extend(mounts);
        for target in self.mounted.borrow().iter() {
            let known = &mut target.manifest.catalogue.borrow_mut().mounts;
            if !all.is_subset(known) {
                known.extend(all.iter());
                target.ledger.has_changes.set(true);
            }
            all.extend(known.iter());
        }
        all.clone()
    }

    /// Enters a link or a folder on every drive, and counts it once.
    pub fn add_node(&self, reporter: &Reporter, group: &Group, node: Node) {
        let disposition = group.disposition.filter(|_| matches!(node.kind, NodeKind::Link { .. }));
        let mut line =
            NodeLine { node, source: group.source, disposition, history: History::default() };
        let mut add = || {
            let is_known = self.has_node(line.node.path.as_str(), line.source)?;
            if self.shipping.is_series {
                line.history = self.shipping.history_of_node(&line.node, line.source)?;
            }
            self.mounted.borrow().iter().try_for_each(|target| target.add_node(&line))?;
            // A private folder must be so before its first file is in it.
            self.copies.running().try_for_each(|(_, copy)| copy.add_node(&line))?;
            Ok(is_known)
        };
        match add() {
            Ok(true) => {}
            added => reporter.record_node(&line.node, added.map(drop)),
        }
    }

    /// Whether this run has added a link or a folder.
    pub fn has_node(&self, path: &str, source: SourceId) -> Result<bool, Fault> {
        self.mounted.borrow()[0].nodes.has_seen(path, source)
    }

    /// Forgets the link or the folder that the item's source had in its place.
    pub(super) fn make_way_for(&self, item: &Item) -> Result<(), Fault> {
        for target in self.mounted.borrow().iter() {
            if target.nodes.make_way(item.path.as_str(), item.group.source)? {
                target.ledger.has_changes.set(true);
            }
        }
        Ok(())
    }

    /// Visits the links and folders on the drives, and changes nothing.
    pub fn each_node(&self, mut visit: impl FnMut(&NodeLine)) -> Result<(), Fault> {
        for target in self.all() {
            target.nodes.each(|line| {
                visit(&line);
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Visits the blobs on the drives, and those that only a copy still has. It changes nothing.
    pub fn each_blob(&self, mut visit: impl FnMut(&Blob, SourceId)) -> Result<(), Fault> {
        for (_, copy) in self.copies.running() {
            copy.ledger.each(|Entry { blob, source, .. }| {
                if self
                    .get(0)
                    .ledger
                    .of_blob(&identity(&blob.path, blob.snapshot.as_ref()))?
                    .is_empty()
                {
                    visit(&blob, source);
                }
                Ok(())
            })?;
        }
        for target in self.all() {
            target.ledger.each(|entry| {
                visit(&entry.blob, entry.source);
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Whether the drives lack some listed files, and `is_unwanted` picks all of those.
    pub fn lacks_only(&self, is_unwanted: impl Fn(&Blob, SourceId) -> bool) -> Result<bool, Fault> {
        let (mut lacks_unwanted, mut lacks_wanted) = (false, false);
        for target in self.all() {
            target.ledger.each(|entry| {
                if entry.state == EntryState::Listed && !target.has_file_of(&entry.blob)? {
                    match is_unwanted(&entry.blob, entry.source) {
                        true => lacks_unwanted = true,
                        false => lacks_wanted = true,
                    }
                }
                Ok(())
            })?;
        }
        Ok(lacks_unwanted && !lacks_wanted)
    }

    /// Visits the paths that the set-aside files once had.
    pub fn each_set_aside(&self, reporter: &Reporter, visit: impl Fn(&str)) -> Result<(), Fault> {
        for target in self.all() {
            target.writer.each_set_aside(reporter, |_, old_path| {
                visit(&without_marks(old_path));
                Ok(())
            })?;
        }
        Ok(())
    }
}

/// A dry run with a size for the drives is a plan, which adds as many as it needs.
fn may_imagine(set: &DriveSet, options: &JobOptions) -> bool {
    options.dry_run && set.size.is_some() && !set.has_copies()
}
