//! Decides, blob by blob, whether and where it is copied.

use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::pin::pin;
use std::rc::Rc;

use std::time::Duration;

use futures::{Stream, StreamExt};
use manifest_core::{Blob, Content, Properties, SideFiles};
use manifest_io::{write_metadata, write_properties};
use tracing::Instrument;

use super::copy::Copy;
use super::ledger::{Entry, Fate, Slot, UNKNOWN_SOURCE};
use super::volume::Volume;
use super::{DriveSet, Item};
use crate::job::*;
use crate::pipeline::Origin;

/// After a kill, at most this much work has to be hashed again.
const CHECKPOINT_EVERY: Duration = Duration::from_secs(30);
const TRIES_FOR_A_CHANGING_BLOB: u32 = 3;

/// Whether the blobs' files have to be brought onto the drive.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Mode {
    Copy,
    InPlace,
}

pub(crate) struct Packer<'a> {
    job: &'a Job,
    set: DriveSet,
    mode: Mode,
    volumes: RefCell<Vec<Rc<Volume>>>,
    /// The sources of this job, none of which may take over another's entries.
    sources: HashSet<i64>,
    has_leftovers: Cell<bool>,
}

/// An entry that an earlier run made for the same blob.
struct Twin {
    volume: Rc<Volume>,
    entry: Entry,
}

impl<'a> Packer<'a> {
    pub fn open(
        job: &'a Job,
        set: DriveSet,
        mode: Mode,
        sources: HashSet<i64>,
    ) -> Result<Self, JobError> {
        let is_plan = job.options.dry_run && set.size.is_some();
        if set.folders.is_empty() && !is_plan {
            let message = "name a drive with --drive, or plan with --dry-run and --drive-size";
            return Err(JobError::Refused(message.into()));
        }
        let count = set.folders.len();
        let (volumes, has_leftovers) = Default::default();
        let packer = Self { job, set, mode, volumes, sources, has_leftovers };
        (0..count).try_for_each(|_| packer.add_volume().map(drop))?;
        Ok(packer)
    }

    fn add_volume(&self) -> Result<Rc<Volume>, JobError> {
        let mut volumes = self.volumes.borrow_mut();
        let others: Vec<_> = volumes.iter().map(Rc::as_ref).collect();
        let volume =
            Rc::new(Volume::open(&self.set, others.len(), self.job.options.dry_run, &others)?);
        volumes.push(volume.clone());
        Ok(volume)
    }

    /// Packs every item. `refresh` describes one again after it changed under the copy.
    pub async fn pack_all(
        &self,
        items: impl Stream<Item = Item>,
        refresh: impl AsyncFn(&Item) -> Result<Item, Fault>,
    ) {
        let pack = async |(turn, mut item): (usize, Box<Item>)| {
            let planned = item.length;
            let progress = self.job.progress(planned);
            let span = tracing::debug_span!("blob", path = ?item.path);
            let mut tries = 1;
            let result = loop {
                match self.pack(turn as u64, &item, &progress).instrument(span.clone()).await {
                    Err(fault)
                        if fault.is(FailureKind::Changed) && tries < TRIES_FOR_A_CHANGING_BLOB =>
                    {
                        tries += 1
                    }
                    result => break result,
                }
                match Box::pin(refresh(&item)).await {
                    Ok(fresh) => *item = fresh,
                    Err(fault) => break Err(fault),
                }
            };
            if item.length != planned {
                self.job.replan(planned, item.length);
            }
            self.job.conclude(item.path.as_str(), item.length, result);
        };
        let size = |(_, item): &(usize, Box<Item>)| (item.length, item.shape.ranges.len());
        let checkpoints = async {
            loop {
                tokio::time::sleep(CHECKPOINT_EVERY).await;
                for volume in self.volumes() {
                    match volume.checkpoint().await {
                        Err(fault) if fault.is_full() => volume.is_full.set(true),
                        result => result.unwrap_or_else(|fault| self.job.stop(fault)),
                    }
                }
            }
        };
        let all = self.job.each_blob(items.map(Box::new).enumerate(), size, pack);
        futures::future::select(pin!(all), pin!(checkpoints)).await;
    }

    /// Makes the work durable and, unless the job was interrupted, writes the manifests.
    pub async fn finish(self) {
        let job = self.job;
        let is_interrupted = job.is_halted() && job.report().stopped.is_none();
        job.workers.shut_down().await;
        for volume in self.volumes() {
            let done = match is_interrupted {
                true => volume.checkpoint().await.map(|()| None),
                false => volume.publish(job, self.mode).await.map(Some),
            };
            match done {
                Ok(drive) => job.report().drives.extend(drive),
                Err(fault) => job.stop(fault),
            }
        }
        let (blobs, bytes) = {
            let report = job.report();
            (report.remaining, report.remaining_bytes)
        };
        if blobs > 0 && (self.has_leftovers.get() || !job.is_halted()) && !is_interrupted {
            let message = format!(
                "the drives are full, and {blobs} blobs of {bytes} bytes remain; run the same \
                 command again with one more --drive after these"
            );
            job.stop(Stop::new(StopReason::OutOfDrives, message));
        }
    }

    fn volumes(&self) -> Vec<Rc<Volume>> {
        self.volumes.borrow().clone()
    }

    async fn pack(
        &self,
        turn: u64,
        item: &Item,
        progress: &Progress<'_>,
    ) -> Result<BlobReport, Fault> {
        let report = |outcome, volume: Option<&Volume>| {
            let mut report = BlobReport::new(item.path.as_str(), item.length, outcome);
            report.drive = volume.map(|volume| volume.number);
            Ok(report)
        };
        let mut twins = self.twins(item)?;
        let is_current = |twin: &Twin| {
            (twin.entry.slot.source, twin.entry.slot.stamp) == (item.group().source, item.stamp())
        };
        let mut current = twins.iter().position(is_current).map(|at| twins.remove(at));
        if let Some(Twin { volume, entry }) = &current
            && let Some(blob) =
                entry.record.as_ref().filter(|_| entry.is_durable && volume.has_file(&entry.slot))
        {
            self.retire(item, &blob.content, twins)?;
            return report(BlobOutcome::AlreadyDone, Some(volume));
        }
        if current.is_none() && !twins.is_empty() {
            if self.mode == Mode::InPlace
                && twins.iter().any(|twin| self.is_anothers_copy(item, twin))
            {
                return report(BlobOutcome::AlreadyDone, Some(&twins[0].volume));
            }
            if let Some(volume) = Box::pin(self.adopt(turn, item, &mut twins, progress)).await? {
                return report(BlobOutcome::AlreadyDone, Some(&volume));
            }
        }
        self.discard_stale(item, &mut twins);

        let metadata = (!item.metadata.is_empty()).then(|| write_metadata(&item.metadata));
        let properties = properties_file(item, &item.properties);
        let side_files = [metadata.as_deref(), properties.as_deref()];
        loop {
            let (volume, earlier) = match current.take() {
                Some(Twin { volume, entry }) => (volume, Some(entry)),
                None => match self.choose_volume(item, side_files)? {
                    Some(volume) => (volume, None),
                    None => return report(BlobOutcome::Remaining, None),
                },
            };
            match self
                .fill(turn, item, &volume, earlier.as_ref(), &twins, side_files, progress)
                .await
            {
                Ok(content) => {
                    self.retire(item, &content, twins)?;
                    return report(BlobOutcome::Written, Some(&volume));
                }
                Err(fault) if fault.is_full() && self.mode == Mode::Copy => {
                    volume.is_full.set(true)
                }
                Err(fault) => return Err(fault),
            }
        }
    }

    fn twins(&self, item: &Item) -> Result<Vec<Twin>, Fault> {
        let mut twins = Vec::new();
        for volume in self.volumes.borrow().iter().filter(|volume| volume.ledger.has_history()) {
            let entries = volume.ledger.earlier(&item.identity())?.into_iter();
            twins.extend(entries.map(|entry| Twin { volume: volume.clone(), entry }));
        }
        // In place, an entry for another file of the same blob name is simply another entry.
        twins
            .retain(|twin| item.in_place.as_ref().is_none_or(|file| *file == twin.entry.slot.file));
        Ok(twins)
    }

    /// Whether the file in place is one that a copy put there, whose hashes are the source's.
    fn is_anothers_copy(&self, item: &Item, twin: &Twin) -> bool {
        let Entry { slot, is_durable, .. } = &twin.entry;
        *is_durable
            && slot.length == item.length
            && ![UNKNOWN_SOURCE, item.group().source].contains(&slot.source)
    }

    /// Takes over an entry that has the item's bytes already: its source was touched or moved, or
    /// the state that knew the source was lost.
    async fn adopt(
        &self,
        turn: u64,
        item: &Item,
        twins: &mut Vec<Twin>,
        progress: &Progress<'_>,
    ) -> Result<Option<Rc<Volume>>, Fault> {
        for (at, Twin { volume, entry }) in twins.iter().enumerate() {
            let Some(blob) = entry.record.as_ref().filter(|_| entry.is_durable) else { continue };
            let is_ours = entry.slot.source == item.group().source;
            let is_candidate = self.mode == Mode::Copy
                && (is_ours || !self.sources.contains(&entry.slot.source))
                // A stored blob with a new tag has most likely changed, and asking costs a download.
                && !(is_ours && matches!(item.origin, Origin::Blob(..)))
                && blob.length == item.length
                && matches!(blob.content, Content::Pages(_)) == item.shape.is_pages()
                && volume.has_file(&entry.slot);
            if !is_candidate
                || !(volume.is_dry
                    || item.origin.has_content(self.job, turn, item.length, &blob.content).await?)
            {
                continue;
            }
            let slot =
                Slot { source: item.group().source, stamp: item.stamp(), ..entry.slot.clone() };
            let copy = Copy {
                job: self.job,
                turn,
                item,
                volume,
                slot: &slot,
                output: None,
                earlier: None,
                progress,
            };
            let metadata = (!item.metadata.is_empty()).then(|| write_metadata(&item.metadata));
            let properties = properties_file(item, &item.properties);
            volume.ensure_list(item)?;
            let side_files =
                volume.write_side_files([metadata.as_deref(), properties.as_deref()])?;
            let content = record(&copy, blob.content.clone(), side_files).await?;
            let volume = twins.remove(at).volume;
            self.retire(item, &content, std::mem::take(twins))?;
            return Ok(Some(volume));
        }
        Ok(None)
    }

    /// Frees what an interrupted run copied of an older version.
    fn discard_stale(&self, item: &Item, twins: &mut Vec<Twin>) {
        twins.retain(|Twin { volume, entry }| {
            let is_stale = self.mode == Mode::Copy
                && entry.slot.source == item.group().source
                && !volume.ledger.is_published(entry);
            if is_stale {
                volume.discard(&entry.slot, None);
            }
            !is_stale
        });
    }

    /// Marks the older versions of an item, now that it is on a drive with `content`.
    fn retire(&self, item: &Item, content: &Content, twins: Vec<Twin>) -> Result<(), Fault> {
        let is_older =
            |twin: &Twin| self.mode == Mode::Copy && twin.entry.slot.source == item.group().source;
        for Twin { volume, entry } in twins.into_iter().filter(is_older) {
            let is_worth_keeping = entry.record.is_some_and(|old| old.content != *content);
            volume.ledger.retire(
                entry.slot.id,
                if is_worth_keeping { Fate::SetAside } else { Fate::Delete },
            )?;
        }
        Ok(())
    }

    fn choose_volume(
        &self,
        item: &Item,
        side_files: [Option<&[u8]>; 2],
    ) -> Result<Option<Rc<Volume>>, Fault> {
        let fits = |volume: &&Rc<Volume>| {
            self.mode == Mode::InPlace
                || (!volume.is_full.get() && volume.cost(item, side_files) <= volume.room.get())
        };
        if let Some(volume) = self.volumes.borrow().iter().find(fits) {
            return Ok(Some(volume.clone()));
        }
        let imagine = || {
            self.add_volume()
                .map_err(|error| Fault::Job(Stop::new(StopReason::Io, error.to_string())))
        };
        if let Some(size) = self.set.size {
            let last = self.volumes.borrow().last().cloned();
            let last = last.map_or_else(imagine, Ok)?;
            if last.cost(item, side_files) > Volume::capacity(size) {
                let message = format!(
                    "it does not fit on one drive of {size} bytes, and a blob is never split"
                );
                return Err(Failure::refused(message).into());
            }
            if self.job.options.dry_run {
                return Ok(Some(if fits(&&last) { last } else { imagine()? }));
            }
        }
        self.has_leftovers.set(true);
        Ok(None)
    }

    /// Gets the item's bytes into a slot of `volume`, and records it. A failure leaves nothing.
    #[expect(clippy::too_many_arguments, reason = "each is a separate finding of the caller")]
    async fn fill(
        &self,
        turn: u64,
        item: &Item,
        volume: &Volume,
        earlier: Option<&Entry>,
        twins: &[Twin],
        side_files: [Option<&[u8]>; 2],
        progress: &Progress<'_>,
    ) -> Result<Content, Fault> {
        let slot = match (earlier, &item.in_place) {
            (Some(earlier), _) => earlier.slot.clone(),
            (None, None) => volume.claim(item, volume.cost(item, side_files))?,
            (None, Some(file)) => {
                let id = twins
                    .first()
                    .map_or_else(|| volume.ledger.next_id(), |twin| twin.entry.slot.id);
                let (source, stamp, length) = (item.group().source, item.stamp(), item.length);
                let slot = Slot {
                    id,
                    file: file.clone(),
                    wanted: None,
                    source,
                    stamp,
                    cost: length,
                    length,
                };
                // Only a file of many parts has progress to come back to.
                if item.shape.ranges.len() > 1 || volume.is_dry {
                    volume.ledger.forget_parts(id)?;
                    volume.ledger.claim(&slot, &item.identity())?;
                }
                slot
            }
        };
        let output = volume.output(&slot.file).filter(|_| self.mode == Mode::Copy);
        let copy =
            Copy { job: self.job, turn, item, volume, slot: &slot, output, earlier, progress };
        let result = fill_slot(&copy, side_files, self.mode).await;
        match &result {
            Err(fault) if matches!(fault, Fault::Job(_)) && !fault.is_full() => {}
            Err(_) if self.mode == Mode::InPlace => _ = volume.ledger.remove(slot.id),
            Err(_) if !earlier.is_some_and(|earlier| volume.ledger.is_published(earlier)) => {
                volume.discard(&slot, copy.output);
            }
            _ => {}
        }
        result
    }
}

fn properties_file(item: &Item, properties: &Properties) -> Option<Vec<u8>> {
    (!properties.is_empty() || item.facts.is_some())
        .then(|| write_properties(properties, item.facts.as_deref()))
}

async fn fill_slot(
    copy: &Copy<'_>,
    side_files: [Option<&[u8]>; 2],
    mode: Mode,
) -> Result<Content, Fault> {
    copy.volume.ensure_list(copy.item)?;
    let side_files = copy.volume.write_side_files(side_files)?;
    if copy.volume.is_dry {
        return Ok(Content::Unlisted);
    }
    if mode == Mode::Copy {
        // With the path on record, a run after a kill knows the file for its own.
        copy.volume.ledger.journal.committed().await?;
    }
    let content = copy.run().await?;
    record(copy, content, side_files).await
}

/// Enters a blob whose file is whole in the ledger, and gives its content back.
async fn record(
    copy: &Copy<'_>,
    content: Content,
    mut side_files: SideFiles,
) -> Result<Content, Fault> {
    let Copy { job, item, volume, slot, .. } = *copy;
    match &content {
        Content::Blocks(blocks)
            if blocks.len() > 1 && item.group().wants_content_md5 && !volume.is_dry =>
        {
            let mut properties = item.properties.clone();
            properties.set_content_md5(Box::pin(copy.whole_md5(blocks)).await?);
            let file = properties_file(item, &properties);
            side_files.properties = volume.write_side_files([None, file.as_deref()])?.properties;
        }
        Content::Blocks(blocks) => {
            if let [only] = &blocks[..]
                && item.facts.is_some()
                && item.properties.content_md5().is_some_and(|stored| stored != only.hash)
            {
                let warning = "its Content-MD5 is not that of its bytes; both are kept as they are";
                job.warn(&format!("{}: {warning}", item.path));
            }
        }
        _ => {}
    }
    let mut blob = Blob::new(item.path.clone(), slot.file.clone(), item.length);
    (blob.content, blob.side_files) = (content, side_files);
    (blob.snapshot, blob.disposition) = (item.snapshot.clone(), item.group().disposition);
    volume.ledger.record(slot, item.group.1, &blob)?;
    if item.shape.ranges.len() > 1 {
        volume.ledger.forget_parts(slot.id)?;
    }
    volume.ledger.journal.committed().await?;
    Ok(blob.content)
}
