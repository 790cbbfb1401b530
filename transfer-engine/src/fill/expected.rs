//! Checks an item against the whole-file hashes that came with it.
//!
//! A copy feeds the hashes as its bytes go by. An item that is not copied from start to end, as in
//! a second run, is read for this purpose.

use std::sync::Arc;

use manifest_io::HashKind;
use parking_lot::Mutex;

use tokio_util::sync::CancellationToken;

use super::item::{ExpectedHash, Item};
use crate::api::{Failure, FailureKind, Fault};
use crate::base::disk::Cursor;
use crate::base::file_hasher::{AnyHasher, FileHasher, Halted};
use crate::base::threads::blocking;
use crate::run::pipeline::{KeepHashes, Piece, Sink, Turns};
use crate::run::{Job, Reporter};

/// The hashes of one file while it is read.
#[derive(Clone)]
pub(super) struct Check {
    hashers: Arc<Mutex<Vec<AnyHasher>>>,
    halt: CancellationToken,
    /// Whether the file comes in several parts, which must then keep their order.
    has_many_parts: bool,
}

impl Check {
    /// `None` if nothing is expected of the item.
    pub fn of(reporter: &Reporter, item: &Item) -> Option<Self> {
        let kinds = item.expected.iter().map(|it| it.kind);
        let has_many_parts = || item.shape.parts().nth(1).is_some();
        (!item.expected.is_empty()).then(|| Self::new(reporter, kinds, has_many_parts()))
    }

    pub fn new(
        reporter: &Reporter,
        kinds: impl Iterator<Item = HashKind>,
        has_many_parts: bool,
    ) -> Self {
        let hashers = Arc::new(Mutex::new(kinds.map(hasher).collect()));
        Self { hashers, halt: reporter.halt_signal(), has_many_parts }
    }

    /// A sink that feeds the hashes, and then hands the pieces to `inner`.
    pub fn before<S: Sink>(&self, inner: S) -> Checking<S> {
        Checking { check: self.clone(), inner }
    }

    /// The hashes of a file of this length, all of whose parts have been fed.
    pub async fn digests(self, length: u64) -> Result<Vec<Vec<u8>>, Halted> {
        blocking(move || {
            self.hashers.lock().iter_mut().map(|it| it.digest(length, &self.halt)).collect()
        })
        .await
    }

    /// Fails unless the item has every hash.
    pub async fn finish(self, item: &Item) -> Result<(), Fault> {
        for (found, ExpectedHash { kind, hash, place }) in
            self.digests(item.length).await?.iter().zip(&item.expected)
        {
            if found != hash {
                let (file, found, hash) =
                    (item.origin.shown(), hex::encode(found), hex::encode(hash));
                let message = format!("{file} has the {kind} {found}, but {place} says {hash}");
                return Err(Failure::new(FailureKind::Damaged, message).into());
            }
        }
        Ok(())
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

fn hasher(kind: HashKind) -> AnyHasher {
    match kind {
        HashKind::Md5 => Box::new(FileHasher::<md5::Md5>::default()),
        HashKind::Sha1 => Box::new(FileHasher::<sha1::Sha1>::default()),
        HashKind::Sha224 => Box::new(FileHasher::<sha2::Sha224>::default()),
        HashKind::Sha256 => Box::new(FileHasher::<sha2::Sha256>::default()),
        HashKind::Sha384 => Box::new(FileHasher::<sha2::Sha384>::default()),
        _ => Box::new(FileHasher::<sha2::Sha512>::default()),
    }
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
        for hasher in self.check.hashers.lock().iter_mut() {
            for piece in &pieces {
                hasher.add(piece.offset, &piece.data, &self.check.halt)?;
            }
        }
        self.inner.take(pieces, cursor)
    }
}
