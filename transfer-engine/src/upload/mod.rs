//! Takes a manifest's blobs into a store. `import` and `repair import` share it.

mod chunks;
mod containers;
mod folders;
mod identical;
mod importer;
mod naming;
mod ownership;
mod state;
mod transfer;

pub(crate) use identical::IfIdentical;
pub(crate) use importer::{BlobSource, ImportDetails, Importer, LoggedAttempt};
pub(crate) use state::State;
