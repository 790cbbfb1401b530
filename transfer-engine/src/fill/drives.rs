//! The drives of a running job: those that are mounted, and those that are only known.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;

use manifest_core::{Blob, Disposition, Node, NodeKind};
use manifest_io::companions::{NodeLine, SourceId};

use super::absent::AbsentDrives;
use super::disk::LengthLimit;
use super::drive_set::DriveSet;
use super::entry::EntryState;
use super::item::{Group, Item, SideContents};
use super::room::Room;
use super::target::TargetDrive;
use crate::api::{Failure, Fault, JobError, JobOptions, Report};
use crate::drive::write::without_marks;
use crate::run::{Job, Reporter};

const MAX_TEXT_LENGTH: usize = 4000;

pub(crate) struct Drives {
    pub(super) set: DriveSet,
    /// The earlier shipments, whose unchanged blobs are left out.
    pub absent: Option<AbsentDrives>,
    pub(super) mounted: RefCell<Vec<Rc<TargetDrive>>>,
    length_limit: LengthLimit,
    /// The longest blob that no drive could hold even without its other blobs, and its length.
    too_long: RefCell<Option<(String, u64)>>,
}

impl Drives {
    pub(super) fn open(
        job: &Job,
        set: DriveSet,
        absent: Option<AbsentDrives>,
    ) -> Result<Self, JobError> {
        let (count, length_limit) = (set.folders.len(), LengthLimit::of_set(&set));
        let drives = Self {
            set,
            absent,
            mounted: RefCell::default(),
            length_limit,
            too_long: RefCell::default(),
        };
        let texts = drives.set.sender.iter().chain(&drives.set.note);
        if texts.map(|text| text.chars().count()).any(|length| length > MAX_TEXT_LENGTH) {
            return Err(JobError::Conflict {
                why: "the sender's name and the note may each have 4,000 characters",
            });
        }
        if count == 0 && !drives.may_imagine(&job.options) {
            return Err(JobError::NoDrive);
        }
        for _ in 0..count.max(1) {
            drives.add(job)?;
        }
        Ok(drives)
    }

    fn add(&self, job: &Job) -> Result<Rc<TargetDrive>, JobError> {
        let mut mounted = self.mounted.borrow_mut();
        let target = Rc::new(TargetDrive::open(job, &self.set, &mounted)?);
        mounted.push(target.clone());
        Ok(target)
    }

    /// A dry run with a size for the drives is a plan, which adds as many as it needs.
    fn may_imagine(&self, options: &JobOptions) -> bool {
        options.dry_run && self.set.size.is_some()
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
        if !self.may_imagine(&job.options) {
            let mut too_long = self.too_long.borrow_mut();
            if !could_fit && too_long.as_ref().is_none_or(|(_, other)| *other < item.length) {
                *too_long = Some((item.path.to_string(), item.length));
            }
            return Ok(None);
        }
        let target = self.add(job)?;
        let cost = target.cost(item, side_files);
        Ok(Some((target, cost)))
    }

    /// Why some blobs found no room.
    pub(super) fn out_of_room(&self, report: &Report) -> JobError {
        let (blobs, bytes) = (report.remaining, report.remaining_bytes);
        match self.too_long.take() {
            Some((longest, length)) => JobError::DrivesTooSmall { blobs, bytes, longest, length },
            None => JobError::DrivesFull { blobs, bytes },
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
        let mut all = BTreeSet::new();
        for target in self.mounted.borrow().iter() {
            let known = &mut target.manifest.catalogue.borrow_mut().mounts;
            if !mounts.is_subset(known) {
                known.extend(mounts);
                target.ledger.has_changes.set(true);
            }
            all.extend(known.iter());
        }
        all
    }

    /// Enters a link or a folder on every drive, and counts it once.
    pub fn add_node(&self, reporter: &Reporter, group: &Group, node: Node) {
        // A further shipment has every link, and each must take its older version's place.
        let disposition =
            group.disposition.or(self.absent.as_ref().map(|_| Disposition::Overwrite));
        let disposition = disposition.filter(|_| matches!(node.kind, NodeKind::Link { .. }));
        let line = &NodeLine { node, source: group.source, disposition };

        let add = || {
            let is_known = self.has_node(line.node.path.as_str(), line.source)?;
            self.mounted.borrow().iter().try_for_each(|target| target.add_node(line))?;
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

    /// Visits the blobs on the drives, and changes nothing.
    pub fn each_blob(&self, mut visit: impl FnMut(&Blob, SourceId)) -> Result<(), Fault> {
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
