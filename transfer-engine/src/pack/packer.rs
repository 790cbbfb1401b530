//! Runs a job that fills drives: hands out their room, and publishes them in a safe order.

use std::cell::RefCell;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use futures::{Stream, StreamExt};
use manifest_core::Blob;

use super::DriveSet;
use super::attempt::Attempt;
use super::disk::{LengthLimit, point_out_doubts};
use super::expected::read_and_check;
use super::item::{Item, SideBytes};
use super::removal::Disposal;
use super::shipped::{Change, Shipped};
use super::volume::Volume;
use crate::drive::{SourceId, is_marked_stale};
use crate::job::{
    BlobOutcome, BlobReport, DriveReport, Failure, FailureKind, Fault, JobError, Report, Stop,
    StopReason,
};
use crate::run::{Job, NameLocks, Progress, Work, identity};
use crate::sealed::stale_warning;
use crate::sealer::{Occasion, seal_afterwards};

/// After a kill, at most this much work has to be hashed again.
const CHECKPOINT_EVERY: Duration = Duration::from_secs(30);
const TRIES_FOR_A_CHANGING_BLOB: u32 = 3;

/// Whether the blobs' files have to be brought onto the drive.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Mode {
    Copy,
    InPlace,
    /// Nothing is added.
    Remove,
}

/// One of a job's sources, with its path or address for messages.
pub(crate) struct NamedSource {
    pub id: SourceId,
    pub name: String,
}

pub(crate) struct Packer<'a> {
    pub(super) job: &'a Job,
    set: DriveSet,
    mode: Mode,
    length_limit: LengthLimit,
    pub(super) volumes: RefCell<Vec<Rc<Volume>>>,
    sources: Vec<NamedSource>,
    /// The earlier shipments, whose unchanged blobs are left out.
    pub shipped: Option<Shipped>,
    name_locks: NameLocks,
}

/// An item with its place in the job.
struct Queued {
    priority: u64,
    item: Box<Item>,
}

impl Work for Queued {
    fn name(&self) -> &str {
        self.item.path.as_str()
    }

    fn length(&self) -> u64 {
        self.item.length
    }

    fn extent_count(&self) -> usize {
        self.item.shape.ranges.len()
    }
}

impl<'a> Packer<'a> {
    pub fn open(
        job: &'a Job,
        set: DriveSet,
        mode: Mode,
        sources: Vec<NamedSource>,
    ) -> Result<Self, JobError> {
        let count = set.folders.len();
        if let Some(seal) = &set.seal {
            seal.signing_key()?;
        }
        if mode == Mode::Copy {
            for folder in &set.folders {
                point_out_doubts(job, folder);
            }
        }
        let packer = Self {
            job,
            length_limit: LengthLimit::of_set(&set),
            set,
            mode,
            volumes: RefCell::default(),
            sources,
            shipped: None,
            name_locks: NameLocks::default(),
        };
        if count == 0 && !packer.may_imagine_drives() {
            let message = "name a drive with --drive, or plan with --dry-run and --drive-size";
            return Err(JobError::Refused(message.into()));
        }
        for _ in 0..count.max(1) {
            packer.add_volume()?;
        }
        Ok(packer)
    }

    /// Packs every item. `refresh` describes one again after it changed under the copy.
    pub async fn pack_all(
        &self,
        items: impl Stream<Item = Item>,
        refresh: impl AsyncFn(&Item) -> Result<Item, Fault>,
    ) {
        let pack = async |queued: &Queued, progress: &Progress<'_>| {
            // A second source's blob of the same name must find the first one's hashes.
            let _name_guard = if self.has_many_sources() {
                Some(self.name_locks.lock(&queued.item.path).await)
            } else {
                None
            };
            let mut fresh: Option<Box<Item>> = None;
            let mut tries = 1;
            loop {
                let item = fresh.as_deref().unwrap_or(&queued.item);
                let result = match &self.shipped {
                    Some(shipped) => {
                        Box::pin(self.pack_if_changed(shipped, queued.priority, item, progress))
                            .await
                    }
                    None => self.pack(queued.priority, item, progress).await,
                };
                match result {
                    Err(fault)
                        if fault.is(FailureKind::Changed) && tries < TRIES_FOR_A_CHANGING_BLOB =>
                    {
                        tries += 1
                    }
                    result => return result,
                }
                fresh = Some(Box::new(Box::pin(refresh(item)).await?));
            }
        };
        let checkpoints = async {
            loop {
                tokio::time::sleep(CHECKPOINT_EVERY).await;
                for volume in self.volumes() {
                    volume.writer.report_set_aside(self.job);
                    match volume.checkpoint().await {
                        Ok(()) => {}
                        Err(fault) if fault.is_full() => volume.is_full.set(true),
                        Err(fault) => self.job.stop(fault),
                    }
                }
            }
        };
        let queued = items
            .enumerate()
            .map(|(index, item)| Queued { priority: index as u64, item: Box::new(item) });
        futures::future::select(pin!(self.job.each_blob(queued, pack)), pin!(checkpoints)).await;
    }

    async fn pack(
        &self,
        priority: u64,
        item: &Item,
        progress: &Progress<'_>,
    ) -> Result<BlobReport, Fault> {
        Attempt { packer: self, priority, item, progress, side_files: item.side_files() }
            .run()
            .await
    }

    async fn pack_if_changed(
        &self,
        shipped: &Shipped,
        priority: u64,
        item: &Item,
        progress: &Progress<'_>,
    ) -> Result<BlobReport, Fault> {
        match shipped.change_of(self.job, priority, item, self.has_entry_for(item)?).await? {
            Change::New => self.pack(priority, item, progress).await,
            Change::Changed => self.pack(priority, &item.overwriting(), progress).await,
            Change::Unchanged => {
                read_and_check(self.job, priority, item).await?;
                Ok(BlobReport::new(item.path.as_str(), item.length, BlobOutcome::Unchanged))
            }
        }
    }

    /// Whether an earlier run has put some version of the item on one of the drives.
    fn has_entry_for(&self, item: &Item) -> Result<bool, Fault> {
        let name = identity(&item.path, item.snapshot.as_ref());
        for volume in self.volumes.borrow().iter().filter(|volume| volume.has_history()) {
            for entry in volume.ledger.of_blob(&name)? {
                let is_of_other_source = self.source_name(entry.source).is_some()
                    && !entry.source.is_same_as(item.group.source);
                if !entry.is_retired() && !is_of_other_source {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    /// Takes the blobs that `is_unwanted` picks off the drives, once the job finishes.
    pub fn remove(
        &self,
        disposal: Disposal,
        is_unwanted: impl Fn(&Blob, SourceId) -> bool,
    ) -> Result<(), Fault> {
        for volume in self.volumes() {
            volume.retire_unwanted(self.job, disposal, &is_unwanted)?;
        }
        Ok(())
    }

    /// Makes the work durable and, unless the job was interrupted, writes the manifests.
    pub async fn finish(self) {
        let job = self.job;
        let is_interrupted = job.is_halted() && job.report().stopped.is_none();
        let was_halted = job.is_halted();
        if was_halted {
            // Writes that were given up may still be on a worker.
            job.workers.shut_down().await;
        }
        let mut drives = Vec::new();
        if is_interrupted {
            for volume in self.volumes() {
                if let Err(fault) = volume.checkpoint().await {
                    job.stop(fault);
                }
            }
        } else {
            self.allow_empty_shipment();
            drives = self.publish().await;
        }
        for volume in self.volumes() {
            volume.writer.report_set_aside(job);
        }
        self.seal(&mut drives).await;
        for drive in drives {
            job.add_drive(drive);
        }
        let Report { remaining, remaining_bytes, .. } = job.report();
        if !was_halted && job.has_left_blobs() {
            let message = format!(
                "the drives are full, and {remaining} blobs of {remaining_bytes} bytes remain; run \
                 the same command again with one more --drive after these"
            );
            job.stop(Stop::new(StopReason::OutOfDrives, message));
        }
    }

    /// A shipment in which nothing has changed still gets a manifest, for the commands that follow.
    fn allow_empty_shipment(&self) {
        let report = self.job.report();
        let first = self.volume(0);
        let has_manifest = first.manifest.borrow().is_some();
        if report.unchanged > 0 && report.blobs == 0 && report.is_success() && !has_manifest {
            first.may_be_empty.set(true);
            first.has_changes.set(true);
        }
    }

    /// An older version leaves its drive only once every drive has durably listed its new ones.
    async fn publish(&self) -> Vec<DriveReport> {
        let job = self.job;
        let volumes = self.volumes();
        let mut published = Vec::new();
        for volume in &volumes {
            match volume.publish_additions(job, self.mode).await {
                Ok(()) => published.push(volume),
                Err(fault) => job.stop(fault),
            }
        }
        if published.len() == volumes.len()
            && let Err(fault) = tidy(job, &volumes).await
        {
            job.stop(fault);
        }
        let mut drives = Vec::new();
        for volume in published {
            match volume.report() {
                Ok(report) => drives.push(report),
                Err(fault) => job.stop(fault),
            }
        }
        drives
    }

    /// Seals the drives that have a manifest, or else warns of any seal that is now stale.
    async fn seal(&self, reports: &mut [DriveReport]) {
        let job = self.job;
        let mut drives = Vec::new();
        for volume in self.volumes.take() {
            drives.extend(volume.manifest.take().map(|manifest| manifest.drive));
        }
        let (Some(options), false) = (&self.set.seal, job.is_halted() || job.options.dry_run)
        else {
            for drive in drives.iter().filter(|drive| is_marked_stale(&drive.files.tree)) {
                job.warn(&stale_warning(drive.path()));
            }
            return;
        };
        for sealed in seal_afterwards(job, drives, options.clone(), Occasion::AfterFilling).await {
            if let Some(report) = reports.iter_mut().find(|report| report.path == sealed.path) {
                (report.seal, report.free) = (sealed.seal, sealed.free);
            }
        }
    }

    fn add_volume(&self) -> Result<Rc<Volume>, JobError> {
        let mut volumes = self.volumes.borrow_mut();
        let others: Vec<_> = volumes.iter().map(Rc::as_ref).collect();
        let volume = Rc::new(Volume::open(self.job, &self.set, &others)?);
        volumes.push(volume.clone());
        Ok(volume)
    }

    fn volumes(&self) -> Vec<Rc<Volume>> {
        self.volumes.borrow().clone()
    }

    pub(super) fn volume(&self, index: usize) -> Rc<Volume> {
        self.volumes.borrow()[index].clone()
    }

    pub(super) fn has_many_sources(&self) -> bool {
        self.sources.len() > 1
    }

    /// The name of a source, if it is one of this job's.
    pub(super) fn source_name(&self, id: SourceId) -> Option<&str> {
        Some(&self.sources.iter().find(|source| source.id.is_same_as(id))?.name)
    }

    /// A dry run with a size for the drives is a plan, which adds as many as it needs.
    fn may_imagine_drives(&self) -> bool {
        self.job.options.dry_run && self.set.size.is_some()
    }

    /// The first drive with room for the item, and what the item costs there.
    pub(super) fn choose_volume(
        &self,
        item: &Item,
        side_files: &SideBytes,
    ) -> Result<Option<(Rc<Volume>, u64)>, Fault> {
        self.length_limit.check(item.length)?;
        let mut least_cost = u64::MAX;
        for volume in self.volumes.borrow().iter() {
            let cost = volume.cost(item, side_files);
            let has_room = !volume.is_full.get() && cost <= volume.room.get();
            if has_room && volume.length_limit.check(item.length).is_ok() {
                return Ok(Some((volume.clone(), cost)));
            }
            least_cost = least_cost.min(cost);
        }
        if let Some(size) = self.set.size
            && least_cost > Volume::capacity(&self.set, size)
        {
            let message =
                format!("it does not fit on one drive of {size} bytes, and a blob is never split");
            return Err(Failure::refused(message).into());
        }
        if !self.may_imagine_drives() {
            return Ok(None);
        }
        let volume = self.add_volume()?;
        let cost = volume.cost(item, side_files);
        Ok(Some((volume, cost)))
    }
}

async fn tidy(job: &Job, volumes: &[Rc<Volume>]) -> Result<(), Fault> {
    for volume in volumes {
        for other in volumes.iter().filter(|other| other.index != volume.index) {
            volume.retire_replaced_by(other)?;
        }
        volume.publish_changes(job).await?;
    }
    for volume in volumes {
        let mut has_moved = volume.clear_retired(job, volumes)?;
        if volume.restore_names(job).await? {
            volume.publish_changes(job).await?;
            has_moved |= volume.clear_retired(job, volumes)?;
        }
        if has_moved {
            volume.writer.sync().await?;
        }
    }
    Ok(())
}
