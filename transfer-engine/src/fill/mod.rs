//! Puts blobs onto a set of drives. `prepare` and `export` differ only in where the blobs come from.
//!
//! Each drive has a ledger of its entries, which is first brought into line with its manifest
//! (`reconcile`). For each item, a pure function decides what to do (`plan`), and an `attempt`
//! carries that out. At the end, each ledger becomes the drive's next manifest (`publish`), and only
//! then do the files of replaced entries leave their places (`tidy`).
//!
//! The drives belong to a shipment (`shipping`). If that is a series, an item is first compared with
//! its earlier versions on all drives, mounted or not (`succession`).
//!
//! So a new manifest is always the old one, plus what this run was asked for, less what that
//! replaces or the user removes. What an interrupted run copied waits in the ledger until a run asks for it again.

mod attempt;
mod catalogue;
mod content_md5;
mod copies;
mod copy;
mod copy_seals;
mod deletions;
mod disk;
mod drive_set;
mod drives;
mod earlier;
mod entry;
mod expected;
mod facts;
mod filler;
mod finish;
mod folders;
mod format_1;
mod inherit;
mod item;
mod ledger;
mod left;
mod namesakes;
mod next_manifest;
mod nodes;
mod old_version;
mod placement;
mod plan;
mod publish;
mod purge;
mod reconcile;
mod record;
mod removal;
mod room;
mod sealing;
mod shipping;
mod side_files;
mod succession;
mod target;
mod tidy;

pub(crate) use copies::with_any_leader;
pub(crate) use disk::LengthLimit;
pub use drive_set::DriveSet;
pub(crate) use drive_set::Mode;
pub(crate) use drives::Drives;
pub(crate) use earlier::Earlier;
pub(crate) use filler::Filler;
pub(crate) use finish::Ending;
pub(crate) use item::{ExpectedHash, Group, Item, key_of, place_key};
pub(crate) use namesakes::NamedSource;
pub use removal::Disposal;
pub(crate) use removal::Removal;
