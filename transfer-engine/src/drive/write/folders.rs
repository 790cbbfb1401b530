//! The folders of a drive, and the times and modes of its files once they are there.

use manifest_core::{DrivePath, FileAttributes, FileTime, Mode};

use super::attributes::apply;
use super::output::WriteAccess;
use super::writer::DriveWriter;
use crate::api::{Fault, Warning};
use crate::base::disk::{Access, open_folder};
use crate::drive::layout::local_path;
use crate::run::Reporter;

impl DriveWriter {
    /// Makes a folder, or makes one that is there no more readable than `mode`.
    pub fn open_folder(&self, path: &DrivePath, mode: Option<Mode>) -> Result<(), Fault> {
        let Some(WriteAccess { tree, .. }) = self.access() else { return Ok(()) };
        let folder = local_path(path);
        open_folder(tree, &folder, mode)
            .map_err(|error| Fault::writing(&tree.path_of(folder), &error))
    }

    /// The catalogue has the time, whether or not the drive's file system takes it.
    pub fn set_folder_time(&self, path: &DrivePath, time: FileTime) {
        if let Some(WriteAccess { tree, .. }) = self.access() {
            let _ = tree.at(&local_path(path), |parent, name| parent.set_modified_of(name, time));
        }
    }

    pub fn remove_folder_if_empty(&self, path: &DrivePath) {
        if let Some(WriteAccess { tree, .. }) = self.access() {
            self.close_folders();
            let _ = tree.at(&local_path(path), |parent, name| parent.remove_dir(name));
        }
    }

    /// Gives a whole file the time and the mode that its original now has.
    pub fn set_attributes(
        &self,
        reporter: &Reporter,
        path: &DrivePath,
        attributes: FileAttributes,
    ) -> Result<(), Fault> {
        let Some(WriteAccess { tree, .. }) = self.access() else { return Ok(()) };
        let path = self.resolve(path)?;
        let set = tree.at(&path, |folder, name| {
            let file = folder.open(name, Access::Write)?;
            apply(tree, &file, attributes)?;
            tree.sync_later(&path, file)
        });
        if let Err(error) = set {
            reporter
                .warn(Warning::TimeNotSet { file: tree.path_of(path), cause: error.to_string() });
        }
        Ok(())
    }
}
