//! The drives at hand, and taking them out of a piece.

use std::cell::{Cell, RefCell};
use std::ops::Range;

use futures::lock::Mutex;
use manifest_io::companions::DriveKey;

use super::progress::Progress;
use crate::api::{Fault, JobError, Warning};
use crate::drive::read::Drive;
use crate::run::Job;
use crate::seal::read::{IfChanged, OpenDrive};
use crate::spare::{DriveBlocks, FoundPiece, PieceReader, Spare, SparePiece, Stream};

pub(super) struct Survivors<'a> {
    job: &'a Job,
    spare: &'a Spare,
    all: Vec<Survivor>,
    reader: Mutex<PieceReader>,
}

struct Survivor {
    key: DriveKey,
    stream: Stream,
    /// A later one is asked for what the earlier ones lack.
    copies: Vec<DriveBlocks>,
    is_incomplete: Cell<bool>,
}

impl<'a> Survivors<'a> {
    pub fn open(job: &'a Job, spare: &'a Spare, drives: &[Drive]) -> Result<Self, JobError> {
        let mut all: Vec<Survivor> = Vec::new();
        for drive in drives {
            let open = OpenDrive::without_warning(job, drive.clone(), IfChanged::Restore)?;
            let (key, _) = open.drive.key()?;
            let Some(folded) = spare.record.drive(key) else {
                let (spare, drive) = (spare.path().to_owned(), drive.path().display().to_string());
                return Err(JobError::NotInSpare { spare, drive });
            };
            let blocks = DriveBlocks::of(job, open)?;
            match all.iter_mut().find(|other| other.key == key) {
                Some(other) => other.copies.push(blocks),
                None => {
                    let stream = Stream::load(&job.reporter, spare, folded)?;
                    all.push(Survivor {
                        key,
                        stream,
                        copies: vec![blocks],
                        is_incomplete: Cell::new(false),
                    });
                }
            }
        }
        Ok(Self { job, spare, all, reader: Mutex::default() })
    }

    pub fn keys(&self) -> impl Iterator<Item = DriveKey> {
        self.all.iter().map(|survivor| survivor.key)
    }

    pub fn has(&self, key: DriveKey) -> bool {
        self.keys().any(|own| own == key)
    }

    /// Reads a piece, and takes the survivors out of its part of `wanted`. `next` is read meanwhile.
    /// Also returns why what is left may not be the `lost` drive's stream, if there is a cause.
    pub async fn take_out(
        &self,
        progress: &Progress,
        (number, next): (u64, Option<u64>),
        wanted: &Range<u64>,
        lost: Option<DriveKey>,
    ) -> Result<(SparePiece, Option<String>), Fault> {
        if self.job.reporter.is_halted() {
            return Err(Fault::interrupted());
        }
        let (folder, next) =
            (progress.folder_with(number), next.map(|it| (progress.folder_with(it), it)));
        let next = next.as_ref().map(|(folder, number)| (folder, *number));
        let found =
            self.reader.lock().await.read(&self.job.reporter, (&folder, number), next).await?;
        let (piece, mut doubt) = match found {
            FoundPiece::Whole(piece) | FoundPiece::Healed(piece) => (Some(piece), None),
            FoundPiece::Damaged(piece, failure) => (piece, Some(failure.to_string())),
            FoundPiece::Missing => {
                (None, Some(format!("{} is missing", folder.shown(number).display())))
            }
        };
        let piece = piece.unwrap_or_else(|| folder.empty(number));
        let range = piece.range.start.max(wanted.start)..piece.range.end.min(wanted.end);
        let piece = RefCell::new(piece);
        let take_out = self.all.iter().map(|survivor| survivor.take_out(self.job, &piece, &range));
        for cause in futures::future::try_join_all(take_out).await? {
            doubt = doubt.or(cause);
        }
        let piece = piece.into_inner();
        let others = piece.label.drives().filter(|&key| Some(key) != lost);
        let absent = others
            .filter_map(|key| self.spare.record.drive(key))
            .find(|it| it.length > range.start);
        Ok((
            piece,
            doubt.or(absent.map(|drive| format!("{} is missing too", Spare::name_of(drive)))),
        ))
    }

    pub fn report_healing(&self) {
        let copies = self.all.iter().flat_map(|survivor| &survivor.copies);
        for copy in copies.filter(|copy| copy.healed.take() > 0) {
            self.job
                .reporter
                .warn(Warning::SurvivorHealed { drive: copy.open.drive.path().to_owned() });
        }
    }
}

impl Survivor {
    /// Returns what is wrong, if it could not give all its blocks.
    async fn take_out(
        &self,
        job: &Job,
        piece: &RefCell<SparePiece>,
        range: &Range<u64>,
    ) -> Result<Option<String>, Fault> {
        let generation = piece.borrow().label.get(self.key);
        let mut blocks = self.stream.differences(range, [generation, 0])?;
        for copy in &self.copies {
            blocks = copy.toggle(job, piece, blocks).await?;
        }
        piece.borrow_mut().label.set(self.key, 0);
        let (Some(block), Some(copy)) = (blocks.first(), self.copies.first()) else {
            return Ok(None);
        };
        let drive = copy.open.drive.path();
        if !self.is_incomplete.replace(true) {
            job.reporter.warn(Warning::SurvivorIncomplete { drive: drive.to_owned() });
        }
        Ok(Some(match copy.file_of(block)? {
            Some(file) => {
                format!("{file} on {} has more damage than its seal heals", drive.display())
            }
            None => format!("a file has left {} since that was folded", drive.display()),
        }))
    }
}
