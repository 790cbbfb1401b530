//! Writes the files of a seal: first to a staging folder, and then by a rename to their places.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, BufWriter};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use manifest_core::Mode;
use manifest_io::companions::SIDE_FOLDER;

use super::writer::DriveWriter;
use crate::api::Fault;
use crate::base::disk::{Cursor, Tree, create_new, if_found, open_folder, open_writable, system};
use crate::drive::layout::{PARITY_FOLDER, SEAL_STAGING, STALE_MARK, STATE_FOLDER};
use crate::drive::read::has_seal;

/// It replaces no file outside drivelift's own folders.
#[derive(Clone)]
pub(crate) struct SealWriter {
    tree: Arc<Tree>,
}

impl SealWriter {
    /// There is none in a dry run.
    pub fn of(writer: &DriveWriter) -> Option<Self> {
        Some(Self { tree: writer.access()?.tree.clone() })
    }

    /// Writes a file to the staging folder. It is durable after the next [`SealWriter::sync`].
    pub fn stage(
        &self,
        name: &str,
        write: impl FnOnce(&mut BufWriter<File>) -> io::Result<()>,
    ) -> Result<(), Fault> {
        let path = staged(name);
        self.change(&path, || {
            self.make_private(SEAL_STAGING)?;
            if_found(self.tree.remove_file(&path))?;
            let mut output =
                BufWriter::with_capacity(1 << 20, self.tree.create_at(&path, create_new)?);
            write(&mut output)?;
            self.tree.sync_later(&path, output.into_inner()?)
        })
    }

    /// Cuts a staged file to `length`, and adds to it. It need not exist.
    pub fn extend(&self, name: &str, length: u64, bytes: &[u8]) -> Result<(), Fault> {
        let path = staged(name);
        self.change(&path, || {
            self.make_private(SEAL_STAGING)?;
            let file = self.tree.create_at(&path, open_writable)?;
            system::set_length(&file, length)?;
            system::write_at(&file, length, bytes)?;
            self.tree.sync_later(&path, file)
        })
    }

    /// Changes a staged file where it is.
    pub fn edit(
        &self,
        name: &str,
        edit: impl FnOnce(&File) -> io::Result<()>,
    ) -> Result<(), Fault> {
        let path = staged(name);
        self.change(&path, || {
            let file = self.tree.at(&path, open_writable)?;
            edit(&file)?;
            self.tree.sync_later(&path, file)
        })
    }

    /// Has the next sync cover a staged file of a run that was killed.
    pub fn adopt(&self, name: &str) -> Result<(), Fault> {
        let path = staged(name);
        self.change(&path, || {
            self.tree.file(&path)?;
            self.tree.sync_later(&path, self.tree.at(&path, open_writable)?)
        })
    }

    pub fn sync(&self) -> Result<(), Fault> {
        self.change(Path::new(""), || self.tree.sync())
    }

    /// Keeps others from the parity, from which they could rebuild a private file.
    pub fn hide_parity(&self) -> Result<(), Fault> {
        self.change(Path::new(PARITY_FOLDER), || self.make_private(PARITY_FOLDER))
    }

    fn make_private(&self, folder: &str) -> io::Result<()> {
        open_folder(&self.tree, folder.as_ref(), Some(Mode::PRIVATE_FOLDER))
    }

    /// Moves a staged file to its place.
    pub fn publish(&self, name: &str, place: &str) -> Result<(), Fault> {
        let place = Path::new(place);
        self.change(place, || {
            let staging = self.tree.folder(Path::new(SEAL_STAGING))?;
            let mut cursor = Cursor::default();
            let (folder, new_name) = cursor.create_parent(&self.tree, place)?;
            if place.starts_with(SIDE_FOLDER) || place.starts_with(STATE_FOLDER) {
                staging.rename(name, folder, new_name)?;
            } else {
                system::rename_new(&staging, name.as_ref(), folder, new_name)?;
            }
            self.tree.note_change_in(folder)
        })
    }

    /// Deletes a file that the caller has shown to be the seal's, if it is there.
    pub fn remove(&self, path: &str) -> Result<(), Fault> {
        let path = Path::new(path);
        self.change(path, || {
            if if_found(self.tree.remove_file(path))?.is_none() {
                return Ok(());
            }
            self.tree.at(path, |folder, _| self.tree.note_change_in(folder))
        })
    }

    pub fn remove_folder_if_empty(&self, path: &str) {
        let _ = self.tree.at(Path::new(path), |parent, name| parent.remove_dir(name));
    }

    pub fn clear_staging(&self) -> Result<(), Fault> {
        self.change(Path::new(SEAL_STAGING), || {
            let Some(folder) = if_found(self.tree.folder(Path::new(SEAL_STAGING)))? else {
                return Ok(());
            };
            for entry in folder.entries()? {
                self.tree.remove_file(&staged(entry?.file_name()))?;
            }
            Ok(())
        })?;
        self.remove_empty_staging();
        Ok(())
    }

    pub fn remove_empty_staging(&self) {
        self.remove_folder_if_empty(SEAL_STAGING);
        self.remove_folder_if_empty(STATE_FOLDER);
    }

    /// Durably says that the seal, if there is one, is not that of the next manifest.
    pub(super) fn mark_stale(&self) -> Result<(), Fault> {
        if !has_seal(&self.tree) {
            return Ok(());
        }
        let path = Path::new(STALE_MARK);
        let marked = self.change(path, || {
            let mut cursor = Cursor::default();
            let (folder, name) = cursor.parent(&self.tree, path)?;
            system::sync_file(&open_writable(folder, name)?)?;
            system::sync_folder(folder)
        });
        // The manifest matters more, and its hash will still show the seal to be stale.
        if marked.as_ref().is_err_and(Fault::is_full) { Ok(()) } else { marked }
    }

    /// Has a first seal count as stale, and not as damaged, if the job ends while it is half there.
    pub fn mark_unfinished(&self) -> Result<(), Fault> {
        let path = Path::new(STALE_MARK);
        self.change(path, || self.tree.create_at(path, open_writable).map(drop))
    }

    fn change(&self, path: &Path, change: impl FnOnce() -> io::Result<()>) -> Result<(), Fault> {
        // No blob is to blame.
        change().map_err(|error| Fault::writing(&self.tree.path_of(path), &error).of_job())
    }
}

fn staged(name: impl AsRef<OsStr>) -> PathBuf {
    Path::new(SEAL_STAGING).join(name.as_ref())
}
