//! Turns a drive's ledger into its manifest. At every moment, the manifest on the drive names only
//! files that are whole and durable.

use std::fs::File;
use std::io;
use std::path::Path;

use manifest_core::DrivePath;
use manifest_io::ManifestWriter;

use super::ledger::{Disposal, Entry};
use super::packer::Mode;
use super::volume::Volume;
use crate::disk::{Cursor, Tree, open_regular, open_writable, system};
use crate::drive::{Hashing, MANIFEST_NAME, SIDE_FOLDER, local_path};
use crate::job::{DriveReport, Fault};
use crate::ranges;
use crate::run::Job;

pub(crate) const PARTIAL_MANIFEST_NAME: &str = "DriveManifest.xml.partial";

impl Volume {
    pub async fn publish(&self, job: &Job, mode: Mode) -> Result<DriveReport, Fault> {
        let Some(tree) = self.tree().filter(|_| !self.is_dry) else {
            let (blobs, bytes, occupied) = self.ledger.totals()?;
            let path = self.tree().map(|tree| tree.path().to_owned());
            return Ok(DriveReport { path, blobs, bytes, occupied, manifest_md5: None });
        };
        // A write that found the disk full may still be owed its failure. That one is no news here.
        let _ = self.ledger.journal.commit();
        let (mut to_free, mut first_shed) = (256u64 << 10, None);
        loop {
            // No manifest may be written while the ledger still has rows of files that are gone.
            let forgotten = first_shed
                .map_or(Ok(()), |id| self.ledger.remove_from(id).and(self.ledger.journal.commit()));
            let published = match forgotten {
                Ok(()) => self.try_publish(job, mode, tree).await,
                Err(fault) => Err(fault),
            };
            match published {
                // Something else took the space that was kept for the manifest.
                Err(fault) if fault.is_full() && mode == Mode::Copy => {
                    self.is_full.set(true);
                    let _ = tree.root().remove_file(PARTIAL_MANIFEST_NAME);
                    first_shed = Some(
                        self.shed(job, to_free, first_shed.unwrap_or(i64::MAX))?.ok_or(fault)?,
                    );
                    to_free = to_free.saturating_mul(2);
                }
                result => return result,
            }
        }
    }

    async fn try_publish(&self, job: &Job, mode: Mode, tree: &Tree) -> Result<DriveReport, Fault> {
        self.checkpoint().await?;
        if mode == Mode::Copy && self.ledger.has_history() {
            // A file is deleted before its row, and a crash or a full disk can come between.
            self.ledger.each_inherited(|Entry { slot, .. }| {
                if self.has_file(&slot) { Ok(()) } else { self.ledger.remove(slot.id) }
            })?;
        }
        if mode == Mode::InPlace && self.ledger.has_history() {
            self.ledger.each("true", |Entry { slot, .. }| {
                if self.find(&slot.file).is_none() && !self.has_file_in_other_case(&slot.file) {
                    job.warn(&format!(
                        "{} is gone from the drive, and so from its manifest",
                        slot.file
                    ));
                    self.ledger.remove(slot.id)?;
                }
                Ok(())
            })?;
        }
        if self.ledger.has_history()
            && self.ledger.journal.any("SELECT 1 FROM entries WHERE fate", [])?
        {
            // The old files may move only once no manifest names them.
            self.write_manifest(tree)?;
            self.ledger.each("fate", |entry| self.put_away(job, tree, entry))?;
            tree.sync_all().map_err(|error| Fault::writing(tree.path(), &error))?;
            self.ledger.journal.commit_durably()?;
        }
        if mode == Mode::Copy {
            let mut has_moved = false;
            self.ledger.each("wanted IS NOT NULL AND durable", |entry| {
                has_moved |= self.settle(tree, entry)?;
                Ok(())
            })?;
            if has_moved {
                tree.sync_all().map_err(|error| Fault::writing(tree.path(), &error))?;
            }
        }
        self.write_manifest(tree)
    }

    fn has_file_in_other_case(&self, path: &DrivePath) -> bool {
        let opened =
            self.files.as_ref().map(|files| files.open(&mut Cursor::default(), &local_path(path)));
        !matches!(opened, Some(Err(error)) if error.kind() == io::ErrorKind::NotFound)
    }

    /// Deletes the newest copies with ids under `below` until `bytes` are free, and returns the
    /// last id given up.
    fn shed(&self, job: &Job, bytes: u64, below: i64) -> Result<Option<i64>, Fault> {
        let (mut freed, mut last) = (0, None);
        while freed < bytes
            && let Some(Entry { slot, record, .. }) =
                self.ledger.last_unpublished(last.unwrap_or(below))?
        {
            freed += self.find(&slot.file).map_or(0, |file| system::allocated(&file));
            self.output(&slot.file).inspect(|output| output.remove());
            record.inspect(|blob| job.take_back(blob.path.as_str(), blob.length));
            last = Some(slot.id);
        }
        Ok(last)
    }

    /// Takes a replaced entry off the drive. Its file may be somebody's last copy, and is kept.
    fn put_away(
        &self,
        job: &Job,
        tree: &Tree,
        Entry { slot, fate, .. }: Entry,
    ) -> Result<(), Fault> {
        if fate == Some(Disposal::Delete) {
            self.output(&slot.file).inspect(|output| output.remove());
        } else if self.find(&slot.file).is_some() {
            let place = |n| DrivePath::new(format!("\\{SIDE_FOLDER}\\replaced\\{n}{}", slot.file));
            let mut free = (1u64..)
                .map(place)
                .filter(|place| place.as_ref().map_or(true, |p| self.find(p).is_none()));
            let aside = free.next().unwrap_or_else(|| place(0))?;
            rename(tree, &slot.file, &aside)?;
            job.warn(&format!("{} has changed; the older copy is now {aside}", slot.file));
        }
        self.ledger.remove(slot.id)
    }

    /// Moves a file to the path that it wanted if that has come free, or holds a mere part of it.
    fn settle(&self, tree: &Tree, Entry { slot, record, .. }: Entry) -> Result<bool, Fault> {
        let (Some(mut blob), Some(wanted)) = (record, &slot.wanted) else { return Ok(false) };
        if !self.has_file(&slot) {
            return self.ledger.remove(slot.id).map(|()| false);
        }
        let can_move = !self.ledger.has_file(wanted.as_str())?
            && !self.ledger.has_folder(wanted.as_str())?
            && (self.find(wanted).is_none()
                || is_part_of(tree, wanted, &slot.file).unwrap_or(false));
        if can_move {
            rename(tree, &slot.file, wanted)?;
            blob.file = wanted.clone();
        }
        self.ledger.settle(slot.id, &blob).map(|()| can_move)
    }

    fn write_manifest(&self, tree: &Tree) -> Result<DriveReport, Fault> {
        let failed = |error| Fault::writing(&tree.path().join(MANIFEST_NAME), &error);
        let mut report =
            DriveReport { path: Some(tree.path().to_owned()), ..DriveReport::default() };
        let _ = tree.root().remove_file(PARTIAL_MANIFEST_NAME);
        let file = open_writable(tree.root(), PARTIAL_MANIFEST_NAME.as_ref()).map_err(failed)?;
        let mut writer = ManifestWriter::new(Hashing::new(file), &self.header).map_err(failed)?;
        let mut current_list = None;
        self.ledger.each_finished(|list, element, length, cost| {
            if current_list.replace(list) != Some(list) {
                writer.list(&self.ledger.list(list)?).map_err(failed)?;
            }
            report.blobs += 1;
            report.bytes = report.bytes.saturating_add(length);
            report.occupied = report.occupied.saturating_add(cost);
            writer.blob_element(element).map_err(failed)
        })?;
        let (file, hash) = writer.finish().map_err(failed)?.finish();
        if report.blobs == 0 && !self.has_manifest {
            return tree.root().remove_file(PARTIAL_MANIFEST_NAME).map(|()| report).map_err(failed);
        }
        file.sync_all().map_err(failed)?;
        drop(file);

        self.ledger.announce(hash)?;
        self.ledger.journal.commit_durably()?;
        tree.root().rename(PARTIAL_MANIFEST_NAME, tree.root(), MANIFEST_NAME).map_err(failed)?;
        self.ledger.note_published();
        system::sync_folder(tree.root()).map_err(failed)?;
        // If this is lost, the next run still knows the manifest by its announcement.
        let _ =
            self.ledger.set_fact("manifest", hash.to_string()).and(self.ledger.journal.commit());
        Ok(DriveReport { manifest_md5: Some(hash), ..report })
    }
}

fn rename(tree: &Tree, from: &DrivePath, to: &DrivePath) -> Result<(), Fault> {
    let (from, to) = (local_path(from), local_path(to));
    let (mut here, mut there) = (Cursor::default(), Cursor::default());
    let moved = here.parent(tree, &from).and_then(|(old_folder, old_name)| {
        let (new_folder, new_name) = there.create_parent(tree, &to)?;
        old_folder.rename(old_name, new_folder, new_name)?;
        if tree.syncs_as_a_whole() { Ok(()) } else { system::sync_folder(new_folder) }
    });
    moved.map_err(|error| Fault::writing(&tree.path().join(&to), &error))
}

/// Whether `part` holds nothing that `whole` lacks: each page is the same or was never written.
fn is_part_of(tree: &Tree, part: &DrivePath, whole: &DrivePath) -> io::Result<bool> {
    let open = |path: &Path| -> io::Result<(File, u64)> {
        let mut cursor = Cursor::default();
        let (folder, name) = cursor.parent(tree, path)?;
        open_regular(folder, name).map(|(file, stamp)| (file, stamp.length))
    };
    let ((part, length), (whole, whole_length)) =
        (open(&local_path(part))?, open(&local_path(whole))?);
    let (mut ours, mut theirs) = (vec![0; 1 << 20], vec![0; 1 << 20]);
    let stretches = system::data_ranges(&part, length).into_iter();
    for stretch in stretches.flat_map(|range| ranges::cut(range, 1 << 20)) {
        let wanted = (stretch.end - stretch.start) as usize;
        system::read_at(&part, stretch.start, &mut theirs[..wanted])?;
        system::read_at(&whole, stretch.start, &mut ours[..wanted])?;
        let is_kept =
            |(theirs, ours): (&[u8], &[u8])| theirs == ours || theirs.iter().all(|&byte| byte == 0);
        if !theirs[..wanted].chunks(4096).zip(ours[..wanted].chunks(4096)).all(is_kept) {
            return Ok(false);
        }
    }
    Ok(length <= whole_length)
}
