//! Reads all of a spare from its disk, and holds it to what its record claims.

use std::collections::HashSet;

use manifest_io::companions::DriveKey;
use manifest_io::companions::spare::{FoldedDrive, Label};

use super::disk::{Spare, damaged};
use super::pieces::{FoundPiece, PieceReader};
use super::stream::Stream;
use crate::api::{BlobOutcome, Event, Failure, FailureKind, Fault, Phase, Warning};
use crate::base::ranges;
use crate::drive::read::{Drive, empty_cache};
use crate::run::Job;

struct Check<'a> {
    job: &'a Job,
    spare: &'a Spare,
    /// The drives that it cannot rebuild whole.
    incomplete: HashSet<DriveKey>,
}

/// Fails each file that is damaged. It is an error if a drive must be folded again, as one of those
/// `at_hand` must if it has changed.
pub(crate) async fn check_spare(job: &Job, spare: &Spare, at_hand: &[Drive]) -> Result<(), Fault> {
    job.reporter.watch(&spare.tree);
    empty_cache(&spare.tree).await;
    let mut spare = Spare::open(spare.path())?;
    let mut check = Check { job, spare: &spare, incomplete: HashSet::new() };
    for failure in &spare.damage {
        check.fail(failure.clone());
    }
    let labels = check.read_pieces().await?;
    for drive in &spare.record.drives {
        check.check_drive(drive, &labels)?;
    }
    let mut incomplete = check.incomplete;
    for drive in at_hand {
        let (Ok((key, revision)), Ok(manifest)) = (drive.key(), drive.manifest_md5()) else {
            continue;
        };
        match spare.record.drive(key) {
            Some(folded)
                if folded.manifest == manifest
                    || revision.is_some_and(|it| folded.revision == Some(it)) => {}
            Some(_) => _ = incomplete.insert(key),
            None => job.reporter.warn(Warning::NotFolded { drive: drive.path().to_owned() }),
        }
    }
    for drive in spare.record.drives.iter_mut().filter(|it| incomplete.contains(&it.key)) {
        drive.documents = None;
    }
    job.reporter.update(|report| report.spare = Some(spare.report()));
    Ok(spare.require_whole()?)
}

impl Check<'_> {
    fn fail(&self, failure: Failure) {
        self.job.reporter.reject("the spare", BlobOutcome::Failed(failure));
    }

    /// The label of each piece that is whole or heals, in order.
    async fn read_pieces(&self) -> Result<Vec<(u64, Label)>, Fault> {
        let (reporter, folder) = (&self.job.reporter, self.spare.pieces());
        let numbers = folder.numbers_of(&(0..self.spare.record.length()));
        let bytes = Some(numbers.end * folder.piece_length);
        reporter.emit(Event::Phase { phase: Phase::Checking, bytes });
        let (mut reader, mut labels) = (PieceReader::default(), Vec::new());
        for number in numbers.clone() {
            let _progress = reporter.progress(folder.piece_length);
            let next = Some((&folder, number + 1)).filter(|_| number + 1 < numbers.end);
            match reader.read(reporter, (&folder, number), next).await? {
                _ if reporter.is_halted() => return Err(Fault::interrupted()),
                FoundPiece::Whole(piece) => labels.push((number, piece.label)),
                FoundPiece::Healed(piece) => {
                    self.fail(damaged(&folder.shown(number)));
                    labels.push((number, piece.label));
                }
                FoundPiece::Damaged(_, failure) => self.fail(failure),
                FoundPiece::Missing => {}
            }
        }
        Ok(labels)
    }

    fn check_drive(&mut self, drive: &FoldedDrive, labels: &[(u64, Label)]) -> Result<(), Fault> {
        for bundle in drive.documents.iter().map(|it| it.bundle).chain([drive.index]) {
            match self.spare.open_bundle(&bundle) {
                Ok(open) => open.healed.iter().for_each(|file| self.fail(damaged(file))),
                Err(Fault::Blob(failure)) => {
                    self.fail(failure);
                    self.incomplete.insert(drive.key);
                    return Ok(());
                }
                Err(fault) => return Err(fault),
            }
        }
        let (folder, stream) =
            (self.spare.pieces(), Stream::load(&self.job.reporter, self.spare, drive)?);
        for number in folder.numbers_of(&(0..drive.length)) {
            let label = labels.binary_search_by_key(&number, |(number, _)| *number).ok();
            let held = label.map_or(0, |index| labels[index].1.get(drive.key));
            if ranges::overlaps(&drive.pending, &(number..number + 1))
                || stream
                    .differences(&folder.range_of(number), [held, drive.generation])?
                    .is_empty()
            {
                continue;
            }
            let is_reported = label.is_none() && folder.has(number);
            if self.incomplete.insert(drive.key) && !is_reported {
                let (shown, name) = (folder.shown(number), Spare::name_of(drive));
                let message = format!("{} is missing, or lacks {name}", shown.display());
                self.fail(Failure::new(FailureKind::Missing, message));
            }
        }
        Ok(())
    }
}
