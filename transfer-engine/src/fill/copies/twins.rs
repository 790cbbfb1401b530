//! The copies of a running job, and the files that it writes to them beside the leader's.

use std::cell::RefCell;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;

use futures::future::join_all;
use manifest_core::Content;

use crate::api::{Fault, JobError, StopReason};
use crate::base::disk::{FileSystem, future_path};
use crate::drive::write::Twin;
use crate::fill::drive_set::DriveSet;
use crate::fill::earlier::Earlier;
use crate::fill::entry::{Entry, EntryState};
use crate::fill::item::{Item, SideContents};
use crate::fill::target::TargetDrive;
use crate::run::client::identity;
use crate::run::{Job, Traffic};

/// With less, a seal could not heal a stretch of 64 MiB.
const LEAST_MEMORY: u64 = 128 << 20;

pub(crate) struct Copies {
    pub all: Vec<DriveCopy>,
    /// What each disk's branch of the job may use.
    pub memory: u64,
}

pub(crate) struct DriveCopy {
    pub folder: PathBuf,
    pub file_system: Option<FileSystem>,
    pub job: Job,
    /// `None` if it could not be opened, and once it is closed.
    pub target: RefCell<Option<Rc<TargetDrive>>>,
}

impl Copies {
    pub fn open(
        job: &Job,
        set: &DriveSet,
        earlier: &Earlier,
        leader: &Rc<TargetDrive>,
    ) -> Result<Self, JobError> {
        let share = job.options.memory / (1 + set.copies.len() as u64);
        let (mut all, memory) = (Vec::new(), share.max(LEAST_MEMORY).min(job.options.memory));
        let mut opened = vec![leader.clone()];
        for (place, folder) in (1..).zip(&set.copies) {
            let branch = job.branch(Traffic::Sealing, memory, false);
            let target =
                match TargetDrive::open(&branch, set, (place, &opened), |it| earlier.admit(it)) {
                    Ok(target) => Some(Rc::new(target)),
                    Err(error) if is_of_the_disk(&error) => {
                        branch.reporter.stop(error);
                        None
                    }
                    Err(error) => return Err(error),
                };
            opened.extend(target.clone());
            let (folder, file_system) = (future_path(folder), FileSystem::for_folder(folder));
            all.push(DriveCopy { folder, file_system, job: branch, target: RefCell::new(target) });
        }
        Ok(Self { all, memory })
    }

    /// Those that have not failed.
    pub fn running(&self) -> impl Iterator<Item = (&DriveCopy, Rc<TargetDrive>)> {
        let has_failed = |copy: &&DriveCopy| copy.job.reporter.has_stopped();
        self.all
            .iter()
            .filter(move |copy| !has_failed(copy))
            .filter_map(|copy| Some((copy, copy.target.borrow().clone()?)))
    }

    /// Makes all that they have been given durable, side by side.
    pub async fn checkpoint(&self) {
        let checkpoint = async |(copy, target): (&DriveCopy, Rc<TargetDrive>)| {
            if let Err(fault) = target.checkpoint().await {
                copy.job.reporter.stop(fault);
            }
        };
        join_all(self.running().map(checkpoint)).await;
    }
}

/// Anything else is the user's mistake, which must stop the job before it writes.
fn is_of_the_disk(error: &JobError) -> bool {
    matches!(
        error,
        JobError::Io { .. }
            | JobError::Failed { .. }
            | JobError::StateUnusable { .. }
            | JobError::StateNotKept { .. }
    ) || matches!(StopReason::of(error), StopReason::Full | StopReason::Disconnected)
}

/// One item's files on the copies. What a copy does not get this way, it takes from the leader later.
#[derive(Default)]
pub(crate) struct Twins<'a> {
    files: Vec<TwinFile<'a>>,
}

struct TwinFile<'a> {
    copy: &'a DriveCopy,
    target: Rc<TargetDrive>,
    entry: Entry,
    twin: Arc<Twin>,
}

impl<'a> Twins<'a> {
    /// Reserves a path on each copy.
    pub fn claim(copies: &'a Copies, item: &Item, own: &SideContents) -> Self {
        let mut files = Vec::new();
        for (copy, target) in copies.running() {
            match claim(copy, &target, item, own) {
                Ok(Some((entry, twin))) => files.push(TwinFile { copy, target, entry, twin }),
                Ok(None) => {}
                Err(fault) => copy.job.reporter.stop(fault),
            }
        }
        Self { files }
    }

    /// Waits until each copy has the paths on record.
    pub async fn committed(&self) {
        for TwinFile { target, twin, .. } in &self.files {
            let committed = target.ledger.db.committed().await;
            *twin.fault.lock() = committed.err();
        }
    }

    pub fn any_spins(&self) -> bool {
        self.files.iter().any(|file| file.target.write_turns.is_some())
    }

    pub fn outputs(&self) -> Vec<Arc<Twin>> {
        self.files.iter().map(|file| file.twin.clone()).collect()
    }

    /// Comes once the leader's file is whole. If its one write was all of it, it `is_finished`.
    pub async fn finish(&self, job: &Job, priority: u64, content: &Content, is_finished: bool) {
        for TwinFile { copy, target, entry, twin } in &self.files {
            let finish = async {
                twin.fault.lock().clone().map_or(Ok(()), Err)?;
                match is_finished {
                    true => twin.output.warn_of_attributes(&job.reporter),
                    false => twin.output.finish(job, priority, entry.blob.length).await?,
                }
                let mut entry = Entry {
                    state: EntryState::Whole,
                    epoch: target.ledger.epoch(),
                    ..entry.clone()
                };
                entry.blob.content = content.clone();
                target.ledger.save(&entry)
            };
            if let Err(fault) = finish.await {
                copy.job.reporter.stop(fault);
            }
        }
    }

    /// Deletes what was written, as the leader does.
    pub fn give_up(&self) {
        for TwinFile { target, entry, twin, .. } in &self.files {
            target.give_up(entry.id, entry.cost, Some(&twin.output));
        }
    }
}

fn claim(
    copy: &DriveCopy,
    target: &TargetDrive,
    item: &Item,
    own: &SideContents,
) -> Result<Option<(Entry, Arc<Twin>)>, Fault> {
    let is_begun =
        |old: &Entry| old.state != EntryState::Listed && old.id <= target.ledger.last_earlier_id;
    // An earlier run's copy is carried on with later.
    if target.ledger.has_history()
        && target
            .ledger
            .of_blob(&identity(&item.path, item.snapshot.as_ref()))?
            .iter()
            .any(is_begun)
    {
        return Ok(None);
    }
    let cost = target.cost(item, own);
    target.room.require(&copy.folder, item.length)?;
    let entry = target.claim(&copy.job.reporter, item, own, cost)?;
    let Some(output) = target.writer.create(&entry.blob.file, entry.facts.for_file()) else {
        return Ok(None);
    };
    let leaves_holes = target.room.has_holes && item.shape.parts().nth(1).is_some();
    Ok(Some((entry, Arc::new(Twin { output, leaves_holes, fault: Default::default() }))))
}
