//! Takes entries off a drive because the user asked for it.
//!
//! They are retired like any replaced entry, so their files stay until a manifest without them is
//! durable. The wish to delete a file is not kept: after a crash, the file is only set aside.

use manifest_core::Blob;

use super::entry::{Entry, State};
use super::item::place_key;
use super::volume::Volume;
use crate::drive::{SourceId, slashed};
use crate::job::{BlobOutcome, BlobReport, Fault};
use crate::run::Job;

/// What becomes of the file of a blob that is taken off a drive.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Disposal {
    /// It moves to `DriveManifest.files/replaced`, where no import takes it.
    #[default]
    SetAside,
    /// It is deleted.
    Delete,
}

impl Volume {
    /// Retires the entries that `is_unwanted` picks. Each is then owed an outcome.
    pub fn retire_unwanted(
        &self,
        job: &Job,
        disposal: Disposal,
        is_unwanted: &impl Fn(&Blob, SourceId) -> bool,
    ) -> Result<(), Fault> {
        self.disposal.set(Some(disposal));
        let mut after = 0;
        while let Some(mut entry) = self.ledger.next_after(after)?
            && !job.is_halted()
        {
            after = entry.id;
            if !is_unwanted(&entry.blob, entry.source) {
                continue;
            }
            if entry.state == State::Listed {
                self.has_changes.set(true);
            }
            entry.retire();
            self.ledger.save(&entry)?;
            self.ledger.add_removal(entry.id)?;
            job.plan(1, entry.blob.length);
        }
        Ok(())
    }

    /// Clears the file of an entry that was picked, unless it `is_in_use` by another.
    pub fn dispose_of(&self, job: &Job, entry: &Entry, is_in_use: bool) -> Result<(), Fault> {
        let Blob { path, file, length, .. } = &entry.blob;
        let cleared = match self.disposal.get() {
            _ if is_in_use => Ok(()),
            Some(Disposal::Delete) => self.writer.delete_as_asked(file),
            _ if was_listed_in_place(entry) => Ok(()),
            _ => self.writer.set_aside_as_asked(job, file),
        };
        let mut report = BlobReport::new(path.as_str(), *length, BlobOutcome::Removed);
        report.drive = Some(self.index + 1);
        // The entry stays retired, so that a later run tries again.
        cleared?;
        job.record(path.as_str(), *length, Ok(report));
        Ok(())
    }
}

/// Such a blob is named after its file, and its source is the drive itself, which has no path.
fn was_listed_in_place(entry: &Entry) -> bool {
    let Blob { path, file, .. } = &entry.blob;
    path.name().strip_suffix(&slashed(file)).is_some_and(|prefix| {
        entry.source.place == place_key("".as_ref(), path.container_str(), prefix, "")
    })
}
