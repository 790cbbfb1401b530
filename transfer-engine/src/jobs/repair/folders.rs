//! Makes a drive's lost folders again.

use manifest_core::{Blob, DrivePath};

use crate::api::Fault;
use crate::drive::read::ChosenNodes;
use crate::drive::write::DriveWriter;

/// Makes the lost folders of a blob's file with their modes, which may keep others from it.
pub(super) fn restore_folders(
    writer: &DriveWriter,
    nodes: &ChosenNodes,
    blob: &Blob,
) -> Result<(), Fault> {
    let in_store =
        blob.path.as_str().rmatch_indices('/').map(|(end, _)| &blob.path.as_str()[..end]);
    let on_drive =
        blob.file.as_str().rmatch_indices('\\').map(|(end, _)| &blob.file.as_str()[..end]);
    let folders = Vec::from_iter(in_store.zip(on_drive.filter(|folder| !folder.is_empty())));
    for (in_store, on_drive) in folders.into_iter().rev() {
        let on_drive = DrivePath::new(on_drive)?;
        if let Some(mode) = nodes.folder_mode(in_store)?
            && writer.find_listed(&on_drive)?.is_none()
        {
            writer.open_folder(&on_drive, Some(mode))?;
        }
    }
    Ok(())
}
