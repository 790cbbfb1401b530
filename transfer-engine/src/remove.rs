//! Takes blobs off a drive.

use std::path::PathBuf;
use std::rc::Rc;

use crate::drive::Drive;
use crate::job::{BlobOutcome, Failure, FailureKind, Filter, JobError, JobOptions, Report};
use crate::pack::{Disposal, DriveSet, Mode, Packer};
use crate::run::{Job, Traffic};

/// The job that takes blobs off a drive's manifest, and their files out of their places.
///
/// The files are set aside, unless the job is told to delete them. A file that was listed in place
/// is the user's own, and stays where it is instead.
#[derive(Debug)]
#[must_use]
pub struct Remove {
    folder: PathBuf,
    filter: Filter,
    disposal: Disposal,
}

impl Remove {
    /// Removes the blobs whose `container/name` passes `filter`, which takes the place of the
    /// options' own. It must have `include` patterns, and one that finds no blob counts as a failure.
    pub fn new(drive: impl Into<PathBuf>, filter: Filter) -> Self {
        Self { folder: drive.into(), filter, disposal: Disposal::SetAside }
    }

    /// Says what becomes of the files.
    pub fn disposal(mut self, disposal: Disposal) -> Self {
        self.disposal = disposal;
        self
    }

    /// Runs the job.
    pub async fn run(self, options: JobOptions) -> Result<Report, JobError> {
        let options = options.filter(self.filter.clone());
        Job::run("remove", Traffic::Hashing, options, async move |job| self.remove(job).await).await
    }

    async fn remove(self, job: &Rc<Job>) -> Result<(), JobError> {
        let patterns = self.filter.includes();
        // An unset variable in a script must not stand for the whole drive.
        if patterns.is_empty() || patterns.iter().any(String::is_empty) {
            let message = "name the blobs to remove with a pattern that is not empty";
            return Err(JobError::Refused(message.into()));
        }
        let drive = Drive::open(&self.folder)?;
        let packer = Packer::open(job, DriveSet::new([drive.path()]), Mode::Remove, Vec::new())?;
        match packer.remove(self.disposal, |blob, _| job.filter.admits(blob.path.as_str())) {
            Ok(()) => fail_unmatched_patterns(job),
            Err(fault) => job.stop(fault),
        }
        packer.finish().await;
        Ok(())
    }
}

fn fail_unmatched_patterns(job: &Job) {
    if job.is_halted() {
        return;
    }
    let mut has_failed = false;
    for pattern in job.filter.unmatched_includes() {
        let message = "the pattern matches no CONTAINER/NAME in the drive's manifest";
        job.reject(pattern, BlobOutcome::Failed(Failure::new(FailureKind::Missing, message)));
        has_failed = true;
    }
    if has_failed {
        job.warn_of_filter(Vec::from_iter(job.filter.case_warning()));
    }
}
