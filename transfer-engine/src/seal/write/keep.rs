//! Finds the groups and the sums of an earlier seal, or of an interrupted one, that need not be
//! made again.
//!
//! A group stays if it is whole, has the parity that is asked for, and none of its files has changed.
//! One that holds documents never does, since those are written anew.

use std::fs::File;
use std::io::{self, Read};
use std::num::NonZeroU64;
use std::path::{Path, PathBuf};

use manifest_io::companions::{DocumentKind, DriveTag, Parity, SealRecord, Sha256, read_sums};

use super::files::Files;
use super::versions::SealedVersions;
use crate::api::{Fault, JobError};
use crate::drive::read::Drive;
use crate::drive::{PARITY_FOLDER, SEAL_STAGING};
use crate::run::Job;
use crate::run::pipeline::Workers;
use crate::seal::parity::{Fingerprint, GroupFolder, StoredGroup};
use crate::seal::read::SigningKey;

/// Only a forged record has a higher one.
const MAX_NUMBER: u32 = 100_000_000;

pub(super) struct Groups {
    /// The tag of the drive, which the groups that are kept have, unless they are of format 1.
    pub drive: DriveTag,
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
        let mut tag = old.and_then(|old| old.drive);
        let (mut kept, mut outdated, mut reach, mut next_number) =
            (Vec::new(), Vec::new(), None, 1);
        for folder in [PARITY_FOLDER, SEAL_STAGING] {
            let numbers = GroupFolder::new(&drive.files, folder, tag)
                .numbers()
                .map_err(JobError::io("read", &drive.path_of(folder)))?;
            for number in numbers.into_iter().take_while(|_| !job.reporter.is_halted()) {
                let is_taken = kept.iter().any(|kept: &GroupFiles| kept.number == number);
                let place = GroupFolder::new(&drive.files, folder, tag);
                let stored = if is_taken {
                    None
                } else {
                    keep(&job.workers, files, place, number, demands).await?
                };
                match stored {
                    Some(stored) => {
                        kept.push(GroupFiles { folder, number });
                        reach = reach.into_iter().chain(stored.reach()).min();
                        // An interrupted first seal has chosen the tag already.
                        tag = tag.or(stored.header.drive);
                    }
                    None => outdated.push(GroupFiles { folder, number }),
                }
                next_number = next_number.max(number + 1);
            }
        }
        if let Some(old) = old {
            // A number is never used twice, or the old record could name a new group.
            let last = old.groups.iter().max().map_or(0, |last| *last.min(&MAX_NUMBER));
            next_number = next_number.max(last + 1);
        }
        Ok(Self { drive: tag.unwrap_or_else(new_tag), kept, outdated, reach, next_number })
    }
}

pub(super) fn new_tag() -> DriveTag {
    DriveTag(NonZeroU64::MIN.saturating_add(fastrand::u64(..)))
}

/// Returns the group if it stays.
async fn keep(
    workers: &Workers,
    files: &Files,
    folder: GroupFolder,
    number: u32,
    demands: Demands,
) -> Result<Option<StoredGroup>, Fault> {
    let Some(group) = folder.open(number) else { return Ok(None) };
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
    if demands.reads_all || folder.path == SEAL_STAGING {
        let check = move || folder.check(number);
        if !workers.between_reads(check).await.is_empty() {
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
        let file = drive.files.file(&document.path)?;
        Sha256::of_copy(file.take(document.length), File::create(&path)?)
    };
    if copy().ok()? == document.sha256 { Some(path) } else { None }
}
