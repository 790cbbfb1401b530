//! Turns a drive's ledger into its manifest.
//!
//! If something else has taken the space that was kept for the manifest, the newest copies of this
//! run give theirs up, and count as left for another drive.

use manifest_core::{Blob, Md5};

use super::entry::{Entry, State};
use super::packer::Mode;
use super::volume::Volume;
use crate::disk::system;
use crate::drive::CheckedManifest;
use crate::job::{BlobOutcome, DriveReport, Fault};
use crate::run::Job;

const FIRST_SPACE_TO_FREE: u64 = 256 << 10;

impl Volume {
    /// Makes the drive durable, with a manifest of its listed entries, less those that entries on
    /// this same drive replace.
    pub async fn publish_additions(&self, job: &Job, mode: Mode) -> Result<(), Fault> {
        // Ignore a disk-full error left over from an earlier write; the loop below handles it.
        let _ = self.ledger.journal.commit();
        let mut given_up = Vec::new();
        let mut to_free = FIRST_SPACE_TO_FREE;
        loop {
            let attempt = async {
                // No manifest may be written while the ledger has rows of files that are gone.
                for &id in &given_up {
                    self.ledger.remove(id)?;
                }
                self.retire_replaced_by(self)?;
                self.ledger.journal.commit()?;
                self.pass_gate().await
            };
            match attempt.await {
                Ok(checked) => return self.replace_manifest(job, checked),
                Err(fault) if fault.is_full() && mode == Mode::Copy => {
                    self.is_full.set(true);
                    let _ = self.ledger.journal.commit();
                    if !self.free_space(job, to_free, &mut given_up)? {
                        return Err(fault);
                    }
                    to_free = to_free.saturating_mul(2);
                }
                Err(fault) => return Err(fault),
            }
        }
    }

    /// Writes a further manifest, if the ledger has changed since the last.
    pub async fn publish_changes(&self, job: &Job) -> Result<(), Fault> {
        if !self.has_changes.get() {
            return Ok(());
        }
        self.ledger.journal.commit()?;
        let checked = self.pass_gate().await?;
        self.replace_manifest(job, checked)
    }

    /// Retires the entries here that entries of `other` replace.
    pub fn retire_replaced_by(&self, other: &Self) -> Result<(), Fault> {
        other.ledger.each_replaced(self.index, |id| {
            if let Some(mut entry) = self.ledger.get(id)? {
                if entry.state == State::Listed {
                    self.has_changes.set(true);
                }
                entry.retire();
                self.ledger.save(&entry)?;
            }
            Ok(())
        })
    }

    /// What the drive's manifest holds.
    pub fn report(&self) -> Result<DriveReport, Fault> {
        let mut report = DriveReport::default();
        match self.totals.take() {
            Some(totals) => report = totals,
            None => self.ledger.each(|entry| {
                count(&mut report, &entry);
                Ok(())
            })?,
        }
        if let Some(tree) = self.writer.tree() {
            report.path = Some(tree.path().to_owned());
            report.id = Some(self.header.drive_id.to_string());
            report.free = system::space(tree.root()).map(|space| space.free);
        }
        if self.writer.is_real() {
            report.manifest_md5 = self.manifest_md5();
        }
        Ok(report)
    }

    fn manifest_md5(&self) -> Option<Md5> {
        Some(self.manifest.borrow().as_ref()?.md5)
    }

    /// Syncs the data, and writes and checks the next manifest if one is due.
    async fn pass_gate(&self) -> Result<Option<CheckedManifest>, Fault> {
        let epoch = self.ledger.end_epoch();
        let (synced, checked) = if self.spins {
            // Two syncs at once would take turns with the head.
            (self.writer.sync().await, self.write_and_check())
        } else {
            futures::join!(self.writer.sync(), async { self.write_and_check() })
        };
        let passed = synced.and(checked).and_then(|checked| {
            self.ledger.mark_durable(epoch)?;
            self.ledger.journal.commit()?;
            Ok(checked)
        });
        if passed.is_err() {
            self.writer.abandon_manifest();
        }
        passed
    }

    fn write_and_check(&self) -> Result<Option<CheckedManifest>, Fault> {
        if !self.has_changes.get() {
            return Ok(None);
        }
        let has_retired = self.ledger.next_retired_after(0)?.is_some();
        let is_retired = |blob: &Blob| Ok(has_retired && self.ledger.has_retired(blob)?);
        let current = self.manifest.borrow();
        let old = current.as_ref().map(|current| &current.drive);
        let Some(mut new) = self.writer.new_manifest(&self.header, old, &is_retired)? else {
            return Ok(None);
        };
        new.sources.mounts = self.mounts.borrow().clone();
        let mut totals = DriveReport::default();
        self.ledger.each(|entry| {
            count(&mut totals, &entry);
            if entry.state == State::Listed {
                new.add(entry.source, &entry.list, &entry.blob)?;
            }
            Ok(())
        })?;
        if totals.blobs == 0 && old.is_none() && !self.may_be_empty.get() {
            self.writer.abandon_manifest();
            return Ok(None);
        }
        self.totals.replace(Some(totals));
        new.check().map(Some)
    }

    fn replace_manifest(&self, job: &Job, checked: Option<CheckedManifest>) -> Result<(), Fault> {
        if let Some(checked) = checked {
            let mut current = self.manifest.borrow_mut();
            *current = Some(self.writer.replace_manifest(job, checked, current.as_ref())?);
        }
        self.has_changes.set(false);
        Ok(())
    }

    /// Deletes this run's newest copies until `bytes` are free, and adds their ids to `given_up`.
    /// Returns whether there were any.
    fn free_space(&self, job: &Job, bytes: u64, given_up: &mut Vec<i64>) -> Result<bool, Fault> {
        let count_before = given_up.len();
        let mut before = given_up.last().copied().unwrap_or(i64::MAX);
        let mut freed = 0;
        while freed < bytes
            && let Some(entry) = self.ledger.last_before(before)?
            && entry.id > self.last_earlier_id
        {
            before = entry.id;
            // One that replaces another may share its file, and one without a stamp has failed.
            if self.ledger.replaces_any(entry.id)? || entry.stamp.is_none() {
                continue;
            }
            freed += self.writer.find(&entry.blob.file)?.map_or(0, |file| file.allocated);
            self.writer.remove_new_copy(&entry.blob.file);
            if entry.state == State::Listed {
                job.take_back(entry.blob.path.as_str(), entry.blob.length, BlobOutcome::Remaining);
            }
            given_up.push(entry.id);
        }
        Ok(given_up.len() > count_before)
    }
}

fn count(report: &mut DriveReport, entry: &Entry) {
    if entry.state == State::Listed {
        report.blobs += 1;
        report.bytes = report.bytes.saturating_add(entry.blob.length);
        report.occupied = report.occupied.saturating_add(entry.cost);
    }
}
