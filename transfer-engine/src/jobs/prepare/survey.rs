//! Finds the work: all of it at the start, and then whatever has appeared in the sources since.
//!
//! A file that is moved during a walk, from a folder not yet reached to one already passed, is seen
//! in neither. So once the work is done, every folder's names are compared with those that the walk
//! saw. If any differ, the sources are walked again for what is new.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use manifest_core::{BlobKind, NodeKind};
use manifest_io::companions::SourceId;

use super::expect::Lead;
use super::files_from::FileList;
use super::inventory::{Inventory, Line, What};
use super::open_source::OpenSource;
use super::trees::volume_key_of;
use super::walk::{Found, FoundKind, Walk, names_in};
use crate::api::{BlobOutcome, Failure, Fault, JobError, Remedy};
use crate::base::disk::{FileSystem, real_path};
use crate::fill::{DriveSet, LengthLimit};
use crate::run::{Database, Job, Shape};
use crate::seal::write::InPlaceTotal;

const SEEN: &str =
    "CREATE TABLE seen (source, path BLOB, PRIMARY KEY (source, path)) WITHOUT ROWID";

pub(super) struct Surveyor<'a> {
    pub job: &'a Job,
    pub sources: &'a [OpenSource],
    /// The only paths that are wanted, if there is such a list.
    pub list: Option<FileList>,
    drives: &'a DriveSet,
    /// The folders at which the walks found a volume mounted, each with that volume.
    pub mounts: BTreeSet<SourceId>,
    /// What the files take without their holes. It is counted only for a spare.
    pub occupied: u64,
    pub in_place: InPlaceTotal,
    /// The folders that may have proofs of their own.
    pub leads: Vec<Lead>,
    /// What earlier walks found, once a further one is needed.
    seen: Option<Database>,
}

impl<'a> Surveyor<'a> {
    pub fn new(
        job: &'a Job,
        sources: &'a [OpenSource],
        list: Option<FileList>,
        drives: &'a DriveSet,
    ) -> Self {
        Self {
            job,
            sources,
            list,
            drives,
            mounts: BTreeSet::new(),
            occupied: 0,
            in_place: InPlaceTotal::default(),
            leads: Vec::new(),
            seen: None,
        }
    }

    /// Lists and plans what no earlier walk found. The first walk refuses a file that is too large,
    /// before anything is copied.
    pub fn walk(&mut self) -> Result<Inventory, JobError> {
        let job = self.job;
        let drives: Vec<PathBuf> =
            self.drives.all_folders().filter_map(|folder| real_path(folder).ok()).collect();
        let mut inventory = Inventory::new(job.options.memory);
        let limit = LengthLimit::of_set(self.drives);
        let mut blobs = 0;
        let mut bytes = 0u64;
        for (index, source) in self.sources.iter().enumerate() {
            let list = self.list.as_ref().map(|list| (list, index));
            let walk = Walk::new(job, source, list, drives.clone());
            for Found { path, kind } in walk.take_while(|_| !job.reporter.is_halted()) {
                let what = match kind {
                    FoundKind::Folder(names) => What::Folder(names),
                    FoundKind::Lead(kind) => {
                        self.leads.push(Lead { source: index, folder: path, kind });
                        continue;
                    }
                    FoundKind::Mount(real) => {
                        let volume = volume_key_of(&FileSystem::of(&real));
                        self.mounts.insert(SourceId { place: source.place_of(&path), volume });
                        continue;
                    }
                    // A folder's time moves with what has appeared in it.
                    FoundKind::Node(kind @ NodeKind::Folder { .. }, attributes, _)
                        if self.was_seen(index, &path)? =>
                    {
                        What::Node(kind, attributes)
                    }
                    _ if self.was_seen(index, &path)? => continue,
                    FoundKind::Node(kind, attributes, losses) => {
                        job.reporter.update(|report| losses.count(&mut report.not_carried));
                        What::Node(kind, attributes)
                    }
                    FoundKind::File(stamp, losses) => {
                        job.reporter.update(|report| losses.count(&mut report.not_carried));
                        if self.seen.is_none() {
                            self.check_length(source, &path, stamp.length, limit)?;
                        }
                        blobs += 1;
                        bytes = bytes.saturating_add(stamp.length);
                        if self.drives.has_spare() {
                            let occupied = source.occupied_by(&path, stamp.length);
                            self.occupied = self.occupied.saturating_add(occupied);
                        }
                        if source.on_drive.is_some()
                            && source.kind_of(&path, stamp.length) == BlobKind::Block
                        {
                            self.in_place.add_file(stamp.length);
                        }
                        What::File(stamp)
                    }
                    FoundKind::Device => {
                        job.reporter.update(|report| report.not_carried.devices += 1);
                        let outcome = BlobOutcome::skipped("it is a device, pipe or socket");
                        job.reporter.reject(&source.shown(&path), outcome);
                        What::Rejected
                    }
                    FoundKind::Skipped(reason) => {
                        job.reporter.reject(&source.shown(&path), BlobOutcome::skipped(reason));
                        What::Rejected
                    }
                    FoundKind::Unreadable(error) => {
                        let failure = Failure::io(&source.path_of(&path), &error);
                        job.reporter.reject(&source.shown(&path), BlobOutcome::Failed(failure));
                        What::Rejected
                    }
                };
                inventory.push(&Line { source: index, path: path.into(), what })?;
            }
        }
        job.reporter.plan(blobs, bytes);
        Ok(inventory)
    }

    /// Lists what has appeared since the walk that made `last`, if any folder has changed.
    pub fn walk_again(&mut self, last: &mut Inventory) -> Result<Option<Inventory>, JobError> {
        if !self.has_changed_folder(last)? {
            return Ok(None);
        }
        let seen = match self.seen.take() {
            Some(seen) => seen,
            None => Database::temporary(SEEN)?,
        };
        for line in last.lines()? {
            let Line { source, path, what } = line?;
            if !matches!(what, What::Folder(_)) {
                seen.write(
                    "INSERT OR IGNORE INTO seen VALUES (?, ?)",
                    (source, path.as_encoded_bytes()),
                )?;
            }
        }
        self.seen = Some(seen);
        self.walk().map(Some)
    }

    fn has_changed_folder(&self, inventory: &mut Inventory) -> Result<bool, JobError> {
        for line in inventory.lines()?.take_while(|_| !self.job.reporter.is_halted()) {
            let Line { source, path, what: What::Folder(names) } = line? else { continue };
            if names_in(&self.sources[source], path.as_ref()).ok() != Some(names) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn was_seen(&self, source: usize, path: &Path) -> Result<bool, Fault> {
        let Some(seen) = &self.seen else { return Ok(false) };
        let query = "SELECT 1 FROM seen WHERE source = ? AND path = ?";
        seen.any(query, (source, path.as_os_str().as_encoded_bytes()))
    }

    fn check_length(
        &self,
        source: &OpenSource,
        path: &Path,
        length: u64,
        limit: LengthLimit,
    ) -> Result<(), JobError> {
        let too_long = |failure| JobError::FileTooLong {
            file: source.shown(path),
            failure: Box::new(failure),
        };
        if source.on_drive.is_none() {
            limit.check(length).map_err(|failure| too_long(failure.remedy(Remedy::LeaveOut)))?;
        }
        match source.kind_of(path, length) {
            BlobKind::Block => {
                Shape::block_length(length, self.drives.large_blocks).map(drop).map_err(too_long)
            }
            // A length that is no multiple of 512 fails only its own file, later.
            BlobKind::Page => Shape::check_page_length(length / 512 * 512)
                .map_err(|failure| too_long(failure.remedy(Remedy::AsBlockBlob))),
        }
    }
}
