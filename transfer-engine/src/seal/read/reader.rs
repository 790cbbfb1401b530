//! Reads one blob's bytes, checks them against the manifest, heals them, and proves them.

use std::cell::{Cell, RefCell};
use std::ops::Range;

use manifest_core::{Blob, Content, Extent};
use manifest_io::companions::Sha256;

use super::healer::Healer;
use super::trust::mismatch;
use crate::api::{Failure, FailureKind, Fault};
use crate::base::file_hasher::{FileHasher, Halted};
use crate::base::threads::blocking;
use crate::drive::read::ManifestEntry;
use crate::run::pipeline::{KeepPieces, Piece, Request, Turns};
use crate::run::{DeadRanges, Job, Origin, Shape, mismatched};

/// Up to this many bytes are hashed sooner than another thread could be asked to.
const SHORT: u64 = 64 << 10;

pub(crate) struct BlobReader<'a> {
    job: &'a Job,
    priority: u64,
    blob: &'a Blob,
    pub origin: Origin,
    healer: Option<&'a Healer>,
    /// Set at the first damage that cannot be healed, after which no more is tried.
    is_lost: Cell<bool>,
    signed_sum: Option<Box<SignedSum>>,
    damage: RefCell<Option<Box<FoundDamage>>>,
}

pub(crate) enum Reading {
    Whole(Vec<Piece>),
    /// These extents do not have their MD5.
    Damaged(Vec<Extent>),
}

/// The SHA-256 of the very bytes that are handed out, which must therefore be read in order.
struct SignedSum {
    signed: Sha256,
    hasher: Cell<FileHasher>,
    turns: Turns,
}

/// What was wrong at the origin.
#[derive(Default)]
struct FoundDamage {
    ranges: Vec<Range<u64>>,
    /// The rest is only of what was healed.
    mismatched: Vec<Extent>,
    dead: DeadRanges,
    other: Option<Failure>,
}

impl<'a> BlobReader<'a> {
    pub fn new(job: &'a Job, entry: &'a ManifestEntry, origin: Origin) -> Self {
        let ManifestEntry { priority, blob, .. } = entry;
        let (is_lost, damage) = (Cell::new(false), RefCell::default());
        Self {
            job,
            priority: *priority,
            blob,
            origin,
            healer: None,
            is_lost,
            signed_sum: None,
            damage,
        }
    }

    pub(super) fn healed_by(self, healer: Option<&'a Healer>) -> Self {
        Self { healer, ..self }
    }

    pub(super) fn held_to(self, signed: Option<Sha256>) -> Self {
        let signed_sum = |signed| {
            Box::new(SignedSum { signed, hasher: Cell::default(), turns: Turns::default() })
        };
        Self { signed_sum: signed.map(signed_sum), ..self }
    }

    /// A reader of another copy of the blob, held to the same signature.
    pub fn at(&self, origin: Origin) -> Self {
        let (is_lost, damage) = (Cell::new(false), RefCell::default());
        Self { origin, healer: None, is_lost, signed_sum: None, damage, ..*self }
            .held_to(self.signed())
    }

    /// The SHA-256 that the blob must have, if the job trusts only signed drives.
    pub fn signed(&self) -> Option<Sha256> {
        Some(self.signed_sum.as_ref()?.signed)
    }

    /// Reads the extents that overlap `range`. Calls must start in the order of their ranges.
    pub async fn read(&self, extents: &[Extent], range: &Range<u64>) -> Result<Reading, Fault> {
        let mut turn = self.signed_sum.as_ref().map(|signed_sum| signed_sum.turns.take());
        let request = Request::of_extents(self.priority, extents);
        let read = self.origin.read(&self.job.workers, request, KeepPieces).await;
        if let Some(turn) = &mut turn {
            // It comes before any healing, or later ranges could take all the memory for that.
            turn.wait().await;
        }
        let pieces = match read {
            Ok(pieces) => {
                let damaged =
                    mismatched(extents, &Vec::from_iter(pieces.iter().map(Piece::extent)));
                if damaged.is_empty() {
                    pieces
                } else {
                    match Box::pin(self.replace_damaged(pieces, &damaged)).await? {
                        Some(pieces) => pieces,
                        None => return Ok(Reading::Damaged(damaged)),
                    }
                }
            }
            Err(fault) => Box::pin(self.replace_unread(extents, fault)).await?,
        };
        if let Some(signed_sum) = &self.signed_sum {
            Box::pin(self.add_to_sum(signed_sum, &pieces, range)).await?;
        }
        Ok(Reading::Whole(pieces))
    }

    async fn replace_damaged(
        &self,
        mut pieces: Vec<Piece>,
        damaged: &[Extent],
    ) -> Result<Option<Vec<Piece>>, Fault> {
        self.note(|damage| damage.ranges.extend(damaged.iter().map(Extent::range)));
        pieces.retain(|piece| damaged.binary_search_by_key(&piece.offset, |it| it.offset).is_err());
        let Some(healed) = self.heal(damaged).await? else { return Ok(None) };
        self.note(|damage| damage.mismatched.extend_from_slice(damaged));
        pieces.extend(healed);
        pieces.sort_by_key(|piece| piece.offset);
        Ok(Some(pieces))
    }

    async fn replace_unread(&self, extents: &[Extent], fault: Fault) -> Result<Vec<Piece>, Fault> {
        if self.healer.is_none() {
            return Err(fault);
        }
        let failure = match self.job.reporter.escalate(fault) {
            Fault::Blob(failure) if self.is_damage(&failure) => failure,
            fault => return Err(fault),
        };
        let Some(healed) = self.heal(extents).await? else { return Err(failure.into()) };
        self.note(|damage| {
            if failure.unreadable.is_empty() {
                let from = failure.offset.unwrap_or(0);
                damage.ranges.extend(extents.iter().map(Extent::range).filter(|it| it.end > from));
                damage.other.get_or_insert(failure);
            } else {
                damage.ranges.extend_from_slice(&failure.unreadable);
                let _ = damage.dead.note::<()>(Err(failure.into()));
            }
        });
        Ok(healed)
    }

    /// A file that has grown was added to on purpose, and one that is denied may be whole.
    fn is_damage(&self, failure: &Failure) -> bool {
        match failure.kind {
            FailureKind::Missing | FailureKind::Io => true,
            FailureKind::WrongLength => failure.offset < Some(self.blob.length),
            _ => false,
        }
    }

    /// All of the extents, or nothing.
    async fn heal(&self, extents: &[Extent]) -> Result<Option<Vec<Piece>>, Fault> {
        let (Some(healer), false) = (self.healer, self.is_lost.get()) else { return Ok(None) };
        let pieces = healer.pieces(&self.blob.file, extents).await?;
        // A blob without hashes has no extents to heal, and no parity.
        if pieces.len() == extents.len() && (self.blob.length == 0 || self.has_hashes()) {
            return Ok(Some(pieces));
        }
        self.is_lost.set(true);
        Ok(None)
    }

    fn has_hashes(&self) -> bool {
        self.blob.content != Content::Unlisted
    }

    fn note(&self, change: impl FnOnce(&mut FoundDamage)) {
        change(self.damage.borrow_mut().get_or_insert_default());
    }

    async fn add_to_sum(
        &self,
        signed_sum: &SignedSum,
        pieces: &[Piece],
        range: &Range<u64>,
    ) -> Result<(), Halted> {
        let parts = Vec::from_iter(pieces.iter().map(|piece| piece.within(range)));
        let (mut hasher, halt) = (signed_sum.hasher.take(), self.job.reporter.halt_signal());
        let is_short = range.end.saturating_sub(hasher.position()) <= SHORT;
        let add = move || {
            parts.iter().try_for_each(|(offset, data)| hasher.add(*offset, data, &halt))?;
            Ok(hasher)
        };
        signed_sum.hasher.set(if is_short { add() } else { blocking(add).await }?);
        Ok(())
    }

    /// Starts a pass over the blob, of which [`BlobReader::prove`] is the end.
    pub fn rewind(&self) {
        if let Some(signed_sum) = &self.signed_sum {
            signed_sum.hasher.take();
        }
    }

    /// Fails unless what this pass has read is what was signed, if anything was.
    pub async fn prove(&self) -> Result<(), Fault> {
        let Some(signed_sum) = &self.signed_sum else { return Ok(()) };
        let (hasher, length, halt) =
            (signed_sum.hasher.take(), self.blob.length, self.job.reporter.halt_signal());
        let is_short = length.saturating_sub(hasher.position()) <= SHORT;
        let finish = move || hasher.finish(length, &halt);
        let found = if is_short { finish() } else { Box::pin(blocking(finish)).await }?;
        if found == signed_sum.signed { Ok(()) } else { Err(mismatch(&self.origin.shown()).into()) }
    }

    /// Like [`Origin::damaged`], for all of the blob's extents, less those that can be healed.
    pub async fn check_all(
        &self,
        extents: &[Extent],
        checked: impl Fn(u64),
    ) -> Result<Vec<Extent>, Fault> {
        if self.healer.is_some() || self.signed_sum.is_some() {
            return Box::pin(self.read_all(extents, checked)).await;
        }
        let damaged =
            self.origin.damaged(&self.job.workers, self.priority, extents, checked).await?;
        if !damaged.is_empty() {
            self.note(|damage| damage.ranges.extend(damaged.iter().map(Extent::range)));
        }
        Ok(damaged)
    }

    /// Fails unless the blob is whole, or can be healed. Returns whether it had any hash to go by.
    pub async fn require_whole(&self, checked: impl Fn(u64)) -> Result<bool, Fault> {
        let is_unhashed = !self.has_hashes() && self.blob.length > 0;
        let damaged = if is_unhashed && self.signed_sum.is_some() {
            let shape = Shape::even_blocks(self.blob.length, true)?;
            let hashed =
                Box::pin(shape.hash(&self.job.workers, self.priority, &self.origin)).await?;
            self.check_all(hashed.extents(), checked).await?
        } else {
            self.check_all(self.blob.content.extents(), checked).await?
        };
        self.origin.require_intact(&damaged)?;
        Ok(!is_unhashed || self.signed_sum.is_some())
    }

    async fn read_all(
        &self,
        extents: &[Extent],
        checked: impl Fn(u64),
    ) -> Result<Vec<Extent>, Fault> {
        self.rewind();
        let check = async |group: &[Extent]| {
            let range = 0..group.last().map_or(0, |last| last.range().end);
            Ok(match self.read(group, &range).await? {
                Reading::Whole(_) => Vec::new(),
                Reading::Damaged(found) => found,
            })
        };
        let damaged = self.origin.damaged_by(&self.job.workers, extents, check, checked).await?;
        if damaged.is_empty() {
            self.prove().await?;
        }
        Ok(damaged)
    }

    /// What the blob would have failed with, had it not been healed.
    pub fn healed(&self) -> Option<Failure> {
        let mut damage = self.damage.borrow_mut();
        let FoundDamage { mismatched, dead, other, .. } = damage.as_deref_mut()?;
        mismatched.sort_by_key(|extent| extent.offset);
        mismatched.dedup();
        let found = dead
            .require_none(self.origin.file())
            .and_then(|()| self.origin.require_intact(mismatched));
        other.clone().or(found.err())
    }

    /// Where damage was found, healed or not.
    pub fn damaged_ranges(&self) -> Vec<Range<u64>> {
        self.damage.borrow().as_ref().map_or(Vec::new(), |damage| damage.ranges.clone())
    }
}
