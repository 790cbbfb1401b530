//! Deletes what else a drive holds of the blobs that the user said to delete.

use std::rc::Rc;

use manifest_core::DrivePath;
use manifest_io::companions::SIDE_FOLDER;

use super::target::TargetDrive;
use crate::api::{BlobOutcome, BlobReport, Fault};
use crate::drive::write::without_marks;
use crate::drive::{PARITY_FOLDER, slashed};
use crate::run::{Database, Reporter};
use crate::seal::parity::{GroupFolder, StoredGroup};

/// Deletes the older versions of the blobs that are being removed from the `targets`, and of
/// any other that `is_named`. The removed entries must still be in their ledgers.
pub(super) fn delete_set_aside(
    target: &TargetDrive,
    reporter: &Reporter,
    targets: &[Rc<TargetDrive>],
    is_named: &dyn Fn(&str) -> bool,
) -> Result<(), Fault> {
    let is_unwanted = |path: &str| -> Result<bool, Fault> {
        let plain = without_marks(path);
        // Another source's blob of this name stays, and the file may be a version of that.
        for any in targets {
            if any.ledger.of_blob(&plain)?.iter().any(|entry| !entry.is_retired()) {
                return Ok(false);
            }
        }
        if target.ledger.has_removal(target.ledger.entries_at(path)?)? {
            return Ok(true);
        }
        if target.ledger.entries_at(&plain)?.iter().any(|entry| !entry.is_retired()) {
            return Ok(false);
        }
        for any in targets {
            if any.ledger.has_removal(any.ledger.entries_at(&plain)?)?
                || any.ledger.has_removal(any.ledger.of_blob(&plain)?)?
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
        let Some(group) = group_at(target, path) else { return Ok(true) };
        for member in group.members().filter(|member| !member.is_gap()) {
            if is_unwanted(&member.path)? {
                return Ok(true);
            }
        }
        Ok(false)
    };
    target.writer.each_set_aside(reporter, |file, old_path| {
        let name = slashed(file);
        if holds_unwanted(&name, old_path)?
            && let Some(length) = target.writer.delete_as_asked(file)?
        {
            let mut report = BlobReport::new(&name, length, BlobOutcome::Removed);
            report.drive = Some(target.index + 1);
            reporter.plan(1, length);
            reporter.record(&name, length, Ok(report));
        }
        Ok(())
    })
}

/// The group of parity that has a half at this path.
fn group_at(target: &TargetDrive, path: &str) -> Option<StoredGroup> {
    let (folder, name) = path.rsplit_once('/')?;
    GroupFolder::new(target.writer.files()?, folder, None)
        .open(name.split_once('.')?.0.parse().ok()?)
}

/// Deletes the metadata and properties files that only removed entries name.
pub(super) fn delete_unused_side_files(target: &TargetDrive) -> Result<(), Fault> {
    let files = Database::temporary("CREATE TABLE files (path TEXT PRIMARY KEY, is_used)")?;
    target.ledger.each(|entry| {
        let is_used = !target.ledger.is_removal(entry.id)?;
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
        if is_ours { target.writer.delete_as_asked(&path).map(drop) } else { Ok(()) }
    })
}
