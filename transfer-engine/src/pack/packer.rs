//! Runs a job that fills drives: hands out their room, and keeps and publishes their ledgers.

use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use futures::{Stream, StreamExt};
use tracing::Instrument;

use super::attempt::{Attempt, SideBytes};
use super::volume::Volume;
use super::{DriveSet, Item};
use crate::job::{Failure, FailureKind, Fault, JobError, Stop, StopReason};
use crate::run::Job;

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
    pub(super) job: &'a Job,
    set: DriveSet,
    pub(super) mode: Mode,
    pub(super) volumes: RefCell<Vec<Rc<Volume>>>,
    /// The sources of this job, none of which may take over another's entries.
    pub(super) sources: HashSet<i64>,
    has_leftovers: Cell<bool>,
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
        let pack = async |(priority, mut item): (usize, Box<Item>)| {
            let planned = item.length;
            let progress = self.job.progress(planned);
            let span = tracing::debug_span!("blob", path = ?item.path);
            let mut tries = 1;
            let result = loop {
                let attempt = Attempt::new(self, priority as u64, &item, &progress);
                match attempt.run().instrument(span.clone()).await {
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
        let is_short =
            self.has_leftovers.get() || self.volumes().iter().any(|volume| volume.is_full.get());
        if !is_short && !job.is_halted() {
            // Files that were counted have vanished before they were reached.
            let mut report = job.report();
            (report.remaining, report.remaining_bytes) = (0, 0);
        } else if blobs > 0 && is_short && !is_interrupted {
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

    /// The first drive with room for the item.
    pub(super) fn choose_volume(
        &self,
        item: &Item,
        side_files: SideBytes<'_>,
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
}
