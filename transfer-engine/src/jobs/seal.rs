//! Adds a seal to drives that are finished.

use std::path::PathBuf;

use crate::api::{JobError, JobOptions, Report, Warning};
use crate::drive::read::Drive;
use crate::run::{Job, Traffic};
use crate::seal::read::IfChanged;
use crate::seal::write::{Occasion, SealOptions, carry_out_all, plan_all};
use crate::shipment::note_shipment;
use crate::spare::{Folding, is_folded_as_another, seal_and_fold};

/// The job that reads drives back from their disks, checks every block, and from the same bytes
/// writes parity, `SHA256SUMS`, its signature and `DriveReport.html`.
///
/// A damaged drive is left as it was. On a drive that has a seal, the job checks every block again,
/// and keeps the parity of what has not changed. After an interruption it carries on, and reports
/// the blobs that the interrupted run had checked as already done.
///
/// ```
/// use transfer_engine::{Drive, DriveSet, JobOptions, Prepare, RepairDrive, Seal, SealOptions, Source};
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let scratch = tempfile::tempdir()?;
/// # let (photos, drive) = (scratch.path().join("photos"), scratch.path().join("drive"));
/// # std::fs::create_dir(&photos)?;
/// # std::fs::write(photos.join("cat.jpg"), "meow")?;
/// # let source = Source::new(photos, "photos".parse()?);
/// # Prepare::new([source], DriveSet::new([&drive])).run(JobOptions::default()).await?;
/// let options = SealOptions::default().parity("5%".parse()?);
/// Seal::new([Drive::open(&drive)?], options).run(JobOptions::default()).await?.into_result()?;
///
/// std::fs::remove_file(drive.join("photos/cat.jpg"))?;
/// RepairDrive::from_seal(Drive::open(&drive)?).run(JobOptions::default()).await?.into_result()?;
/// assert_eq!(std::fs::read(drive.join("photos/cat.jpg"))?, b"meow");
/// # Ok(()) }
/// ```
#[derive(Debug)]
#[must_use]
pub struct Seal {
    drives: Vec<Drive>,
    options: SealOptions,
    if_changed: IfChanged,
    spare: Option<PathBuf>,
}

impl Seal {
    /// Seals the drives in order.
    pub fn new(drives: impl IntoIterator<Item = Drive>, options: SealOptions) -> Self {
        Self {
            drives: drives.into_iter().collect(),
            options,
            if_changed: IfChanged::Stop,
            spare: None,
        }
    }

    /// Also folds the drives into the [`Spare`](crate::Spare) in this folder, from the same read, or
    /// brings that up to date. The spare's part of each drive is read too, and mended if need be.
    pub fn spare(mut self, folder: impl Into<PathBuf>) -> Self {
        self.spare = Some(folder.into());
        self
    }

    /// Takes a manifest that is not the one that was written for an edit that is to stay. Every job
    /// stops at such a manifest, until this one accepts it or `RepairDrive` restores the old one.
    pub fn accept_manifest(mut self, accepted: bool) -> Self {
        self.if_changed = if accepted { IfChanged::Accept } else { IfChanged::Stop };
        self
    }

    /// Runs the job. A seal covers a whole drive, so the options must have no filter.
    pub async fn run(self, options: JobOptions) -> Result<Report, JobError> {
        if !options.filter.is_empty() {
            return Err(JobError::Conflict {
                why: "a seal covers a whole drive, and takes no filter",
            });
        }
        for (index, drive) in self.drives.iter().enumerate() {
            if self.drives[..index].iter().any(|other| other.path() == drive.path()) {
                return Err(JobError::DriveTwice { drive: drive.path().to_owned() });
            }
        }
        let traffic = if self.spare.is_some() { Traffic::Folding } else { Traffic::Sealing };
        Job::run("seal", traffic, options, async move |job| self.seal(job).await).await
    }

    async fn seal(self, job: &Job) -> Result<(), JobError> {
        let folders = Vec::from_iter(self.drives.iter().map(|drive| drive.path().to_owned()));
        let folding = self.spare.map(|spare| Folding::open(job, &spare, &folders)).transpose()?;
        let occasion = Occasion::Alone(self.if_changed);
        let sealings = plan_all(job, self.drives.clone(), &self.options, occasion).await?;
        let manifests = Vec::from_iter(sealings.iter().map(|sealing| sealing.survey().md5));
        let drives = match &folding {
            Some(folding) => {
                seal_and_fold(job, sealings, occasion, folding).await.map_err(|(_, error)| error)?
            }
            None => carry_out_all(job, sealings, occasion, &[]).await,
        };
        job.reporter.update(|report| report.drives = drives);
        for (drive, manifest) in self.drives.iter().zip(manifests) {
            if folding.is_none() && is_folded_as_another(drive, manifest) {
                job.reporter.warn(Warning::NotFolded { drive: drive.path().to_owned() });
            }
        }
        for drive in &self.drives {
            note_shipment(&job.reporter, drive.own_catalogue().as_ref());
        }
        Ok(())
    }
}
