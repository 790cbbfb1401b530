//! The stage of a job that puts its items on its drives.

use std::pin::pin;
use std::time::Duration;

use futures::{Stream, StreamExt};

use super::attempt::Attempt;
use super::disk::point_out_doubts;
use super::drive_set::{DriveSet, Mode};
use super::drives::Drives;
use super::earlier::Earlier;
use super::expected::read_and_check;
use super::finish::{Ending, finish};
use super::item::Item;
use super::left::Order;
use super::namesakes::{NamedSource, Namesakes};
use super::succession::{Succession, Successor, Verdict};
use crate::api::{BlobOutcome, BlobReport, DriveReport, FailureKind, Fault, JobError};
use crate::base::name_locks::NameLocks;
use crate::run::{Job, Progress, Work, each_blob};
use crate::seal::write::{HeadStart, InPlaceTotal};

/// After a kill, at most this much work has to be hashed again.
const CHECKPOINT_EVERY: Duration = Duration::from_secs(30);
const TRIES_FOR_A_CHANGING_BLOB: u32 = 3;

pub(crate) struct Filler<'a> {
    job: &'a Job,
    mode: Mode,
    pub drives: Drives,
    pub namesakes: Namesakes,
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

impl<'a> Filler<'a> {
    /// `part` stands for what the job takes of its sources, and is empty if that is all. A job that
    /// adds nothing has none.
    pub fn open(
        job: &'a Job,
        set: DriveSet,
        earlier: Earlier,
        mode: Mode,
        sources: Vec<NamedSource>,
        part: Option<&str>,
    ) -> Result<Self, JobError> {
        if let Some(seal) = &set.seal {
            seal.signing_key()?;
        }
        if mode == Mode::InPlace && set.has_copies() {
            return Err(JobError::Conflict {
                why: "listing in place copies nothing, so it makes no copy",
            });
        }
        if mode == Mode::Copy {
            for folder in set.all_folders() {
                point_out_doubts(&job.reporter, folder);
            }
        }
        let order = part.map(|part| Order::new(sources.iter().map(|source| source.id), part));
        let (drives, namesakes) =
            (Drives::open(job, set, earlier, order)?, Namesakes::new(sources));
        Ok(Self { job, mode, drives, namesakes, name_locks: NameLocks::default() })
    }

    /// A head start for the seal of a new drive that is listed in place, with so many files and
    /// sectors. A later sitting reads too little to plan for, and a spare needs the bytes again.
    pub async fn head_start(&self, total: InPlaceTotal) -> Result<Option<HeadStart<'a>>, Fault> {
        let Self { job, mode, drives, .. } = self;
        match &drives.set.seal {
            Some(options)
                if *mode == Mode::InPlace && !drives.has_history() && !drives.set.has_spare() =>
            {
                HeadStart::new(job, &drives.get(0).writer, options, total).await
            }
            _ => Ok(None),
        }
    }

    /// Puts every item on a drive. `refresh` describes one again after it changed under the copy.
    pub async fn fill(
        &self,
        items: impl Stream<Item = Item>,
        refresh: impl AsyncFn(&Item) -> Result<Item, Fault>,
    ) {
        let place = async |queued: &Queued, progress: &Progress<'_>| {
            // A second source's blob of the same name must find the first one's hashes.
            let _name_guard = if self.namesakes.has_many_sources {
                Some(self.name_locks.lock(&queued.item.path).await)
            } else {
                None
            };
            let mut fresh: Option<Box<Item>> = None;
            let mut tries = 1;
            loop {
                let item = fresh.as_deref().unwrap_or(&queued.item);
                let result = if self.drives.shipping.is_series && self.mode == Mode::Copy {
                    Box::pin(self.place_in_series(queued.priority, item, progress)).await
                } else {
                    self.place(queued.priority, item, None, progress).await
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
                self.drives.copies.checkpoint().await;
                for target in self.drives.all() {
                    target.writer.report_set_aside(&self.job.reporter);
                    match target.checkpoint().await {
                        Ok(()) => {}
                        Err(fault) if fault.is_full() => target.room.is_full.set(true),
                        Err(fault) => self.job.reporter.stop(fault),
                    }
                }
            }
        };
        let queued = items
            .enumerate()
            .map(|(index, item)| Queued { priority: index as u64, item: Box::new(item) });
        futures::future::select(pin!(each_blob(self.job, queued, place)), pin!(checkpoints)).await;
    }

    async fn place(
        &self,
        priority: u64,
        item: &Item,
        successor: Option<&Successor>,
        progress: &Progress<'_>,
    ) -> Result<BlobReport, Fault> {
        let (Self { job, drives, namesakes, .. }, side_files) = (self, item.side_files());
        Attempt { job, drives, namesakes, priority, item, successor, progress, side_files }
            .run()
            .await
    }

    async fn place_in_series(
        &self,
        priority: u64,
        item: &Item,
        progress: &Progress<'_>,
    ) -> Result<BlobReport, Fault> {
        let Self { job, drives, .. } = self;
        match (Succession { job, drives, priority, item }).decide().await? {
            Verdict::Ship(successor) => {
                self.place(priority, item, Some(&successor), progress).await
            }
            Verdict::Shipped => {
                if item.is_always_checked() {
                    read_and_check(job, priority, item).await?;
                }
                Ok(BlobReport::new(item.path.as_str(), item.length, BlobOutcome::Unchanged))
            }
        }
    }

    /// Makes the work durable and, unless the job was interrupted, writes the manifests and seals the
    /// drives.
    pub async fn finish(self, ending: Ending<'_>) -> Vec<DriveReport> {
        finish(self.job, self.drives, self.mode, ending).await
    }
}
