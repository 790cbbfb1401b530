//! Runs a job that fills drives: hands out their room, and publishes them in a safe order.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeSet, HashMap};
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use futures::{Stream, StreamExt};
use manifest_core::{Blob, BlobKind, BlobPath};

use super::DriveSet;
use super::attempt::Attempt;
use super::disk::{LengthLimit, is_on_system_disk, point_out_doubts};
use super::entry::{Entry, State};
use super::expected::read_and_check;
use super::item::{Item, SideBytes};
use super::removal::Disposal;
use super::sealing::{only_read_back, seal};
use super::shipped::{Change, Shipped};
use super::volume::Volume;
use crate::drive::{SourceId, without_marks};
use crate::job::{
    BlobOutcome, BlobReport, DriveReport, Failure, FailureKind, Fault, JobError, Report, Stop,
    StopReason,
};
use crate::run::{Job, NameLocks, Progress, Work};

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
    /// By their places.
    sources: HashMap<i64, Vec<NamedSource>>,
    has_many_sources: bool,
    /// The longest blob that no drive could hold even without its other blobs, and its length.
    too_long: RefCell<Option<(String, u64)>>,
    /// The earlier shipments, whose unchanged blobs are left out.
    pub shipped: Option<Shipped>,
    name_locks: NameLocks,
    seals_later: Cell<bool>,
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
        let has_many_sources = sources.len() > 1;
        let mut by_place: HashMap<_, Vec<_>> = HashMap::new();
        for source in sources {
            by_place.entry(source.id.place).or_default().push(source);
        }
        let packer = Self {
            job,
            length_limit: LengthLimit::of_set(&set),
            set,
            mode,
            volumes: RefCell::default(),
            sources: by_place,
            has_many_sources,
            too_long: RefCell::default(),
            shipped: None,
            name_locks: NameLocks::default(),
            seals_later: Cell::new(false),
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
        for volume in self.volumes.borrow().iter().filter(|volume| volume.has_history()) {
            for entry in self.namesakes(volume, item)? {
                let is_of_other_source = self.source_name(entry.source).is_some()
                    && !entry.source.is_same_as(item.group.source);
                if !entry.is_retired() && !is_of_other_source {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    /// The entries of this name that earlier runs listed, as far as they bear on the item.
    fn listed_namesakes(&self, item: &Item) -> Result<Vec<Entry>, Fault> {
        let mut listed = Vec::new();
        for volume in self.volumes.borrow().iter().filter(|volume| volume.has_history()) {
            listed.extend(self.namesakes(volume, item)?);
        }
        listed.retain(|entry| entry.state == State::Listed);
        Ok(listed)
    }

    /// The type of blob that an earlier run made of a source's file, at this length.
    pub fn listed_kind(
        &self,
        path: &BlobPath,
        source: SourceId,
        length: u64,
    ) -> Result<Option<BlobKind>, Fault> {
        const ENOUGH: usize = 16;
        for volume in self.volumes.borrow().iter().filter(|volume| volume.has_history()) {
            for Entry { state, blob, source: from, .. } in
                volume.ledger.of_blob_after(path.as_str(), 0, ENOUGH)?
            {
                let is_for_source = from.is_same_as(source) || from == SourceId::SHARED;
                if state == State::Listed && is_for_source && blob.length == length {
                    return Ok(Some(blob.content.kind()));
                }
            }
        }
        Ok(None)
    }

    /// Whether the drives list the item's name, and only with other bytes.
    pub async fn lists_only_other_bytes(&self, item: &Item) -> Result<bool, Fault> {
        let listed = self.listed_namesakes(item)?;
        for entry in listed.iter().filter(|entry| entry.blob.length == item.length) {
            if entry.stamp == Some(item.stamp())
                || item.origin.has_content(self.job, 0, &entry.blob).await?
            {
                return Ok(false);
            }
        }
        Ok(!listed.is_empty())
    }

    pub fn has_history(&self) -> bool {
        self.volumes.borrow().iter().any(|volume| volume.has_history())
    }

    /// Whether the drives have a blob whose path starts with this folder.
    pub fn has_blob_under(&self, folder: &str) -> Result<bool, Fault> {
        for volume in self.volumes.borrow().iter() {
            if volume.ledger.has_blob_under(folder)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Records volumes that are mounted in the sources, and returns all that are on record.
    pub fn add_mounts(&self, mounts: &BTreeSet<SourceId>) -> BTreeSet<SourceId> {
        let mut all = BTreeSet::new();
        for volume in self.volumes.borrow().iter() {
            let mut known = volume.mounts.borrow_mut();
            if !mounts.is_subset(&known) {
                known.extend(mounts);
                volume.has_changes.set(true);
            }
            all.extend(known.iter());
        }
        all
    }

    /// Visits the blobs on the drives, and changes nothing.
    pub fn each_blob(&self, mut visit: impl FnMut(&Blob, SourceId)) -> Result<(), Fault> {
        for volume in self.volumes() {
            volume.ledger.each(|entry| {
                visit(&entry.blob, entry.source);
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Visits the paths that the set-aside files once had, and changes nothing.
    pub fn each_set_aside(&self, visit: impl Fn(&str)) -> Result<(), Fault> {
        let look = |_: &str, path: &str| {
            visit(&without_marks(path));
            Ok(false)
        };
        for volume in self.volumes() {
            volume.writer.delete_set_aside(self.job, look, |_, _| {})?;
        }
        Ok(())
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

    /// Whether the drives lack some listed files, and `is_unwanted` picks all of those.
    pub fn lacks_only(&self, is_unwanted: impl Fn(&Blob, SourceId) -> bool) -> Result<bool, Fault> {
        let (mut lacks_unwanted, mut lacks_wanted) = (false, false);
        for volume in self.volumes() {
            volume.ledger.each(|entry| {
                if entry.state == State::Listed && !volume.has_file_of(&entry.blob)? {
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

    /// Has the job only read back the files that are there, since a later stage seals the drives.
    pub fn put_off_sealing(&self) {
        self.seals_later.set(true);
    }

    /// Makes the work durable and, unless the job was interrupted, writes the manifests and seals
    /// the drives. `is_named` picks further blobs whose set-aside files are to be deleted.
    pub async fn finish(self, is_named: &dyn Fn(&str) -> bool) -> Vec<DriveReport> {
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
            drives = self.publish(is_named).await;
        }
        for volume in self.volumes() {
            volume.writer.report_set_aside(job);
        }
        self.note_credentials();
        let (volumes, options) = (self.volumes.take(), self.set.seal.as_ref());
        if !self.seals_later.get() {
            seal(job, volumes, options, self.mode, &mut drives).await;
        } else if options.is_some() {
            only_read_back(job, volumes).await;
        }
        if !was_halted && job.has_left_blobs() {
            job.stop(Stop::new(StopReason::OutOfDrives, self.describe_what_is_left()));
        }
        drives
    }

    fn note_credentials(&self) {
        let mut count = 0;
        for volume in self.volumes() {
            let Some(manifest) = &*volume.manifest.borrow() else { continue };
            let header = manifest.drive.header().unwrap_or(None);
            if header.is_some_and(|header| header.credential.is_some()) {
                count += 1;
            } else if volume.drops_credential {
                let drive = manifest.drive.path().display();
                self.job.warn(&format!(
                    "the manifest of {drive} no longer has its credential, since this run did not \
                     ask for one"
                ));
            }
        }
        self.job.add_finding(|found| found.drives_with_credential = count);
    }

    fn describe_what_is_left(&self) -> String {
        let Report { remaining, remaining_bytes, .. } = self.job.report();
        let left = format!("{remaining} blobs of {remaining_bytes} bytes remain");
        match &*self.too_long.borrow() {
            Some((name, length)) => format!(
                "{left}, and no drive of these can hold {name}, even without its other blobs; it \
                 has {length} bytes, and a blob is never split. Run the same command again with a \
                 larger --drive after these"
            ),
            None => format!(
                "the drives are full, and {left}; run the same command again with one more --drive \
                 after these"
            ),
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
    async fn publish(&self, is_named: &dyn Fn(&str) -> bool) -> Vec<DriveReport> {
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
            && let Err(fault) = tidy(job, &volumes, is_named).await
        {
            job.stop(fault);
        }
        let mut drives = Vec::new();
        for volume in published {
            match volume.report() {
                Ok(mut report) => {
                    let folder = self.set.folders.get(volume.index);
                    report.on_system_disk =
                        self.mode == Mode::Copy && folder.is_some_and(|it| is_on_system_disk(it));
                    drives.push(report);
                }
                Err(fault) => job.stop(fault),
            }
        }
        drives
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
        self.has_many_sources
    }

    /// The name of a source, if it is one of this job's.
    pub(super) fn source_name(&self, id: SourceId) -> Option<&str> {
        Some(&self.sources.get(&id.place)?.iter().find(|source| source.id.is_same_as(id))?.name)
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
        let (mut least_cost, mut could_fit) = (u64::MAX, false);
        for volume in self.volumes.borrow().iter() {
            let cost = volume.cost(item, side_files);
            let has_room = !volume.is_full.get() && cost <= volume.room.get();
            if has_room && volume.length_limit.check(item.length).is_ok() {
                return Ok(Some((volume.clone(), cost)));
            }
            least_cost = least_cost.min(cost);
            could_fit |= cost <= volume.room_if_empty.get();
        }
        if let Some(size) = self.set.size
            && least_cost > Volume::capacity(&self.set, size)
        {
            let message =
                format!("it does not fit on one drive of {size} bytes, and a blob is never split");
            return Err(Failure::refused(message).into());
        }
        if !self.may_imagine_drives() {
            let mut too_long = self.too_long.borrow_mut();
            if !could_fit && too_long.as_ref().is_none_or(|(_, other)| *other < item.length) {
                *too_long = Some((item.path.to_string(), item.length));
            }
            return Ok(None);
        }
        let volume = self.add_volume()?;
        let cost = volume.cost(item, side_files);
        Ok(Some((volume, cost)))
    }
}

async fn tidy(
    job: &Job,
    volumes: &[Rc<Volume>],
    is_named: &dyn Fn(&str) -> bool,
) -> Result<(), Fault> {
    for volume in volumes {
        for other in volumes.iter().filter(|other| other.index != volume.index) {
            volume.retire_replaced_by(other)?;
        }
        volume.publish_changes(job).await?;
    }
    for volume in volumes {
        volume.release_retired(job).await?;
        if volume.disposal.get() == Some(Disposal::Delete) {
            volume.delete_set_aside(job, volumes, is_named)?;
            volume.delete_unused_side_files()?;
        }
    }
    for volume in volumes {
        let mut has_moved = volume.clear_retired(job, volumes)? || volume.disposal.get().is_some();
        if volume.restore_names(job).await? {
            volume.publish_changes(job).await?;
            volume.release_retired(job).await?;
            has_moved |= volume.clear_retired(job, volumes)?;
        }
        if has_moved {
            volume.writer.sync().await?;
        }
    }
    Ok(())
}
