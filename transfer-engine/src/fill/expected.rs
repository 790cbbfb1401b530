//! Checks an item against the whole-file hashes that came with it.
//!
//! A copy feeds the hashes as its bytes go by. An item that is not copied from start to end, as in
//! a second run, is read for this purpose.

use std::sync::Arc;

use manifest_io::{FileHash, HashKind};
use parking_lot::Mutex;

use tokio_util::sync::CancellationToken;

use super::item::{ExpectedHash, Item};
use crate::api::{Failure, FailureKind, Fault};
use crate::base::disk::Cursor;
use crate::base::file_hasher::{Halted, ListHasher};
use crate::base::threads::blocking;
use crate::run::pipeline::{KeepHashes, Piece, Sink, Turns};
use crate::run::{Job, Reporter};

/// The hashes of one file while it is read.
#[derive(Clone)]
pub(super) struct Check {
    hasher: Arc<Mutex<ListHasher>>,
    halt: CancellationToken,
    /// Whether the file comes in several parts, which must then keep their order.
    has_many_parts: bool,
}

impl Check {
    /// `None` if nothing is expected of the item.
    pub fn of(reporter: &Reporter, item: &Item) -> Option<Self> {
        let hashes = item.expected.iter().flat_map(|it| &it.any_of);
        let mut kinds = Vec::from_iter(hashes.map(|hash| hash.kind));
        kinds.sort();
        kinds.dedup();
        let has_many_parts = || item.shape.parts().nth(1).is_some();
        (!kinds.is_empty()).then(|| Self::new(reporter, &kinds, has_many_parts()))
    }

    pub fn new(reporter: &Reporter, kinds: &[HashKind], has_many_parts: bool) -> Self {
        let hasher = Arc::new(Mutex::new(ListHasher::new(kinds)));
        Self { hasher, halt: reporter.halt_signal(), has_many_parts }
    }

    /// A sink that feeds the hashes, and then hands the pieces to `inner`.
    pub fn before<S: Sink>(&self, inner: S) -> Checking<S> {
        Checking { check: self.clone(), inner }
    }

    /// The hashes of a file of this length, all of whose parts have been fed.
    pub async fn hashes(self, length: u64) -> Result<Vec<FileHash>, Halted> {
        let hasher = std::mem::take(&mut *self.hasher.lock());
        // Only a hole at its end is still to be hashed.
        if hasher.position() == length {
            return hasher.finish(length, &self.halt);
        }
        blocking(move || hasher.finish(length, &self.halt)).await
    }

    /// Fails unless the item has every hash.
    pub async fn finish(self, item: &Item) -> Result<(), Fault> {
        let found = self.hashes(item.length).await?;
        let is_met = |expected: &&ExpectedHash| expected.any_of.iter().any(|it| found.contains(it));
        // What is certain says more than a guess.
        let unmet = item.expected.iter().filter(|it| !is_met(it)).min_by_key(|it| it.is_guess);
        let Some(ExpectedHash { any_of, is_guess, place, .. }) = unmet else { return Ok(()) };
        let (file, hash) = (item.origin.shown(), &any_of[0]);
        let own = found.iter().find(|it| it.kind == hash.kind).ok_or_else(Fault::lost_work)?;
        let message = format!("{file} has the {} {own}, but {place} says {hash}", hash.kind);
        if !is_guess {
            return Err(Failure::new(FailureKind::Damaged, message).into());
        }
        let tried = Vec::from_iter(any_of.iter().map(|it| it.kind.to_string())).join(" or ");
        let message = format!(
            "{message}; the list does not name its function, so either the file differs, or that \
             is not {tried}"
        );
        Err(Failure::new(FailureKind::Doubtful, message).into())
    }
}

/// Reads the item only to check it.
pub(super) async fn read_and_check(job: &Job, priority: u64, item: &Item) -> Result<(), Fault> {
    let Some(check) = Check::of(&job.reporter, item) else { return Ok(()) };
    let turns = Turns::default();
    let read_part = async |part| {
        let (request, sink) = (item.shape.request(priority, part), check.before(KeepHashes));
        item.origin.read_in_turn(&job.workers, turns.take(), request, sink).await.map(drop)
    };
    Box::pin(job.workers.each_part(item.shape.parts(), read_part)).await?;
    check.finish(item).await
}

pub(super) struct Checking<S> {
    check: Check,
    inner: S,
}

impl<S: Sink> Sink for Checking<S> {
    type Output = S::Output;

    fn needs_turn(&self) -> bool {
        self.check.has_many_parts || self.inner.needs_turn()
    }

    fn take(self, pieces: Vec<Piece>, cursor: &mut Cursor) -> Result<S::Output, Fault> {
        for piece in &pieces {
            self.check.hasher.lock().add(piece.offset, &piece.data, &self.check.halt)?;
        }
        self.inner.take(pieces, cursor)
    }
}
