//! Chooses the disk that is filled first, and another if that one fails.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::api::{
    CopyReport, DriveReport, Event, JobError, JobOptions, Notice, Report, Stop, StopReason,
};
use crate::base::disk::future_path;
use crate::base::threads::blocking;
use crate::drive::read::Drive;
use crate::fill::drive_set::DriveSet;

/// Runs a job that fills `set`. If its leading disk fails and `may_repeat`, the job is run again on the
/// others, which keep what they have been given.
pub(crate) async fn with_any_leader<F: Future<Output = Result<Report, JobError>>>(
    mut set: DriveSet,
    options: JobOptions,
    may_repeat: bool,
    run: impl Fn(DriveSet, JobOptions) -> F,
) -> Result<Report, JobError> {
    if set.copies.is_empty() {
        return run(set, options).await;
    }
    if set.folders.len() != 1 {
        return Err(JobError::Conflict { why: "copies are made of one drive at a time" });
    }
    let observer = options.observer.clone();
    loop {
        let notice;
        (set, notice) = blocking(move || led_by_the_newest(set)).await;
        notice.inspect(|notice| observer(Event::Notice(notice)));
        let has_successor = may_repeat && !set.copies.is_empty();
        let path = future_path(&set.folders[0]);
        let (leader, shown) = (path.clone(), observer.clone());
        let failure_of = Arc::new(move |report: &Report| {
            leaders_failure(report, &leader).filter(|_| has_successor)
        });
        let is_repeated = failure_of.clone();
        let options = options.clone().on_event(move |event| match event {
            Event::Finished(report) if is_repeated(report).is_some() => {}
            event => shown(event),
        });
        let report = run(set.clone(), options).await?;
        let Some(stop) = failure_of(&report) else { return Ok(report) };
        let drive = DriveReport { path: Some(path), ..DriveReport::default() };
        set.failed_copies.push(CopyReport { drive, stopped: Some(stop), ..CopyReport::default() });
        set.folders[0] = set.copies.remove(0);
        set.ids = Vec::from_iter(set.ids.into_iter().skip(1));
    }
}

/// A copy that has lagged must never lead, or the others would lose what they have beyond it.
fn led_by_the_newest(mut set: DriveSet) -> (DriveSet, Option<Notice>) {
    let revision = |folder: &PathBuf| Some(Drive::open(folder).ok()?.key().ok()?.1);
    let newest = (0..set.copies.len()).rev().max_by_key(|&index| revision(&set.copies[index]));
    let Some(index) =
        newest.filter(|&index| revision(&set.copies[index]) > revision(&set.folders[0]))
    else {
        return (set, None);
    };
    std::mem::swap(&mut set.folders[0], &mut set.copies[index]);
    match set.ids.len() > index + 1 {
        true => set.ids.swap(0, index + 1),
        false => set.ids.clear(),
    }
    let notice =
        Notice::CopyLeads { copy: set.folders[0].clone(), drive: set.copies[index].clone() };
    (set, Some(notice))
}

/// Why the leader was not published, if the cause may be its own disk.
fn leaders_failure(report: &Report, leader: &Path) -> Option<Stop> {
    let stop = report.stopped.clone()?;
    let is_its_own = match &stop.error {
        JobError::Disconnected { path } => path == leader,
        _ => matches!(stop.reason, StopReason::Io | StopReason::Full),
    };
    (is_its_own && !report.copies.iter().any(|copy| copy.good)).then_some(stop)
}
