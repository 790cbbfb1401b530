//! Takes entries off a drive because the user asked for it.
//!
//! They are retired like any replaced entry, so their files stay until a manifest without them is
//! durable. The wish to delete a file is not kept: after a crash, another command only sets it aside.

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
    /// It moves to `DriveManifest.files/replaced`, where no import takes it. It still travels with
    /// the drive.
    #[default]
    SetAside,
    /// It is deleted, with its older versions, and taken out of the parity and the job state.
    Delete,
}

impl Volume {
    /// Retires the entries that `is_unwanted` picks. Each is then owed an outcome.
    pub fn retire_unwanted(
        &self,
        job: &Job,
        disposal: Disposal,
        is_unwanted: impl Fn(&Blob, SourceId) -> bool,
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

/// The source of such a blob is known by its path on the drive. That is the blob's file, a folder
/// above that, or the drive itself, whose path is empty.
fn was_listed_in_place(entry: &Entry) -> bool {
    let Blob { path, file, .. } = &entry.blob;
    let (name, file) = (path.name(), slashed(file));
    let is_source = |source: &str, prefix: &str, own_name: &str| {
        entry.source.place == place_key(source.as_ref(), path.container_str(), prefix, own_name)
    };
    let from_folder = splits(&file).any(|(folder, inside)| {
        let folder = folder.trim_end_matches('/');
        name.strip_suffix(inside).is_some_and(|prefix| is_source(folder, prefix, ""))
    });
    from_folder || splits(name).any(|(prefix, own_name)| is_source(&file, prefix, own_name))
}

/// Each way to cut a path in two, at its start or after a slash.
fn splits(path: &str) -> impl Iterator<Item = (&str, &str)> {
    let after_slashes = path.match_indices('/').map(|(at, _)| at + 1);
    std::iter::once(0).chain(after_slashes).map(|at| path.split_at(at))
}
