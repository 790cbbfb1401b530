//! Keeps two writers of one blob from committing each other's blocks.
//!
//! Staged blocks belong to the blob's name, so two manifests that both count `AAAAAA==`,
//! `AQAAAA==` would overwrite each other's. Before it stages such ids, a writer stages a one-byte
//! flag named after its fingerprint, and then looks. Of two writers at least one sees the other's
//! flag, and that one uses stand-in ids of its own.

use manifest_core::{BlockId, Md5};
use transfer_engine::backend::BlockInfo;

/// Shorter ids leave no room to tell writers apart.
pub(super) const MIN_ID_LENGTH: usize = 4;
pub(super) const MAX_ID_LENGTH: usize = 64;
/// The flag takes an index that no block has.
const FLAG_INDEX: u32 = u32::MAX;
/// Set in the first four bytes of our ids, and in no small counter.
const MARK: u32 = 1 << 31;

/// The id, of `length` bytes, that stands in for that of the block at `index`.
pub(super) fn stand_in(fingerprint: Md5, index: u32, length: usize) -> Option<BlockId> {
    let (&head, rest) = fingerprint.as_bytes().split_first_chunk::<4>()?;
    let head = (u32::from_le_bytes(head).wrapping_add(index) | MARK).to_le_bytes();
    let bytes: Vec<_> = head.iter().chain(rest.iter().cycle()).take(length).copied().collect();
    BlockId::from_bytes(&bytes).ok().filter(|_| length >= MIN_ID_LENGTH)
}

pub(super) fn flag(fingerprint: Md5, length: usize) -> Option<BlockId> {
    stand_in(fingerprint, FLAG_INDEX, length)
}

/// Whether a staged block looks like some writer's flag.
pub(super) fn is_flag(block: &BlockInfo) -> bool {
    let bytes = block.id.to_bytes();
    block.length == 1
        && bytes.first_chunk().is_some_and(|head| u32::from_le_bytes(*head) & MARK != 0)
}
