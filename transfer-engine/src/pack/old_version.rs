//! Keeps what a file had before it changed in place.
//!
//! The change may be an edit or damage. The file gets new hashes either way, and its old parity is
//! then replaced. So the blocks that differ are first rebuilt from that parity, and set aside.
//! If too many differ, the parity itself is set aside.

use std::path::Path;

use manifest_core::{Blob, Extent};

use super::volume::Volume;
use crate::drive::PARITY_FOLDER;
use crate::job::Fault;
use crate::parity::Half;
use crate::run::{Job, groups};

impl Volume {
    pub async fn set_aside_old_version(
        &self,
        job: &Job,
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
                self.writer.set_aside_bytes(&old.file, range, &piece.data)?;
                rebuilt += 1;
            }
        }
        if rebuilt < lost.len() {
            job.warn(&format!(
                "{}: too much has changed for the seal to rebuild what it had, so its old parity \
                 is set aside",
                old.path
            ));
            for number in healer.groups_of(&old.file)? {
                if self.kept_groups.borrow_mut().insert(number) {
                    for name in Half::BOTH.map(|half| half.file_name(number)) {
                        self.writer.set_aside_copy(job, &Path::new(PARITY_FOLDER).join(name))?;
                    }
                }
            }
        }
        Ok(())
    }
}
