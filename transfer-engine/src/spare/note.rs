//! The note on a drive that says which of its manifests a spare holds. By it, a job that changes the
//! drive without the spare can say so.

use manifest_core::Md5;

use crate::base::disk::{open_writable, read_limited, system};
use crate::drive::FOLD_NOTE;
use crate::drive::read::Drive;

/// Whether the drive was folded, and its manifest is no longer the one that it had then.
pub(crate) fn is_folded_as_another(drive: &Drive, manifest: Md5) -> bool {
    read(drive).is_some_and(|noted| noted != manifest.to_string().as_bytes())
}

/// A drive that cannot be written to goes without, since no job can change it.
pub(crate) fn note_folded(drive: &Drive, manifest: Md5) {
    let (tree, text) = (&drive.files.tree, manifest.to_string());
    let write = || {
        let file = tree.create_at(FOLD_NOTE.as_ref(), open_writable)?;
        system::write_at(&file, 0, text.as_bytes())?;
        system::set_length(&file, text.len() as u64)?;
        tree.sync_later(FOLD_NOTE.as_ref(), file)?;
        tree.sync()
    };
    if read(drive).is_none_or(|noted| noted != text.as_bytes()) {
        let _ = write();
    }
}

fn read(drive: &Drive) -> Option<Vec<u8>> {
    drive.files.tree.file(FOLD_NOTE.as_ref()).and_then(|file| read_limited(file, 64)).ok()
}
