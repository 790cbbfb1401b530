//! Gives a file on a drive its original's time and mode.
//!
//! Its owner can always read and mend it. Its group gets the original's rights only if it is the
//! original's group.

use std::fs::File;
use std::io;

use manifest_core::{FileAttributes, FileTime, Mode};

use crate::base::disk::{Metadata, Tree, system};

/// The permissions with which the file is created. They give nobody more than the original does.
pub(super) fn first_bits(attributes: FileAttributes) -> u32 {
    attributes.mode.map_or(0o666, |mode| with_owner(mode.without_group_rights()))
}

pub(super) fn apply(tree: &Tree, file: &File, attributes: FileAttributes) -> io::Result<()> {
    if let Some(mut mode) = attributes.mode.filter(|_| tree.file_system().has_modes()) {
        let found = Metadata::of(file)?.attributes();
        if let Some(owner) = attributes.owner
            && mode != mode.without_group_rights()
            && found.owner.is_some_and(|found| found.gid != owner.gid)
            && system::set_owner(file, None, owner.gid).is_err()
        {
            mode = mode.without_group_rights();
        }
        if let Some(found) = found.mode.filter(|found| found.bits() != with_owner(mode))
            && let Err(error) = system::set_mode(file, with_owner(mode))
            && found.is_more_readable_than(mode)
        {
            return Err(error);
        }
    }
    match attributes.modified.and_then(FileTime::to_system) {
        Some(time) => system::set_modified(file, time),
        None => Ok(()),
    }
}

fn with_owner(mode: Mode) -> u32 {
    mode.bits() | Mode::PRIVATE_FILE.bits()
}
