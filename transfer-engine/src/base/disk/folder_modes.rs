//! Gives folders the modes of their originals, without ever opening one up that was there before.
//!
//! A drive is untrusted, and a folder may hold other people's files. So only a new folder gets
//! just the mode that is asked for. An old one loses what makes it more readable, and gains nothing.

use std::io;
use std::path::Path;

use manifest_core::Mode;

use super::system::Dir;
use super::tree::Tree;

const OWNER: u32 = 0o700;
/// A folder's own set-id bits are its place's, such as a group that its files inherit.
const SET_ID: u32 = 0o6000;

/// Makes a folder ready to be filled, before anything is put in it. Its owner gets every right.
pub fn open_folder(tree: &Tree, path: &Path, mode: Option<Mode>) -> io::Result<()> {
    let Some(mode) = mode.filter(|_| tree.file_system().has_modes()) else {
        return tree.create_folder(path).map(drop);
    };
    let is_new = tree.create_at(path, |parent, name| {
        match parent.create_dir_with(name, mode.bits() | OWNER) {
            Ok(()) => tree.note_change_in(parent).map(|()| true),
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(false),
            Err(error) => Err(error),
        }
    })?;
    let folder = tree.folder(path)?;
    let found = bits_of(&folder)?;
    if !is_new && Mode::from(found).is_more_readable_than(mode) {
        return folder.set_mode(found & (mode.bits() | !0o077) | OWNER);
    }
    let wanted = OWNER | if is_new { found & SET_ID | mode.bits() } else { found };
    if wanted != found {
        // It is no more readable for this, so a file system may refuse.
        let _ = folder.set_mode(wanted);
    }
    Ok(())
}

/// Takes the owner's right to write from a folder that is filled, if its original lacks that.
pub fn close_folder(folder: &Dir, mode: Mode) -> io::Result<()> {
    if mode.bits() & 0o200 != 0 {
        return Ok(());
    }
    folder.set_mode(bits_of(folder)? & !0o200)
}

fn bits_of(folder: &Dir) -> io::Result<u32> {
    Ok(folder.metadata()?.mode.unwrap_or_default() & 0o7777)
}
