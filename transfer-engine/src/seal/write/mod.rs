//! Seals drives. `seal` does only that, and the other jobs that change a drive end with it.
//!
//! The files that a manifest names go into a temporary table, in reading order (`files`). The parity
//! of an earlier or an interrupted seal is kept where it is still right (`keep`). Each file is read
//! once and checked (`holes`, `read`), then hashed and added to any new parity (`stage`, `digest`).
//! The documents come last, with a group of their own (`documents`), and among them are the files of
//! a bag and of ASC MHL histories (`handover`). All is written to a staging
//! folder and read back, and takes the old seal's place only when nothing is damaged (`publish`).
//!
//! The cost of a later seal follows the change. It knows which files were read back (`versions`),
//! and what leaves the manifest has been subtracted from the parity by then (`release`). Files that
//! are listed in place get their sums and parity from the read that lists them (`head_start`).

mod checkpoint;
mod digest;
mod documents;
mod files;
mod handover;
mod head_start;
mod histories;
mod holes;
mod keep;
mod list_hashes;
mod options;
mod packed_manifest;
mod publish;
mod read;
mod release;
mod sealer;
mod sealing;
mod sizes;
mod stage;
mod subject;
mod tap;
mod versions;
mod workload;

pub(crate) use files::is_zero_block;
pub(crate) use head_start::{HeadStart, HeadStartQueue, InPlaceTotal};
pub(crate) use options::Occasion;
pub use options::SealOptions;
pub(crate) use release::{discard_stale_documents, release_unlisted};
pub(crate) use sealer::{carry_out_all, plan_all, read_back, seal_afterwards, stop_unsealed};
pub(crate) use sealing::Sealing;
pub(crate) use tap::Tap;
pub(crate) use workload::room_for_data;
