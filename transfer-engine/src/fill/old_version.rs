//! Keeps what a file had before it changed in place.
//!
//! The change may be an edit or damage. The file gets new hashes either way, and its old parity is
//! then replaced. So the blocks that differ are first rebuilt from that parity, and set aside.
//! If too many differ, the parity itself is set aside.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::path::Path;

use manifest_core::{Blob, Extent};

use crate::api::{Fault, Warning};
use crate::drive::PARITY_FOLDER;
use crate::drive::write::DriveWriter;
use crate::run::{Reporter, groups};
use crate::seal::parity::Half;
use crate::seal::read::OpenDrive;

pub(super) struct OldVersions {
    /// The drive as this run found it, with its seal.
    pub found: Option<OpenDrive>,
    /// The groups of parity that this run has set aside.
    kept_groups: RefCell<BTreeSet<u32>>,
}

impl OldVersions {
    pub fn new(found: Option<OpenDrive>) -> Self {
        Self { found, kept_groups: RefCell::default() }
    }

    pub async fn set_aside(
        &self,
        reporter: &Reporter,
        writer: &DriveWriter,
        old: &Blob,
        new: &Blob,
    ) -> Result<(), Fault> {
        let Some(healer) = self.found.as_ref().and_then(|found| found.healer()) else {
            return Ok(());
        };
        let new_extents = new.content.extents();
        let has_stayed = |old: &&Extent| {
            let found = new_extents.binary_search_by_key(&old.offset, |new| new.offset);
            found.is_ok_and(|index| new_extents[index].hash == old.hash)
        };
        let lost: Vec<_> =
            old.content.extents().iter().filter(|it| !has_stayed(it)).cloned().collect();
        let mut rebuilt = 0;
        for group in groups(&lost, |extent| extent.length) {
            for piece in healer.pieces(&old.file, group).await? {
                let range = Some(piece.extent().range()).filter(|_| piece.length < old.length);
                writer.set_aside_bytes(&old.file, range, &piece.data)?;
                rebuilt += 1;
            }
        }
        if rebuilt < lost.len() {
            reporter.warn(Warning::OldVersionLost { blob: old.path.to_string() });
            for number in healer.groups_of(&old.file)? {
                if self.kept_groups.borrow_mut().insert(number) {
                    for name in Half::BOTH.map(|half| half.file_name(number)) {
                        writer.set_aside_copy(reporter, &Path::new(PARITY_FOLDER).join(name))?;
                    }
                }
            }
        }
        Ok(())
    }
}
