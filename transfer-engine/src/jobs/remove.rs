//! Takes blobs off a drive.

use std::path::PathBuf;

use manifest_core::{Blob, NodeKind};
use manifest_io::companions::NodeLine;

use crate::api::{BlobOutcome, Failure, FailureKind, Filter, JobError, JobOptions, Report};
use crate::drive::read::{Drive, has_seal, read_record};
use crate::fill::{Disposal, DriveSet, Earlier, Ending, Filler, Mode, Removal};
use crate::run::{Job, Traffic};
use crate::seal::write::SealOptions;

/// The job that takes blobs off a drive's manifest, and their files out of their places.
///
/// To delete a file may lose its only copy, and one that is set aside still travels with the drive.
/// So the job must be given a [`Remove::disposal`]. A file that was listed in place is the user's
/// own, and is not set aside but stays where it is. A seal that the drive has is renewed.
#[derive(Debug)]
#[must_use]
pub struct Remove {
    folder: PathBuf,
    filter: Filter,
    disposal: Option<Disposal>,
    key: Option<PathBuf>,
    shipment_file: Option<PathBuf>,
}

impl Remove {
    /// Removes the blobs whose `container/name` passes `filter`, which takes the place of the
    /// options' own. It must have `include` patterns, and one that finds no blob counts as a failure.
    pub fn new(drive: impl Into<PathBuf>, filter: Filter) -> Self {
        Self { folder: drive.into(), filter, disposal: None, key: None, shipment_file: None }
    }

    /// Says what becomes of the files. [`Disposal::Delete`] also reaches those that were set aside.
    pub fn disposal(mut self, disposal: Disposal) -> Self {
        self.disposal = Some(disposal);
        self
    }

    /// Signs the renewed seal, as [`SealOptions::sign`] does. A drive without a seal gets one.
    pub fn sign(mut self, key: impl Into<PathBuf>) -> Self {
        self.key = Some(key.into());
        self
    }

    /// Brings the file of the drive's [shipment](DriveSet::shipment) up to date too.
    pub fn shipment(mut self, file: impl Into<PathBuf>) -> Self {
        self.shipment_file = Some(file.into());
        self
    }

    /// Runs the job.
    pub async fn run(self, options: JobOptions) -> Result<Report, JobError> {
        let options = options.filter(self.filter.clone());
        Job::run("remove", Traffic::Hashing, options, async move |job| self.remove(job).await).await
    }

    async fn remove(self, job: &Job) -> Result<(), JobError> {
        let patterns = self.filter.includes();
        // An unset variable in a script must not stand for the whole drive.
        if patterns.is_empty() || patterns.iter().any(String::is_empty) {
            return Err(JobError::NoPattern);
        }
        let disposal = match self.disposal {
            Some(disposal) => disposal,
            None if job.options.dry_run => Disposal::SetAside,
            None => return Err(JobError::NoDisposal),
        };
        let drive = Drive::open(&self.folder)?;
        let set = self.drive_set(&drive);
        let earlier = Earlier::load(job, &set, &[])?;
        let filler = Filler::open(job, set, earlier, Mode::Remove, Vec::new(), None)?;
        let is_named = |path: &str| job.filter.admits(path);
        // A pattern may have two readings, which shows only once all names have been seen.
        filler.drives.each_blob(|blob, _| _ = is_named(blob.path.as_str()))?;
        filler.drives.each_node(|line| {
            if line.node.kind != (NodeKind::Folder { needs_object: false }) {
                is_named(line.node.path.as_str());
            }
        })?;
        if disposal == Disposal::Delete {
            filler.drives.each_set_aside(&job.reporter, |path| _ = is_named(path))?;
        }
        job.filter.check()?;
        let picks_node = |line: &NodeLine| job.options.filter.admits(line.node.path.as_str());
        let picks = |blob: &Blob, _| is_named(blob.path.as_str());
        let removal =
            Removal { disposal, picks: &picks, picks_node: &picks_node, is_named: &is_named };
        let drives = filler.finish(Ending::Remove(removal)).await;
        job.reporter.update(|report| report.drives = drives);
        fail_unmatched_patterns(job);
        Ok(())
    }

    fn drive_set(&self, drive: &Drive) -> DriveSet {
        let mut set = DriveSet::new([drive.path()]);
        set.shipment_file = self.shipment_file.clone();
        let mut options = SealOptions::default();
        if let Ok(record) = read_record(&drive.files) {
            options = options.parity(record.parity);
        }
        match &self.key {
            Some(key) => set.seal(options.sign(key)),
            None if has_seal(&drive.files.tree) => set.seal(options),
            None => set.no_seal(),
        }
    }
}

fn fail_unmatched_patterns(job: &Job) {
    if job.reporter.is_halted() {
        return;
    }
    let mut has_failed = false;
    for pattern in job.filter.unmatched_includes() {
        let message = "the pattern matches no CONTAINER/NAME in the drive's manifest";
        job.reporter
            .reject(pattern, BlobOutcome::Failed(Failure::new(FailureKind::Missing, message)));
        has_failed = true;
    }
    if has_failed {
        job.warn_of_filter(Vec::from_iter(job.filter.case_warning()));
    }
}
