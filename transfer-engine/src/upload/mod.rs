//! Takes a manifest's blobs into a store. `import` and `repair import` share it.

mod chunks;
mod claims;
mod containers;
mod folders;
mod hard_links;
mod identical;
mod importer;
mod links;
mod naming;
mod nodes;
mod ownership;
mod steps;
mod transfer;

pub(crate) use claims::Claims;
pub(crate) use hard_links::HardLinks;
pub(crate) use importer::{BlobSource, IfIdentical, ImportDetails, Importer, LoggedAttempt};
pub(crate) use steps::import_blob;
