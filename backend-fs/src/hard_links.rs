//! Makes two blobs into two names of one file.

use std::fs::File;
use std::io;

use manifest_core::{BlobPath, FileAttributes};
use transfer_engine::backend::{BackendError, ErrorKind, Result};
use transfer_engine::base::disk::{FileStamp, open_regular, system};

use crate::error::{InStore, no_blob};
use crate::finder::{BlobFile, Finder};
use crate::names::random_name;
use crate::store::Store;

impl Store {
    /// Both records stay good, since they go by a file's length and time.
    pub fn join_files(&self, first: &BlobPath, other: &BlobPath) -> Result<()> {
        let (tree, writer) = self.writer()?;
        let _locked = writer.lock()?;
        let mut finder = Finder::new(tree, &self.folders);
        let mut open = |path| -> Result<(BlobFile, File)> {
            let found = finder.find(path).in_store()?.ok_or_else(no_blob)?;
            let (folder, name) = finder.parent(&found.place).in_store()?;
            let (file, _) = open_regular(folder, name).in_store()?;
            Ok((found, file))
        };
        let ((first, first_file), (other, other_file)) = (open(first)?, open(other)?);
        if system::are_one_file(&first_file, &other_file) {
            return Ok(());
        }
        if facts_of(&first.stamp) != facts_of(&other.stamp)
            || !have_same_bytes(&first_file, &other_file).in_store()?
        {
            return Err(BackendError::new(ErrorKind::Refused, "the two files differ"));
        }

        let (scratch, second_name) = (&writer.scratch.folder, random_name());
        let linked =
            tree.at(&first.place, |folder, name| folder.hard_link(name, scratch, &second_name));
        unless_unsupported(linked)?;
        let moved = tree.at(&other.place, |folder, name| {
            scratch.rename(&second_name, folder, name)?;
            tree.note_change_in(folder)
        });
        moved.in_store()
    }
}

/// File systems without links refuse one in many ways.
pub(crate) fn unless_unsupported(made: io::Result<()>) -> Result<()> {
    match made {
        Err(error)
            if system::is_unsupported(&error)
                || matches!(
                    error.kind(),
                    io::ErrorKind::PermissionDenied | io::ErrorKind::TooManyLinks
                ) =>
        {
            Err(BackendError::new(
                ErrorKind::Unsupported,
                "the store's file system makes no such link",
            ))
        }
        made => made.in_store(),
    }
}

fn facts_of(stamp: &FileStamp) -> (u64, FileAttributes) {
    let mut attributes = stamp.attributes;
    attributes.link_group = None;
    (stamp.length, attributes)
}

fn have_same_bytes(a: &File, b: &File) -> io::Result<bool> {
    let length = a.metadata()?.len();
    let step = length.clamp(1, 1 << 20) as usize;
    let (mut of_a, mut of_b) = (vec![0; step], vec![0; step]);
    for offset in (0..length).step_by(step) {
        let read = (system::read_at(a, offset, &mut of_a)?, system::read_at(b, offset, &mut of_b)?);
        if of_a[..read.0] != of_b[..read.1] {
            return Ok(false);
        }
    }
    Ok(true)
}
