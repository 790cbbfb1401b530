//! Rebuilds a lost drive from a spare and the other drives.
//!
//! Taking the `survivors` out of the spare's pieces leaves the lost drive's stream, whose blocks go
//! into its `files` once they have their hashes. Its documents and its parity come last (`publish`).
//! A run that lacks some survivors keeps the pieces on the new disk as far as it got (`progress`).

mod files;
mod progress;
mod publish;
mod survivors;

use std::path::{Path, PathBuf};

use manifest_io::companions::DriveKey;
use manifest_io::companions::spare::{FoldedDrive, name_of};

use self::files::Files;
use self::progress::Progress;
use self::survivors::Survivors;
use crate::api::{
    BlobOutcome, BlobReport, Event, Failure, FailureKind, Fault, JobError, JobOptions, Phase,
    Report,
};
use crate::base::disk::future_path;
use crate::drive::read::Drive;
use crate::drive::slashed;
use crate::drive::write::DriveWriter;
use crate::run::{Job, Traffic};
use crate::spare::{Documents, PieceWriter, Spare, Stream};

/// The job that rebuilds the one drive of a [`Spare`] that is missing: its files, its manifest, its
/// catalogue and its seal, all as they were.
///
/// It takes the other drives at once, or some in each run. Any copy of a drive will do, and its damage
/// is healed by its own seal. A block is written only if it has the manifest's hash.
#[derive(Debug)]
#[must_use]
pub struct RepairShipment {
    spare: Spare,
    survivors: Vec<Drive>,
    onto: PathBuf,
    lost: Vec<u32>,
}

impl RepairShipment {
    /// `onto` is the folder where the new disk is mounted.
    pub fn new(
        spare: Spare,
        survivors: impl IntoIterator<Item = Drive>,
        onto: impl Into<PathBuf>,
    ) -> Self {
        Self {
            spare,
            survivors: survivors.into_iter().collect(),
            onto: onto.into(),
            lost: Vec::new(),
        }
    }

    /// Says that the drive with this number is lost. The new disk then needs room only for that one,
    /// and not for the largest that is still to come. Of several, the first is rebuilt as far as it can be.
    pub fn lost(mut self, number: u32) -> Self {
        self.lost.push(number);
        self
    }

    /// Runs the job. It rebuilds a whole drive, so the options must have no filter.
    pub async fn run(self, options: JobOptions) -> Result<Report, JobError> {
        if !options.filter.is_empty() {
            return Err(JobError::Conflict {
                why: "a drive is rebuilt whole, and takes no filter",
            });
        }
        Job::run("repair shipment", Traffic::Folding, options, async move |job| {
            self.repair(job).await
        })
        .await
    }

    async fn repair(self, job: &Job) -> Result<(), JobError> {
        let spare = &self.spare;
        self.refuse_overlap()?;
        job.reporter.watch(&spare.tree);
        let survivors = Survivors::open(job, spare, &self.survivors)?;
        let given_up = self.given_up()?;
        let writer = DriveWriter::open(job, &self.onto, std::iter::empty())?;
        let mut progress = Progress::load(&writer, spare)?;
        let drives = spare.record.drives.iter();
        let is_missing =
            |drive: &&FoldedDrive| !survivors.has(drive.key) && !progress.has(drive.key);
        let missing = Vec::from_iter(drives.filter(is_missing));
        let lost = self.lost_drive(&writer, &progress, &given_up, &missing)?;
        let Some(lost) = lost else {
            let end = missing.iter().map(|drive| drive.length).max().unwrap_or(0);
            progress.require_room(end)?;
            let result = take_out(job, &survivors, &mut progress, end).await;
            stop_for(job, spare, &missing, result);
            return Ok(());
        };

        let no_documents =
            || self.refusal(format!("{} was never folded to its end", Spare::name_of(lost)));
        let documents = Documents::unpack(
            &job.reporter,
            spare,
            lost.documents.as_ref().ok_or_else(no_documents)?,
        )?;
        let files = Files::plan(
            job,
            &writer,
            &documents,
            &Stream::load(&job.reporter, spare, lost)?,
            progress.has_files(),
        )
        .await?;
        let first = files.first_wanted()?;
        let is_needed = |drive: &&FoldedDrive| {
            drive.key != lost.key
                && !given_up.contains(&drive.key)
                && first.is_some_and(|first| drive.length > first)
        };
        let needed = Vec::from_iter(missing.iter().copied().filter(is_needed));
        if !needed.is_empty() {
            progress.require_room(lost.length)?;
            let result = match progress.begin(lost.key) {
                Ok(()) => take_out(job, &survivors, &mut progress, lost.length).await,
                failed => failed,
            };
            let drives = [lost].into_iter().chain(needed).map(Spare::name_of).collect();
            job.reporter
                .stop(result.err().map_or(JobError::DrivesMissing { drives }, JobError::from));
            return Ok(());
        }
        files.require_room(&progress)?;
        let rebuild = async {
            progress.begin(lost.key)?;
            files.write(&survivors, &progress, lost).await?;
            publish::publish(job, &writer, &documents, &files, &mut progress).await
        };
        if let Err(fault) = rebuild.await {
            job.workers.shut_down().await;
            job.reporter.stop(fault);
        }
        survivors.report_healing();
        writer.report_set_aside(&job.reporter);
        Ok(())
    }

    fn refusal(&self, why: String) -> JobError {
        JobError::CannotRebuild { folder: self.onto.clone(), why }
    }

    fn refuse_overlap(&self) -> Result<(), JobError> {
        let onto = future_path(&self.onto);
        let overlaps = |other: &&Path| other.starts_with(&onto) || onto.starts_with(other);
        match self.survivors.iter().map(Drive::path).chain([self.spare.path()]).find(overlaps) {
            Some(other) => Err(JobError::DrivesOverlap { first: other.to_owned(), second: onto }),
            None if Spare::is_at(&onto) => Err(self.refusal("it holds a spare".into())),
            None => Ok(()),
        }
    }

    fn given_up(&self) -> Result<Vec<DriveKey>, JobError> {
        let find = |&number: &u32| {
            let mut drives = self.spare.record.drives.iter();
            let found = drives.find(|drive| drive.place.map_or(1, |it| it.number) == number);
            let spare = self.spare.path().to_owned();
            found
                .map(|drive| drive.key)
                .ok_or(JobError::NotInSpare { spare, drive: format!("drive {number}") })
        };
        self.lost.iter().map(find).collect()
    }

    /// `None` while it could be any of several.
    fn lost_drive<'a>(
        &self,
        writer: &DriveWriter,
        progress: &Progress,
        given_up: &[DriveKey],
        missing: &[&'a FoldedDrive],
    ) -> Result<Option<&'a FoldedDrive>, JobError> {
        let mut known = progress.lost();
        if known.is_none()
            && let Some(there) = writer.find_drive()?
        {
            let (key, md5) = (there.key()?.0, there.manifest_md5()?);
            let folded = self.spare.record.drive(key).and_then(|it| it.documents.as_ref());
            if folded.is_none_or(|it| it.manifest != md5) {
                return Err(self.refusal("it holds another drive".into()));
            }
            known = Some(key);
        }
        if known.zip(given_up.first()).is_some_and(|(known, named)| known != *named) {
            return Err(self.refusal("it holds a part of another drive".into()));
        }
        match (known.or(given_up.first().copied()), missing) {
            (_, []) => Err(self.refusal("no drive of the spare is missing".into())),
            (Some(key), _) => {
                match missing.iter().find(|drive| drive.key == key) {
                    Some(lost) => Ok(Some(lost)),
                    None => Err(self
                        .refusal("the drive that is to be rebuilt was given as a survivor".into())),
                }
            }
            (None, [only]) => Ok(Some(only)),
            (None, _) => Ok(None),
        }
    }
}

/// Takes the survivors out of the pieces up to `end`, and keeps those on the new disk.
async fn take_out(
    job: &Job,
    survivors: &Survivors<'_>,
    progress: &mut Progress,
    end: u64,
) -> Result<(), Fault> {
    let Some(folder) = progress.pieces_to_write() else { return Ok(()) };
    if survivors.keys().all(|key| progress.has(key)) {
        return Ok(());
    }
    progress.save()?;
    let numbers = folder.numbers_of(&(0..end));
    progress.remove_pieces(numbers.end..u64::MAX)?;
    job.reporter.emit(Event::Phase { phase: Phase::Rebuilding, bytes: Some(end) });
    let mut writer = PieceWriter::new(job, folder.clone());
    let mut take_out = async || {
        for number in numbers.clone() {
            let _progress =
                job.reporter.progress(folder.piece_length.min(end - folder.range_of(number).start));
            let next = Some(number + 1).filter(|next| numbers.contains(next));
            let (mut piece, _) =
                survivors.take_out(progress, (number, next), &(0..end), None).await?;
            piece.truncate(end);
            if writer.stage(piece).await? {
                writer.commit().await?;
            }
        }
        writer.commit().await
    };
    if let Err(fault) = take_out().await {
        writer.abandon().await;
        return Err(fault);
    }
    survivors.report_healing();
    progress.add(survivors.keys())
}

/// Ends a run after which several drives are missing. If they are two, it says what that would cost.
fn stop_for(job: &Job, spare: &Spare, missing: &[&FoldedDrive], result: Result<(), Fault>) {
    let result = result.and_then(|()| match *missing {
        [one, other] => {
            fail_overlap(job, spare, one, other).and_then(|()| fail_overlap(job, spare, other, one))
        }
        _ => Ok(()),
    });
    let drives = missing.iter().copied().map(Spare::name_of).collect();
    job.reporter.stop(result.err().map_or(JobError::DrivesMissing { drives }, JobError::from));
}

/// Fails the blobs of `drive` that lie beside the other's in the spare.
fn fail_overlap(
    job: &Job,
    spare: &Spare,
    drive: &FoldedDrive,
    other: &FoldedDrive,
) -> Result<(), Fault> {
    let Some(folded) = &drive.documents else { return Ok(()) };
    let (documents, stream) = (
        Documents::unpack(&job.reporter, spare, folded)?,
        Stream::load(&job.reporter, spare, drive)?,
    );
    let [own, others] = [drive, other].map(Spare::name_of);
    let message = format!("it is on {own}, and is lost unless that or {others} turns up");
    for entry in documents.drive.listed()?.take_while(|_| !job.reporter.is_halted()) {
        let (blob, mut is_lost) = (entry?.blob, false);
        let name = name_of(&slashed(&blob.file));
        for extent in blob.content.extents() {
            let block = stream.find(name, extent.offset, extent.hash)?;
            is_lost |= block.is_some_and(|block| block.position < other.length);
        }
        if is_lost {
            let failure = Failure::new(FailureKind::Missing, message.clone());
            let mut report =
                BlobReport::new(blob.path.as_str(), blob.length, BlobOutcome::Failed(failure));
            report.drive = drive.place.map(|place| place.number as usize);
            job.reporter.plan(1, 0);
            job.reporter.record(blob.path.as_str(), 0, Ok(report));
        }
    }
    Ok(())
}
