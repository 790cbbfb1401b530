//! Further disks that hold the same drive: the same key, revision, blobs and catalogue lines.
//!
//! One disk leads, and is filled like any drive (`leader`). Each file that is written to it goes to
//! the copies too, from the same buffers (`twins`). Once the leader is published, each copy's ledger
//! is made to list what the leader's does, and whatever it still lacks is taken from the leader
//! (`mirror`). It is then published, tidied and sealed by itself.
//!
//! Each copy has a branch of the job, so one that fails stops alone.

mod leader;
mod mirror;
mod twins;

pub(crate) use leader::with_any_leader;
pub(super) use mirror::mirror;
pub(super) use twins::{Copies, DriveCopy, Twins};
