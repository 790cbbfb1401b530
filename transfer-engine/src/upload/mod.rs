//! Takes a manifest's blobs into a store. `import` and `repair import` share it.

mod chunks;
mod containers;
mod importer;
mod naming;
mod state;
mod transfer;

pub(crate) use importer::{BlobSource, ImportDetails, Importer, LoggedAttempt};
pub(crate) use state::State;
