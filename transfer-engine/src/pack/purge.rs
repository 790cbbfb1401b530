//! Deletes what else a drive holds of the blobs that the user said to delete.

use std::rc::Rc;

use manifest_core::DrivePath;

use super::entry::Entry;
use super::volume::Volume;
use crate::drive::{PARITY_FOLDER, SIDE_FOLDER, slashed, without_marks};
use crate::job::{BlobOutcome, BlobReport, Fault};
use crate::journal::Journal;
use crate::parity::StoredGroup;
use crate::run::Job;

impl Volume {
    /// Deletes the older versions of the blobs that are being removed from the `volumes`, and of
    /// any other that `is_named`. The removed entries must still be in their ledgers.
    pub fn delete_set_aside(
        &self,
        job: &Job,
        volumes: &[Rc<Self>],
        is_named: &dyn Fn(&str) -> bool,
    ) -> Result<(), Fault> {
        let is_unwanted = |path: &str| {
            let plain = without_marks(path);
            // Another source's blob of this name stays, and the file may be a version of that.
            for volume in volumes {
                if volume.ledger.of_blob(&plain)?.iter().any(|entry| !entry.is_retired()) {
                    return Ok(false);
                }
            }
            if self.has_removal(self.entries_at(path)?)? {
                return Ok(true);
            }
            if self.entries_at(&plain)?.iter().any(|entry| !entry.is_retired()) {
                return Ok(false);
            }
            for volume in volumes {
                if volume.has_removal(volume.entries_at(&plain)?)?
                    || volume.has_removal(volume.ledger.of_blob(&plain)?)?
                {
                    return Ok(true);
                }
            }
            Ok(is_named(&plain) || is_named(path))
        };
        let holds_unwanted = |path: &str, old_path: &str| {
            if !old_path.starts_with(PARITY_FOLDER) {
                return is_unwanted(old_path);
            }
            // Parity that cannot say what it covers may hold anything, and heals nothing.
            let Some(group) = self.group_at(path) else { return Ok(true) };
            for member in group.members().filter(|member| !member.is_gap()) {
                if is_unwanted(&member.path)? {
                    return Ok(true);
                }
            }
            Ok(false)
        };
        self.writer.delete_set_aside(job, holds_unwanted, |path, length| {
            let mut report = BlobReport::new(slashed(path), length, BlobOutcome::Removed);
            report.drive = Some(self.index + 1);
            job.plan(1, length);
            job.record(&slashed(path), length, Ok(report));
        })
    }

    /// The group of parity that has a half at this path.
    fn group_at(&self, path: &str) -> Option<StoredGroup> {
        let (folder, name) = path.rsplit_once('/')?;
        StoredGroup::open(self.writer.files()?, folder, name.split_once('.')?.0.parse().ok()?)
    }

    /// Deletes the metadata and properties files that only removed entries name.
    pub fn delete_unused_side_files(&self) -> Result<(), Fault> {
        let files = Journal::temporary("CREATE TABLE files (path TEXT PRIMARY KEY, is_used)")?;
        self.ledger.each(|entry| {
            let is_used = !self.ledger.is_removal(entry.id)?;
            for file in entry.list.side_files.iter().chain(entry.blob.side_files.iter()) {
                let add = "INSERT INTO files VALUES (?1, ?2)
                           ON CONFLICT DO UPDATE SET is_used = is_used OR ?2";
                files.write(add, (file.path.as_str(), is_used))?;
            }
            Ok(())
        })?;
        files.for_each("SELECT path FROM files WHERE NOT is_used", [], |row| {
            let path = DrivePath::new(row.get::<_, String>(0)?)?;
            let is_ours = path.segments().next() == Some(SIDE_FOLDER);
            if is_ours { self.writer.delete_as_asked(&path) } else { Ok(()) }
        })
    }

    /// The entries whose file has exactly this path, which has `/` between its segments.
    fn entries_at(&self, path: &str) -> Result<Vec<Entry>, Fault> {
        let Ok(file) = DrivePath::new(path) else { return Ok(Vec::new()) };
        let mut entries = self.ledger.of_file(&file)?;
        entries.retain(|entry| entry.blob.file == file);
        Ok(entries)
    }

    fn has_removal(&self, entries: Vec<Entry>) -> Result<bool, Fault> {
        for entry in entries {
            if self.ledger.is_removal(entry.id)? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
