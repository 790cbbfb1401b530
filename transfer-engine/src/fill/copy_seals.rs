//! Seals a drive and its copies side by side, and says which of them are good.

use std::path::PathBuf;
use std::rc::Rc;

use futures::future::join_all;

use super::copies::DriveCopy;
use super::drive_set::Mode;
use super::drives::Drives;
use super::sealing::seal;
use super::target::TargetDrive;
use crate::api::{CopyReport, DriveReport, JobError, StopReason};
use crate::base::disk::FileSystem;
use crate::run::{Job, Reporter, Traffic};

/// `copies` has the report of each copy that is published.
pub(super) async fn seal_side_by_side(
    job: &Job,
    drives: &Drives,
    (targets, reports): (Vec<Rc<TargetDrive>>, &mut [DriveReport]),
    copies: Vec<Vec<DriveReport>>,
    mode: Mode,
    has_deleted: bool,
) {
    let options = drives.set.seal.as_ref();
    let (path, stopped_before) =
        (targets[0].writer.path().map(PathBuf::from), job.reporter.report().stopped);
    if stopped_before.is_none()
        && targets[0].manifest.current.borrow().is_none()
        && !drives.copies.all.iter().any(|it| it.job.reporter.has_stopped())
    {
        return;
    }
    // The branches have memory of their own.
    job.workers.restart(Traffic::Sealing.budget(0)).await;
    let leader = job.branch(Traffic::Sealing, drives.copies.memory, true);
    let seal_copy = async |(copy, mut reports): (&DriveCopy, Vec<DriveReport>)| {
        let target = Vec::from_iter(copy.target.take().filter(|_| !reports.is_empty()));
        seal(&copy.job, target, (options, None), mode, has_deleted, &mut reports).await;
        outcome(job, &copy.job, reports.pop(), Some(copy.folder.clone()), options.is_some()).await
    };
    let seal_leader = async {
        seal(&leader, targets, (options, drives.folding.as_ref()), mode, has_deleted, reports)
            .await;
        outcome(job, &leader, reports.first().cloned(), path.clone(), options.is_some()).await
    };
    let (mut first, others) =
        futures::join!(seal_leader, join_all(drives.copies.all.iter().zip(copies).map(seal_copy)));
    // A spare that fails is no fault of the drive's.
    if let Some(stop) = first.stopped.take_if(|_| first.good) {
        job.reporter.stop(stop);
    }
    let leaders_disk = path.as_deref().and_then(FileSystem::for_folder);
    let disks = Vec::from_iter(
        [&leaders_disk].into_iter().chain(drives.copies.all.iter().map(|it| &it.file_system)),
    );
    let mut all = Vec::from_iter([first].into_iter().chain(others));
    for index in 0..all.len() {
        let shares = |&other: &usize| {
            all[other].counts()
                && disks[other]
                    .as_ref()
                    .zip(disks[index].as_ref())
                    .is_none_or(|(a, b)| a.shares_a_disk_with(b))
        };
        all[index].same_disk_as =
            (0..index).find(shares).and_then(|other| all[other].drive.path.clone());
    }
    all.extend(drives.set.failed_copies.iter().cloned());
    job.reporter.update(|report| report.copies = all);
}

async fn outcome(
    job: &Job,
    branch: &Job,
    report: Option<DriveReport>,
    path: Option<PathBuf>,
    needs_seal: bool,
) -> CopyReport {
    let (has_failed, was_halted) =
        (branch.reporter.report().failed > 0, branch.reporter.is_halted());
    let stopped = job.join(branch).await.filter(|stop| stop.reason != StopReason::Interrupted);
    let drive = report.unwrap_or(DriveReport { path, ..DriveReport::default() });
    let good = match needs_seal {
        true => drive.seal.is_some(),
        false => drive.manifest_md5.is_some() && !has_failed && !was_halted,
    };
    CopyReport { drive, good, stopped, same_disk_as: None }
}

/// Stops a job of which a copy is not good, unless it has stopped for another cause.
pub(super) fn stop_for_copies(reporter: &Reporter) {
    let copies = reporter.report().copies;
    let paths = |good| {
        let copies = copies.iter().filter(|copy| copy.good == good);
        Vec::from_iter(copies.filter_map(|copy| copy.drive.path.clone()))
    };
    if !paths(false).is_empty() && !reporter.is_halted() {
        reporter.forget_disks();
        reporter.stop(JobError::CopiesFailed { good: paths(true), failed: paths(false) });
    }
}
