//! Brings the pieces of a spare to the last generation of one drive.
//!
//! As far as it can, it takes the blocks from the seal's read, as they pass. A piece that does not
//! get all of its blocks that way is left as it is, and done afterwards by reads of its own.
//!
//! A piece is begun anew if it is lost, or if it holds a block that the drive no longer has. The other
//! drives must then be folded into it again.

use std::cell::RefCell;
use std::ops::Range;
use std::time::{Duration, Instant};

use manifest_io::companions::DriveKey;
use manifest_io::companions::spare::{Block, Generation, name_of};

use super::blocks::DriveBlocks;
use super::pieces::{FoundPiece, PieceFolder, PieceReader, PieceWriter, SparePiece};
use super::stream::Stream;
use super::writer::SpareWriter;
use crate::api::{Fault, JobError};
use crate::base::ranges;
use crate::drive::read::Drive;
use crate::run::Job;
use crate::run::pipeline::Piece;
use crate::seal::read::{IfChanged, OpenDrive};

/// After a kill, at most so much work is looked through again.
const SAVE_EVERY: Duration = Duration::from_secs(60);

pub(super) struct Fold<'a> {
    job: &'a Job,
    spare: &'a RefCell<SpareWriter>,
    pub drive: Drive,
    pub key: DriveKey,
    generations: Range<Generation>,
    pub stream: Stream,
    /// The pieces that are still to be looked at.
    due: Vec<Range<u64>>,
    folder: PieceFolder,
    reader: PieceReader,
    writer: PieceWriter,
    /// The piece that the seal's blocks go into, and the blocks that it still needs, the next last.
    current: Option<(SparePiece, Vec<Block>)>,
    /// The seal has read past the pieces before this one.
    first_open: u64,
    /// Pieces that are up to date, and will durably be so after the next sync.
    done: Vec<u64>,
    /// Set when the record has lost a claim that it still makes on the disk.
    has_lost_claims: bool,
    saved_at: Instant,
}

impl<'a> Fold<'a> {
    /// The spare's record must have the drive, with this stream. Unless `checks_all`, only the pending
    /// pieces are looked at.
    pub fn new(
        job: &'a Job,
        spare: &'a RefCell<SpareWriter>,
        (drive, key): (Drive, DriveKey),
        stream: Stream,
        checks_all: bool,
    ) -> Result<Self, Fault> {
        let found = spare.borrow();
        let (folder, folded) =
            (found.spare.pieces(), found.spare.record.drive(key).ok_or_else(Fault::lost_work)?);
        let all = checks_all.then(|| folder.numbers_of(&(0..folded.length)));
        Ok(Self {
            job,
            spare,
            drive,
            key,
            generations: folded.first_generation..folded.generation + 1,
            stream,
            due: ranges::joined(folded.pending.iter().cloned().chain(all)),
            reader: PieceReader::default(),
            writer: PieceWriter::new(job, folder.clone()),
            folder,
            current: None,
            first_open: 0,
            done: Vec::new(),
            has_lost_claims: false,
            saved_at: Instant::now(),
        })
    }

    fn generation(&self) -> Generation {
        self.generations.end - 1
    }

    /// Has the spare's disk start together with the drive's.
    pub fn begin_read(&mut self) {
        if let Some(first) = self.due.first() {
            self.reader = PieceReader::starting_at(&self.folder, first.start);
        }
    }

    /// Takes checked bytes of the file at `path`.
    pub async fn take(&mut self, path: &str, pieces: &[Piece]) -> Result<(), Fault> {
        let name = name_of(path);
        for Piece { offset, hash, data, .. } in pieces {
            let is_it = |it: &&Block| (it.name, it.offset, it.hash) == (name, *offset, *hash);
            let expected =
                self.current.as_ref().and_then(|(_, needed)| needed.last()).filter(is_it);
            let block = match expected {
                Some(block) => Some(*block),
                None => self.stream.find(name, *offset, *hash)?,
            };
            let Some(block) = block else { continue };
            for number in self.folder.numbers_of(&block.range()) {
                if number >= self.first_open && ranges::overlaps(&self.due, &(number..number + 1)) {
                    self.first_open = number + 1;
                    self.current = self.open(number).await?;
                }
                let Some((piece, needed)) = &mut self.current else { continue };
                if piece.number == number && needed.pop_if(|it| *it == block).is_some() {
                    piece.toggle(block.position, data);
                }
                if let Some((piece, _)) = self.current.take_if(|(_, needed)| needed.is_empty()) {
                    self.put(piece).await?;
                }
            }
        }
        Ok(())
    }

    /// Lets go of the memory of a read that has ended.
    pub fn end_read(&mut self) {
        (self.current, self.reader) = Default::default();
    }

    /// The length of the pieces that are left.
    pub fn unread(&self) -> u64 {
        ranges::total(&self.due) * self.folder.piece_length
    }

    /// Looks again at the pieces that another drive's fold has begun anew.
    pub fn take_up_pending(&mut self) {
        let spare = self.spare.borrow();
        let pending =
            spare.spare.record.drive(self.key).into_iter().flat_map(|it| it.pending.clone());
        self.due = ranges::joined(self.due.iter().cloned().chain(pending));
    }

    /// Does the pieces that are left, and makes all durable.
    pub async fn catch_up(&mut self) -> Result<(), Fault> {
        let mut blocks = None;
        while let Some(number) = self.due.first().map(|run| run.start) {
            if self.job.reporter.is_halted() {
                return Err(Fault::interrupted());
            }
            let _progress = self.job.reporter.progress(self.folder.piece_length);
            let Some((piece, needed)) = self.open(number).await? else { continue };
            if blocks.is_none() {
                let open =
                    OpenDrive::without_warning(self.job, self.drive.clone(), IfChanged::Stop)?;
                blocks = Some(DriveBlocks::of(self.job, open)?);
            }
            if let Some(blocks) = &blocks {
                let piece = self.filled(blocks, piece, needed).await?;
                self.put(piece).await?;
            }
        }
        self.flush().await
    }

    async fn filled(
        &mut self,
        blocks: &DriveBlocks,
        mut piece: SparePiece,
        mut needed: Vec<Block>,
    ) -> Result<SparePiece, Fault> {
        loop {
            let cell = RefCell::new(piece);
            needed.reverse();
            let missing = blocks.toggle(self.job, &cell, needed).await?;
            piece = cell.into_inner();
            if let Some(block) = missing.iter().find(|block| block.removed == 0) {
                let file = blocks.file_of(block)?.map_or("a file".to_owned(), |it| it.to_string());
                let (drive, why) = (self.drive.path().to_owned(), format!("{file} is damaged"));
                return Err(JobError::CannotFold { drive, why }.into());
            }
            if missing.is_empty() {
                return Ok(piece);
            }
            piece = self.begin_anew(piece.number);
            needed = self.needed_by(&piece)?;
        }
    }

    /// A piece, and the blocks that it needs. `None` if it is up to date.
    async fn open(&mut self, number: u64) -> Result<Option<(SparePiece, Vec<Block>)>, Fault> {
        let next = ranges::within(&self.due, &(number + 1..u64::MAX))
            .next()
            .map(|run| (&self.folder, run.start));
        let found = self.reader.read(&self.job.reporter, (&self.folder, number), next).await?;
        let is_known = |piece: &SparePiece| {
            let generation = piece.label.get(self.key);
            generation == 0 || self.generations.contains(&generation)
        };
        let (piece, is_whole) = match found {
            FoundPiece::Whole(piece) if is_known(&piece) => (piece, true),
            FoundPiece::Healed(piece) if is_known(&piece) => (piece, false),
            _ => (self.begin_anew(number), false),
        };
        let needed = self.needed_by(&piece)?;
        if !needed.is_empty() {
            return Ok(Some((piece, needed)));
        }
        if is_whole {
            self.tick_off(number);
            self.done.push(number);
        } else {
            self.put(piece).await?;
        }
        Ok(None)
    }

    fn needed_by(&self, piece: &SparePiece) -> Result<Vec<Block>, Fault> {
        let generations = [piece.label.get(self.key), self.generation()];
        let mut blocks = self.stream.differences(&piece.range, generations)?;
        blocks.reverse();
        Ok(blocks)
    }

    fn begin_anew(&mut self, number: u64) -> SparePiece {
        let piece = self.folder.empty(number);
        for drive in &mut self.spare.borrow_mut().spare.record.drives {
            let own = number..number + 1;
            if drive.length > piece.range.start && !ranges::overlaps(&drive.pending, &own) {
                drive.pending = ranges::joined(drive.pending.iter().cloned().chain([own]));
                self.has_lost_claims = true;
            }
        }
        piece
    }

    fn tick_off(&mut self, number: u64) {
        self.due = ranges::without(&self.due, std::slice::from_ref(&(number..number + 1)));
    }

    async fn put(&mut self, mut piece: SparePiece) -> Result<(), Fault> {
        self.tick_off(piece.number);
        piece.label.set(self.key, self.generation());
        if self.writer.stage(piece).await? { self.commit().await } else { Ok(()) }
    }

    async fn commit(&mut self) -> Result<(), Fault> {
        if std::mem::take(&mut self.has_lost_claims) || self.saved_at.elapsed() > SAVE_EVERY {
            self.spare.borrow_mut().save()?;
            self.saved_at = Instant::now();
        }
        // A read would fight with the sync for the head.
        self.reader.settle().await;
        let committed = self.writer.commit().await?;
        let durable = std::mem::replace(&mut self.done, committed);
        let durable = ranges::joined(durable.into_iter().map(|number| number..number + 1));
        let mut spare = self.spare.borrow_mut();
        spare.update(self.key, |drive| drive.pending = ranges::without(&drive.pending, &durable));
        Ok(())
    }

    /// Durably puts in place all that is staged.
    pub async fn flush(&mut self) -> Result<(), Fault> {
        self.commit().await?;
        self.folder.unused.lock().clear();
        if self.done.is_empty() { Ok(()) } else { self.commit().await }
    }

    pub async fn abandon(&mut self) {
        self.writer.abandon().await;
    }
}
