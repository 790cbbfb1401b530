//! Stages blocks where their blob is likely to have them, so that they are written only once.
//!
//! Only the block list gives the order, and it comes last. But most clients cut a blob evenly and
//! count in their ids. Such blocks share one staged file, the draft, and a list that bears the guess
//! out commits it by rename. A wrong guess costs what no guess would: a copy.
//!
//! Only the process that began a draft writes to it, and it writes each place at most once. So a
//! block that is staged never changes, and nor does a draft that has become a blob.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use manifest_core::{BlobPath, BlockId};
use transfer_engine::base::disk::{Access, Dir};

use crate::names::random_name;

/// Abandoned uploads must not add up. A draft that is forgotten is still read, and copied.
const MAX_DRAFTS: usize = 1024;
/// How many blocks may be missing before one that is placed. Some file systems fill a gap with zeros.
const MAX_GAP: u64 = 128;

#[derive(Default)]
pub(crate) struct Drafts {
    by_blob: Mutex<HashMap<BlobPath, Draft>>,
}

struct Draft {
    name: String,
    /// The length of its first block, which is taken for that of all but the last.
    stride: u64,
    /// The numbers of the blocks that are written, or being written.
    taken: HashSet<u64>,
    /// Set once the file's name is durable.
    is_name_synced: Arc<AtomicBool>,
}

/// The sole right to write a stretch of a draft.
pub(crate) struct Place {
    pub name: String,
    pub file: File,
    pub start: u64,
    /// Shared by all places in the draft, so that the folder is synced only for the first.
    pub is_name_synced: Arc<AtomicBool>,
}

impl Drafts {
    /// A place in the blob's draft in `folder`, if the block seems to belong there.
    pub fn place(
        &self,
        folder: &Dir,
        path: &BlobPath,
        id: &BlockId,
        length: u64,
    ) -> io::Result<Option<Place>> {
        let Some(number) = number_in(id) else { return Ok(None) };
        let mut drafts = self.lock();
        // Its file goes when anybody drops the blob's staged blocks.
        if drafts.get(path).is_some_and(|draft| folder.symlink_metadata(&draft.name).is_err()) {
            drafts.remove(path);
        }
        let taken = drafts.get(path).map_or(0, |draft| draft.taken.len());
        if number > taken as u64 + MAX_GAP {
            return Ok(None);
        }
        if taken == 0
            && drafts.len() >= MAX_DRAFTS
            && let Some(any) = drafts.keys().next().cloned()
        {
            drafts.remove(&any);
        }
        let draft = drafts.entry(path.clone()).or_insert_with(|| Draft {
            name: random_name(),
            stride: length,
            taken: HashSet::new(),
            is_name_synced: Arc::default(),
        });
        if length > draft.stride || !draft.taken.insert(number) {
            return Ok(None);
        }
        let access = if taken == 0 { Access::Create } else { Access::Write };
        match folder.open(&draft.name, access) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            opened => Ok(Some(Place {
                name: draft.name.clone(),
                file: opened?,
                start: number * draft.stride,
                is_name_synced: draft.is_name_synced.clone(),
            })),
        }
    }

    /// Ends the blob's draft. Returns whether it is the file `name`, with exactly `blocks` blocks.
    /// If those are all staged, no write to it is under way, and none can follow.
    pub fn close(&self, path: &BlobPath, name: &str, blocks: usize) -> bool {
        let draft = self.lock().remove(path);
        draft.is_some_and(|draft| draft.name == name && draft.taken.len() == blocks)
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<BlobPath, Draft>> {
        self.by_blob.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A guess at how many blocks come before this one, from the ways in which clients count.
fn number_in(id: &BlockId) -> Option<u64> {
    let big_endian = |bytes: &[u8]| bytes.iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte));
    let bytes = id.to_bytes();
    let digits = bytes.iter().rev().take(5).take_while(|byte| byte.is_ascii_digit()).count();
    match bytes[..] {
        _ if id.proven_hash().is_some() => Some(big_endian(&bytes[4..8])),
        // rclone
        [0, 0, 0, 0, 0, 0, high, low, ..] => Some(big_endian(&[high, low])),
        // Microsoft's Import/Export tool
        [low, high, 0, 0] => Some(big_endian(&[high, low])),
        // AzCopy, and most programs that make their own ids
        _ => str::from_utf8(&bytes[bytes.len() - digits..]).ok()?.parse().ok(),
    }
}

#[cfg(test)]
mod tests {
    use manifest_core::Md5;

    use super::*;

    #[test]
    fn the_clients_ways_of_counting_are_known() {
        let number = |bytes: &[u8]| number_in(&BlockId::from_bytes(bytes).unwrap());
        assert_eq!(number_in(&BlockId::proving(300, Md5::of(b""))), Some(300));
        assert_eq!(number(b"\0\0\0\0\0\0\x01\x2crandom77"), Some(300));
        assert_eq!(number(&300u32.to_le_bytes()), Some(300));
        assert_eq!(number(b"00000sixteen byte uid000010000200300"), Some(300));
        assert_eq!(number(b"block-7"), Some(7));
        assert_eq!(number(b"no number"), None);
    }
}
