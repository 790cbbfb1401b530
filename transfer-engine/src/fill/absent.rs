//! What the drives of a set that are not mounted hold, so that a job can leave that out.
//!
//! The earlier manifests are read in order, as an import would take them: an entry with `overwrite`
//! ends the older versions of its name, and one with `rename` adds a version beside them. An item
//! is unchanged if it has the bytes of a version that is left. Any doubt ships it.

use std::path::PathBuf;

use manifest_core::{BlobPath, Disposition, Snapshot};

use super::compare::has_bytes_of;
use super::drive_set::DriveSet;
use super::item::Item;
use crate::api::{BlobOutcome, BlobReport, Fault, JobError};
use crate::drive::read::{Drive, ManifestEntry, SideFileReader, described};
use crate::run::client::identity;
use crate::run::pipeline::Workers;
use crate::run::{Database, Job, Reporter};
use crate::seal::read::{IfChanged, OpenDrive};

/// `names.taker` is the priority of the first item of this job that had the name.
const TABLES: &str = "
    CREATE TABLE names (name TEXT PRIMARY KEY, length, is_seen, taker, is_overwritten);
    CREATE TABLE versions (name TEXT, manifest, overwrites, entry TEXT);
    CREATE INDEX by_name ON versions (name)";

pub(crate) struct AbsentDrives {
    table: Database,
    /// One for each manifest.
    side_files: Vec<SideFileReader>,
}

/// How an item relates to the earlier shipments.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Novelty {
    Unchanged,
    /// Its name is new, or belongs to an item of another source.
    New,
    /// It is to take the place of an earlier blob.
    Changed,
}

impl AbsentDrives {
    /// `None` if the set has no earlier drive.
    pub fn load(job: &Job, set: &DriveSet) -> Result<Option<Self>, JobError> {
        if set.earlier.is_empty() {
            return Ok(None);
        }
        let mut absent = Self { table: Database::temporary(TABLES)?, side_files: Vec::new() };
        for (index, drive) in set.earlier.iter().enumerate() {
            refuse_if_target(drive, &set.folders)?;
            let open = OpenDrive::without_warning(job, drive.clone(), IfChanged::Stop)?;
            // A manifest that was kept alone has no catalogue, which costs only some downloads.
            let (drive, catalogue) = (&open.drive, open.catalogue()?);
            for listed in described(drive.listed()?, catalogue.get())?
                .take_while(|_| !job.reporter.is_halted())
            {
                absent.add(index, &listed?)?;
            }
            absent.side_files.push(SideFileReader::new(&drive.files));
        }
        Ok(Some(absent))
    }

    fn add(&self, manifest: usize, listed: &ManifestEntry) -> Result<(), Fault> {
        let (table, blob) = (&self.table, &listed.blob);
        let name = identity(&blob.path, blob.snapshot.as_ref());
        let forget_versions = || table.write("DELETE FROM versions WHERE name = ?", [&name]);
        let is_known = table.any("SELECT 1 FROM names WHERE name = ?", [&name])?;
        let row = (&name, blob.length);
        table.write("INSERT OR REPLACE INTO names VALUES (?, ?, FALSE, NULL, FALSE)", row)?;
        match blob.disposition {
            _ if !is_known => {}
            Some(Disposition::Overwrite) => forget_versions()?,
            Some(Disposition::NoOverwrite) => return Ok(()),
            Some(Disposition::Rename) => {}
            None => {
                // The manifests may be out of order, so nobody knows which version has the name.
                let query = "SELECT 1 FROM versions WHERE name = ? AND overwrites AND manifest < ?";
                if table.any(query, (&name, manifest))? {
                    return forget_versions();
                }
            }
        }
        let entry =
            serde_json::to_string(&(blob, &listed.facts)).map_err(|_| Fault::lost_work())?;
        let overwrites = blob.disposition == Some(Disposition::Overwrite);
        table
            .write("INSERT INTO versions VALUES (?, ?, ?, ?)", (&name, manifest, overwrites, entry))
    }

    /// Notes that the source has a blob of this name, whatever becomes of it.
    pub fn note_seen(&self, path: &BlobPath, snapshot: Option<&Snapshot>) -> Result<(), Fault> {
        self.table
            .write("UPDATE names SET is_seen = TRUE WHERE name = ?", [identity(path, snapshot)])
    }

    /// Items of one name must come one at a time, in the order of their `priority`.
    ///
    /// An item that `is_on_drive` already stays in the shipment, whatever its bytes are now. The
    /// drive would otherwise keep a version that the source no longer has.
    pub(super) async fn change_of(
        &self,
        workers: &Workers,
        priority: u64,
        item: &Item,
        is_on_drive: bool,
    ) -> Result<Novelty, Fault> {
        let name = identity(&item.path, item.snapshot.as_ref());
        let query = "SELECT taker, is_overwritten FROM names WHERE name = ?";
        let read = |row: &rusqlite::Row<'_>| <(Option<u64>, bool)>::try_from(row);
        let Some((taker, is_overwritten)) = self.table.row(query, [&name], read)? else {
            return Ok(Novelty::New);
        };
        let is_first = taker.is_none_or(|taker| taker == priority);
        if !is_first && is_overwritten {
            // An earlier source's file is about to replace the blob that this one may match.
            return Ok(Novelty::New);
        }
        let is_unchanged = !is_on_drive && self.has_version(workers, priority, item, &name).await?;
        if is_first {
            let update =
                "UPDATE names SET is_seen = TRUE, taker = ?, is_overwritten = ? WHERE name = ?";
            self.table.write(update, (priority, !is_unchanged, &name))?;
        }
        Ok(if is_unchanged {
            Novelty::Unchanged
        } else if is_first {
            Novelty::Changed
        } else {
            Novelty::New
        })
    }

    async fn has_version(
        &self,
        workers: &Workers,
        priority: u64,
        item: &Item,
        name: &str,
    ) -> Result<bool, Fault> {
        let query = "SELECT manifest, entry FROM versions WHERE name = ? ORDER BY rowid DESC";
        let versions = self.table.rows(query, [name], |row| <(usize, String)>::try_from(row))?;
        for (manifest, entry) in versions {
            let Ok((blob, facts)) = serde_json::from_str(&entry) else { continue };
            if has_bytes_of(workers, priority, item, &blob, &facts, &self.side_files[manifest])
                .await?
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Reports the earlier blobs that the job has not seen, and that `is_gone` confirms.
    pub fn report_gone(
        &self,
        reporter: &Reporter,
        is_gone: impl Fn(&BlobPath, Option<&Snapshot>) -> bool,
    ) -> Result<(), Fault> {
        self.table.for_each(
            "SELECT name, length FROM names WHERE NOT is_seen ORDER BY name",
            [],
            |row| {
                let (name, length): (String, u64) = row.try_into()?;
                let (path, snapshot) = match name.split_once('\n') {
                    Some((path, snapshot)) => (path, Some(snapshot.parse()?)),
                    None => (name.as_str(), None),
                };
                if !reporter.is_halted() && is_gone(&path.parse()?, snapshot.as_ref()) {
                    reporter.plan(1, 0);
                    reporter.record(path, 0, Ok(BlobReport::new(path, length, BlobOutcome::Gone)));
                }
                Ok(())
            },
        )
    }
}

/// Its manifest would be replaced by the job, and with it the record of what was shipped.
fn refuse_if_target(drive: &Drive, targets: &[PathBuf]) -> Result<(), JobError> {
    let is_target = |folder: &PathBuf| {
        Drive::open(folder).is_ok_and(|target| target.manifest_path() == drive.manifest_path())
    };
    if !targets.iter().any(is_target) {
        return Ok(());
    }
    Err(JobError::EarlierDriveIsFilled { drive: drive.path().to_owned() })
}
