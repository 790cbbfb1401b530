//! Adds a seal to drives that are finished.

use crate::api::{JobError, JobOptions, Report};
use crate::drive::read::Drive;
use crate::run::{Job, Traffic};
use crate::seal::read::IfChanged;
use crate::seal::write::{Occasion, SealOptions, seal_all};
use crate::shipment::note_shipment;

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
}

impl Seal {
    /// Seals the drives in order.
    pub fn new(drives: impl IntoIterator<Item = Drive>, options: SealOptions) -> Self {
        Self { drives: drives.into_iter().collect(), options, if_changed: IfChanged::Stop }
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
        Job::run("seal", Traffic::Sealing, options, async move |job| {
            let occasion = Occasion::Alone(self.if_changed);
            let drives = seal_all(job, self.drives.clone(), &self.options, occasion).await?;
            job.reporter.update(|report| report.drives = drives);
            for drive in &self.drives {
                note_shipment(&job.reporter, drive.own_catalogue().as_ref());
            }
            Ok(())
        })
        .await
    }
}
