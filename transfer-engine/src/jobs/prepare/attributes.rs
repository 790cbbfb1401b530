//! What is carried of a source's files beside their bytes, and what is not.

use std::path::Path;

use manifest_core::{FileAttributes, Mode};

use crate::api::NotCarried;
use crate::base::disk::system::{self, Extras};
use crate::base::disk::{FileSystem, Metadata};

const SET_ID: u32 = 0o6000;
const WRITE_BY_OTHERS: u32 = 0o022;

/// What a file, a link or a folder has that no drive carries.
#[derive(Clone, Copy)]
pub(super) struct Losses {
    extras: Extras,
    has_set_id_bit: bool,
}

impl Losses {
    pub fn count(self, counts: &mut NotCarried) {
        counts.add_extras(self.extras);
        counts.set_id_bits += u64::from(self.has_set_id_bit);
    }
}

/// `real` is its whole path.
pub(super) fn attributes_of(
    file_system: &FileSystem,
    real: &Path,
    metadata: &Metadata,
) -> (FileAttributes, Losses) {
    let (mut attributes, extras) = (metadata.attributes(), system::extras_of(real));
    extras.restrict(&mut attributes);
    if !file_system.has_modes() {
        // Its driver makes the modes up, and as a rule lets everybody write.
        attributes.mode = attributes.mode.map(|mode| Mode::from(mode.bits() & !WRITE_BY_OTHERS));
    }
    (
        attributes,
        Losses { extras, has_set_id_bit: metadata.mode.is_some_and(|mode| mode & SET_ID != 0) },
    )
}
