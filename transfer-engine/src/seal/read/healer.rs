//! Shares one decoder among a job's blobs.

use std::fs::File;
use std::io::{Seek, Write};
use std::sync::Arc;

use parking_lot::Mutex;

use manifest_core::{DrivePath, Extent};
use manifest_io::companions::{Document, DriveTag, Sha256};
use tokio::sync::Semaphore;

use crate::api::Fault;
use crate::base::allowance::Allowance;
use crate::base::hash::md5_each;
use crate::base::ranges;
use crate::base::threads::blocking;
use crate::drive::{PARITY_FOLDER, slashed};
use crate::run::pipeline::{PathMatcher, Piece, SLAB_LENGTH, Workers};
use crate::seal::parity::{Decoder, GroupFolder};

/// No drive has so many files that a document would be longer.
const MAX_DOCUMENT_LENGTH: u64 = 64 << 30;

pub(crate) struct Healer {
    decoder: Arc<Mutex<Decoder>>,
    /// Keeps the blobs that wait for the decoder off the threads for blocking work.
    turn: Semaphore,
    /// Healed bytes have a budget of their own, and do not pass the workers, since the
    /// buffers there may all be held by pieces that wait for these.
    memory: Allowance,
}

impl Healer {
    /// With a `tag`, it uses no parity that another drive's seal has made.
    pub fn new(workers: &Workers, files: &Arc<PathMatcher>, tag: Option<DriveTag>) -> Self {
        let decoder =
            Decoder::new(GroupFolder::new(files, PARITY_FOLDER, tag), workers.spins(&files.tree));

        Self {
            decoder: Arc::new(Mutex::new(decoder)),
            turn: Semaphore::new(1),
            memory: Allowance::new(workers.memory / 8),
        }
    }

    /// The pieces for those of a file's extents that can be had with their MD5, in order.
    pub async fn pieces(&self, file: &DrivePath, extents: &[Extent]) -> Result<Vec<Piece>, Fault> {
        let share = self.memory.take(extents.iter().map(|extent| extent.length).sum()).await;
        let _turn = self.turn.acquire().await;
        let (decoder, path, extents) = (self.decoder.clone(), slashed(file), extents.to_vec());
        blocking(move || {
            let mut decoder = decoder.lock();
            let mut pieces = Vec::new();
            for extent in &extents {
                if let Some(bytes) = decoder.read(&path, &extent.range())? {
                    let Extent { offset, length, hash, .. } = *extent;
                    pieces.push(Piece { offset, length, hash, data: share.hold(bytes.into()) });
                }
            }
            let found = md5_each(&Vec::from_iter(pieces.iter().map(|piece| &piece.data[..])));
            let mut found = found.into_iter();
            pieces.retain(|piece| found.next() == Some(piece.hash));
            Ok(pieces)
        })
        .await
    }

    /// The numbers of the groups that cover a part of a file.
    pub fn groups_of(&self, file: &DrivePath) -> Result<Vec<u32>, Fault> {
        self.decoder.lock().groups_of(&slashed(file))
    }

    /// See [`Decoder::has_sector`].
    pub fn has_sector(
        &self,
        file: &DrivePath,
        offset: u64,
        bytes: &[u8],
    ) -> Result<Option<bool>, Fault> {
        self.decoder.lock().has_sector(&slashed(file), offset, bytes)
    }

    /// A whole file of at most `limit` bytes, as yet unchecked.
    pub fn bytes(&self, path: &str, limit: u64) -> Result<Option<Vec<u8>>, Fault> {
        let mut decoder = self.decoder.lock();
        match decoder.length_of(path)? {
            Some(length) if length <= limit => decoder.read(path, &(0..length)),
            _ => Ok(None),
        }
    }

    /// A whole file in a temporary one, as yet unchecked.
    pub fn copy(&self, path: &str, limit: u64) -> Result<Option<File>, Fault> {
        let mut decoder = self.decoder.lock();
        let Some(length) = decoder.length_of(path)?.filter(|&length| length <= limit) else {
            return Ok(None);
        };
        let mut copy = tempfile::tempfile().map_err(Fault::temporary)?;
        for part in ranges::cut(0..length, SLAB_LENGTH) {
            let Some(bytes) = decoder.read(path, &part)? else { return Ok(None) };
            copy.write_all(&bytes).map_err(Fault::temporary)?;
        }
        copy.rewind().map_err(Fault::temporary)?;
        Ok(Some(copy))
    }

    /// A document as it was written, if the parity has it.
    pub fn document(&self, document: &Document) -> Result<Option<File>, Fault> {
        self.checked_copy(&document.path, document.length.min(MAX_DOCUMENT_LENGTH), document.sha256)
    }

    /// A whole file in a temporary one, if the parity has it with this hash.
    pub fn checked_copy(
        &self,
        path: &str,
        limit: u64,
        wanted: Sha256,
    ) -> Result<Option<File>, Fault> {
        let Some(mut copy) = self.copy(path, limit)? else { return Ok(None) };
        let hash = Sha256::of_stream(&copy).map_err(Fault::temporary)?;
        copy.rewind().map_err(Fault::temporary)?;
        Ok(if hash == wanted { Some(copy) } else { None })
    }
}
