//! The names under which drivelift keeps its own records among a store's blobs.

use super::error::{BackendError, ErrorKind, Result};

/// The folder of a container in which a store without named blocks is given them.
pub const BOOKKEEPING_FOLDER: &str = ".drivelift_blocks";
/// The metadata that ties a blob in such a store to its block list.
pub const STAMP_METADATA: &str = "drivelift_stamp";
/// The metadata that holds the id of the Copy Blob request that made a blob.
pub const COPY_METADATA: &str = "drivelift_copy";

/// The metadata that says which versions of a shipment a blob follows.
pub const VERSION_METADATA: &str = "drivelift_version";

/// Whether a name lies in a [`BOOKKEEPING_FOLDER`]. That may be at any depth, since one store's
/// container can be a mere folder of another's.
pub fn is_bookkeeping(name: &str) -> bool {
    name.split('/').any(|segment| segment.starts_with(BOOKKEEPING_FOLDER))
}

/// Refuses a name that no listing would show.
pub(crate) fn refuse_bookkeeping(name: &str) -> Result<()> {
    if is_bookkeeping(name) {
        let message = format!(
            "in this store, drivelift keeps names that start with {BOOKKEEPING_FOLDER} for block lists"
        );
        return Err(BackendError::new(ErrorKind::Refused, message));
    }
    Ok(())
}
