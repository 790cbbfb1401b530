//! Takes a manifest's blobs into a store. `import` and `repair import` share it.

mod chunks;
mod claims;
mod containers;
mod folders;
mod hard_links;
mod identical;
mod importer;
mod links;
mod namesakes;
mod naming;
mod nodes;
mod ownership;
mod prune;
mod steps;
mod transfer;

pub(crate) use claims::Claims;
pub(crate) use hard_links::HardLinks;
pub(crate) use importer::{
    BlobSource, DriveInShipment, IfIdentical, ImportDetails, Importer, LoggedAttempt,
};
pub(crate) use prune::{IfDeleted, Pruner};
pub(crate) use steps::import_blob;
