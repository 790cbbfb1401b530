//! Finds the groups of an earlier seal, or of an interrupted one, that need not be made again.
//!
//! A group stays if it is whole, has the parity that is asked for, and none of its files has changed.
//! One that holds documents never does, since those are written anew.

use std::collections::HashSet;
use std::path::Path;

use super::files::Files;
use crate::disk::Cursor;
use crate::drive::{DocumentKind, Drive, PARITY_FOLDER, SEAL_STAGING, SealRecord};
use crate::job::{Fault, JobError, Parity};
use crate::parity::{Fingerprint, StoredGroup};
use crate::run::Job;
use crate::sealed::read_sums;

/// Only a forged record has a higher one.
const MAX_NUMBER: u32 = 100_000_000;

#[derive(Default)]
pub(super) struct Groups {
    pub kept: Vec<GroupFiles>,
    pub outdated: Vec<GroupFiles>,
    /// The least reach of those that are kept.
    pub reach: Option<u64>,
    /// No group has had this number, nor any above it.
    pub next_number: u32,
}

#[derive(Clone, Copy)]
pub(super) struct GroupFiles {
    pub folder: &'static str,
    pub number: u32,
}

impl Groups {
    /// Also enters in `files` what the kept groups cover.
    pub async fn sort_out(
        job: &Job,
        drive: &Drive,
        files: &Files,
        old: Option<&SealRecord>,
        parity: Parity,
    ) -> Result<Self, Fault> {
        let mut groups = Self { next_number: 1, ..Self::default() };
        for folder in [PARITY_FOLDER, SEAL_STAGING] {
            let numbers = StoredGroup::numbers_in(&drive.files.tree, folder)
                .map_err(JobError::io("read", &drive.path_of(folder)))?;
            for number in numbers.into_iter().take_while(|_| !job.is_halted()) {
                let group = GroupFiles { folder, number };
                let is_taken = groups.kept.iter().any(|kept| kept.number == number);
                let reach =
                    if is_taken { None } else { keep(job, drive, files, group, parity).await? };
                match reach {
                    Some(reach) => {
                        groups.kept.push(group);
                        groups.reach = Some(groups.reach.unwrap_or(reach).min(reach));
                    }
                    None => groups.outdated.push(group),
                }
                groups.next_number = groups.next_number.max(number + 1);
            }
        }
        if let Some(old) = old {
            // A number is never used twice, or a new group could vouch for the old sums.
            let last = old.groups.iter().max().map_or(0, |last| *last.min(&MAX_NUMBER));
            groups.next_number = groups.next_number.max(last + 1);
        }
        Ok(groups)
    }
}

/// Returns the group's reach if it stays.
async fn keep(
    job: &Job,
    drive: &Drive,
    files: &Files,
    GroupFiles { folder, number }: GroupFiles,
    parity: Parity,
) -> Result<Option<u64>, Fault> {
    let Some(group) = StoredGroup::open(&drive.files, folder, number) else { return Ok(None) };
    if group.header.hundredths != parity.hundredths() {
        return Ok(None);
    }
    let mut fingerprint = Fingerprint::default();
    let mut members = 0;
    for member in group.members() {
        let Some((_, version)) = files.version_of(&member.path)? else { return Ok(None) };
        fingerprint.add(version, &member.range);
        members += 1;
    }
    if members == 0 || fingerprint.finish() != group.header.fingerprint {
        return Ok(None);
    }
    let matcher = drive.files.clone();
    if !job
        .workers
        .between_reads(move || StoredGroup::check(&matcher, folder, number))
        .await
        .is_empty()
    {
        return Ok(None);
    }
    for member in group.members() {
        files.table.write(
            "INSERT OR IGNORE INTO kept SELECT id, ?, ?, ? FROM files WHERE path = ?",
            (member.range.start, member.range.end, number, &member.path),
        )?;
    }
    Ok(Some(group.reach()))
}

/// A file in a kept group of the old seal is unchanged since then, so its old sum is still right.
/// The file is then not read, and its sum is only the drive's word. So this is for a job that has
/// just checked every block, and that signs nothing.
pub(super) fn take_old_sums(drive: &Drive, files: &Files, old: &SealRecord) -> Result<(), Fault> {
    let path = Path::new(DocumentKind::Sums.path(old.place));
    if !old.has_intact(&drive.files, DocumentKind::Sums) {
        return Ok(());
    }
    let Ok((file, _)) = drive.files.open(&mut Cursor::default(), path) else { return Ok(()) };
    let old_groups: HashSet<_> = old.groups.iter().collect();
    for line in read_sums(file).skip(1) {
        let line = line.map_err(JobError::io("read", &drive.path_of(path)))?;
        let Some((id, _)) = files.version_of(&line.path)? else { continue };
        let query = "SELECT number FROM kept WHERE file = ?";
        let numbers: Vec<u32> = files.table.rows(query, [id], |row| row.get(0))?;
        if numbers.iter().any(|number| old_groups.contains(number)) {
            let update = match line.is_as_imported {
                true => "UPDATE files SET on_disk = sum, sum = ? WHERE id = ?",
                false => "UPDATE files SET on_disk = NULL, sum = ? WHERE id = ?",
            };
            files.table.write(update, (line.sum.0, id))?;
        }
    }
    Ok(())
}
