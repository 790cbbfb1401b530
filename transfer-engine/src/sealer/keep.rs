//! Finds the groups and the sums of an earlier seal, or of an interrupted one, that need not be
//! made again.
//!
//! A group stays if it is whole, has the parity that is asked for, and none of its files has changed.
//! One that holds documents never does, since those are written anew.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use super::files::Files;
use super::versions::SealedVersions;
use crate::disk::Cursor;
use crate::drive::{DocumentKind, Drive, PARITY_FOLDER, SEAL_STAGING, SealRecord};
use crate::job::{Fault, JobError, Parity};
use crate::parity::{Fingerprint, StoredGroup};
use crate::run::Job;
use crate::sealed::{SigningKey, read_sums};
use crate::sha256::Sha256;

/// Only a forged record has a higher one.
const MAX_NUMBER: u32 = 100_000_000;

#[derive(Default)]
pub(super) struct Groups {
    pub kept: Vec<GroupFiles>,
    pub outdated: Vec<GroupFiles>,
    /// The least reach of those that are kept, unless each can heal all of its data.
    pub reach: Option<u64>,
    /// No group has had this number, nor any above it.
    pub next_number: u32,
}

#[derive(Clone, Copy)]
pub(super) struct GroupFiles {
    pub folder: &'static str,
    pub number: u32,
}

/// What a group must be like to stay.
#[derive(Clone, Copy)]
pub(super) struct Demands {
    pub parity: Parity,
    /// Whether more parity than that will do.
    pub takes_more: bool,
    /// Whether a group that an earlier seal has read back is read through once more.
    pub reads_all: bool,
}

impl Groups {
    /// Also enters in `files` what the kept groups cover.
    pub async fn sort_out(
        job: &Job,
        drive: &Drive,
        files: &Files,
        old: Option<&SealRecord>,
        demands: Demands,
    ) -> Result<Self, Fault> {
        files.table.write("DELETE FROM kept", [])?;
        let mut groups = Self { next_number: 1, ..Self::default() };
        for folder in [PARITY_FOLDER, SEAL_STAGING] {
            let numbers = StoredGroup::numbers_in(&drive.files.tree, folder)
                .map_err(JobError::io("read", &drive.path_of(folder)))?;
            for number in numbers.into_iter().take_while(|_| !job.is_halted()) {
                let group = GroupFiles { folder, number };
                let is_taken = groups.kept.iter().any(|kept| kept.number == number);
                let kept =
                    if is_taken { None } else { keep(job, drive, files, group, demands).await? };
                match kept {
                    Some(stored) => {
                        groups.kept.push(group);
                        groups.reach = groups.reach.into_iter().chain(stored.reach()).min();
                    }
                    None => groups.outdated.push(group),
                }
                groups.next_number = groups.next_number.max(number + 1);
            }
        }
        if let Some(old) = old {
            // A number is never used twice, or the old record could name a new group.
            let last = old.groups.iter().max().map_or(0, |last| *last.min(&MAX_NUMBER));
            groups.next_number = groups.next_number.max(last + 1);
        }
        Ok(groups)
    }
}

/// Returns the group if it stays.
async fn keep(
    job: &Job,
    drive: &Drive,
    files: &Files,
    GroupFiles { folder, number }: GroupFiles,
    demands: Demands,
) -> Result<Option<StoredGroup>, Fault> {
    let Some(group) = StoredGroup::open(&drive.files, folder, number) else { return Ok(None) };
    let (found, wanted) = (group.header.hundredths, demands.parity.hundredths());
    if found < wanted || (found > wanted && !demands.takes_more) || !group.is_complete() {
        return Ok(None);
    }
    let mut fingerprint = Fingerprint::default();
    let mut members = 0;
    for member in group.members().filter(|member| !member.is_gap()) {
        let Some((_, version)) = files.version_of(&member.path)? else { return Ok(None) };
        fingerprint.add(version, &member.range);
        members += 1;
    }
    if members == 0 || fingerprint.finish() != group.header.fingerprint {
        return Ok(None);
    }
    if demands.reads_all || folder == SEAL_STAGING {
        let matcher = drive.files.clone();
        let check = move || StoredGroup::check(&matcher, folder, number);
        if !job.workers.between_reads(check).await.is_empty() {
            return Ok(None);
        }
    }
    for member in group.members().filter(|member| !member.is_gap()) {
        files.table.write(
            "INSERT OR IGNORE INTO kept SELECT id, ?, ?, ? FROM files WHERE path = ?",
            (member.range.start, member.range.end, number, &member.path),
        )?;
    }
    Ok(Some(group))
}

/// A file that is unchanged since the old seal read it back keeps its sum, and is not read again.
/// That sum is only the drive's word, so a `key` signs it only if it has signed it before.
pub(super) fn take_old_sums(
    drive: &Drive,
    files: &Files,
    old: &SealRecord,
    key: Option<&SigningKey>,
) -> Result<(), Fault> {
    let versions = SealedVersions::load(drive)?;
    if old.document(DocumentKind::Sums).map(|sums| sums.sha256) != versions.sums {
        return Ok(());
    }
    let folder = tempfile::tempdir().map_err(Fault::temporary)?;
    let Some(sums) = copy_of(drive, old, DocumentKind::Sums, folder.path()) else { return Ok(()) };
    let open_sums = || File::open(&sums).map_err(Fault::temporary);
    if let Some(key) = key {
        match copy_of(drive, old, DocumentKind::Signature, folder.path()) {
            Some(signature) if key.has_signed(&signature, open_sums()?) => {}
            _ => return Ok(()),
        }
    }
    for line in read_sums(open_sums()?).skip(1).map_while(Result::ok) {
        let Some((id, version)) = files.version_of(&line.path)? else { continue };
        if versions.of(&line.path)? == Some(version) {
            let update = match line.is_as_imported {
                true => "UPDATE files SET on_disk = sum, sum = ? WHERE id = ?",
                false => "UPDATE files SET on_disk = NULL, sum = ? WHERE id = ?",
            };
            files.table.write(update, (line.sum.0, id))?;
        }
    }
    Ok(())
}

/// Copies a document into `folder`, if it is as it was sealed. The drive could answer a second
/// read with other bytes.
fn copy_of(
    drive: &Drive,
    record: &SealRecord,
    kind: DocumentKind,
    folder: &Path,
) -> Option<PathBuf> {
    let document = record.document(kind)?;
    let path = folder.join(kind.file_name());
    let copy = || -> io::Result<Sha256> {
        let inside = Path::new(kind.path(record.place));
        let (file, _) = drive.files.open(&mut Cursor::default(), inside)?;
        Sha256::of_copy(file.take(document.length), File::create(&path)?)
    };
    if copy().ok()? == document.sha256 { Some(path) } else { None }
}
