//! Checks an item against the whole-file hashes that came with it.
//!
//! A copy feeds the hashes as its bytes go by. An item that is not copied from start to end, as in
//! a second run, is read for this purpose.

use std::sync::{Arc, Mutex, PoisonError};

use manifest_io::HashKind;
use sha2::digest::DynDigest;
use tokio_util::sync::CancellationToken;

use super::item::{ExpectedHash, Item};
use crate::api::{Failure, FailureKind, Fault};
use crate::base::disk::Cursor;
use crate::base::threads::blocking;
use crate::run::pipeline::{KeepHashes, Piece, Sink, Turns};
use crate::run::{Job, Reporter};

/// The hashes of one file while it is read.
#[derive(Clone)]
pub(super) struct Check {
    state: Arc<Mutex<Hashers>>,
    /// Whether the file comes in several parts, which must then keep their order.
    has_many_parts: bool,
}

struct Hashers {
    all: Vec<(Box<dyn DynDigest + Send>, ExpectedHash)>,
    position: u64,
    halt: CancellationToken,
}

impl Check {
    /// `None` if nothing is expected of the item.
    pub fn of(reporter: &Reporter, item: &Item) -> Option<Self> {
        if item.expected.is_empty() {
            return None;
        }
        let all = item.expected.iter().map(|it| (hasher(it.kind), it.clone())).collect();
        let state =
            Arc::new(Mutex::new(Hashers { all, position: 0, halt: reporter.halt_signal() }));
        Some(Self { state, has_many_parts: item.shape.parts().nth(1).is_some() })
    }

    /// A sink that feeds the hashes, and then hands the pieces to `inner`.
    pub fn before<S: Sink>(&self, inner: S) -> Checking<S> {
        Checking { check: self.clone(), inner }
    }

    /// Fails unless the item, all of whose parts have been fed, has every hash.
    pub async fn finish(self, item: &Item) -> Result<(), Fault> {
        let (length, file) = (item.length, item.origin.shown());
        blocking(move || {
            let mut hashers = self.state.lock().unwrap_or_else(PoisonError::into_inner);
            hashers.add(length, &[])?;
            for (hasher, ExpectedHash { kind, hash, place }) in &mut hashers.all {
                let mut found = vec![0; hasher.output_size()];
                let _ = hasher.finalize_into_reset(&mut found);
                if found != *hash {
                    let (found, hash) = (hex::encode(found), hex::encode(hash));
                    let message = format!("{file} has the {kind} {found}, but {place} says {hash}");
                    return Err(Failure::new(FailureKind::Damaged, message).into());
                }
            }
            Ok(())
        })
        .await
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

fn hasher(kind: HashKind) -> Box<dyn DynDigest + Send> {
    match kind {
        HashKind::Md5 => Box::new(md5::Md5::default()),
        HashKind::Sha1 => Box::new(sha1::Sha1::default()),
        HashKind::Sha224 => Box::new(sha2::Sha224::default()),
        HashKind::Sha256 => Box::new(sha2::Sha256::default()),
        HashKind::Sha384 => Box::new(sha2::Sha384::default()),
        _ => Box::new(sha2::Sha512::default()),
    }
}

impl Hashers {
    /// What lies before `offset` and has not come is a hole.
    fn add(&mut self, offset: u64, data: &[u8]) -> Result<(), Fault> {
        static ZEROS: [u8; 1 << 16] = [0; 1 << 16];
        while self.position < offset {
            if self.halt.is_cancelled() {
                return Err(Fault::interrupted());
            }
            self.append(&ZEROS[..(offset - self.position).min(ZEROS.len() as u64) as usize]);
        }
        self.append(data);
        Ok(())
    }

    fn append(&mut self, data: &[u8]) {
        for (hasher, _) in &mut self.all {
            hasher.update(data);
        }
        self.position += data.len() as u64;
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
        let mut hashers = self.check.state.lock().unwrap_or_else(PoisonError::into_inner);
        for piece in &pieces {
            hashers.add(piece.offset, &piece.data)?;
        }
        drop(hashers);
        self.inner.take(pieces, cursor)
    }
}
