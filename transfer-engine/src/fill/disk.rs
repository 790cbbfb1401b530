//! What a drive's disk means for a job: whether it is the one that was meant, what it is called,
//! and how long a file it can hold.

use std::path::Path;

use manifest_core::DriveId;

use super::drive_set::DriveSet;
use crate::api::{Failure, Fault, JobError, Notice};
use crate::base::disk::{FileSystem, system};
use crate::run::Reporter;

/// A mount point with nothing mounted, or a misspelt one, would quietly fill the wrong disk.
pub(super) fn point_out_doubts(reporter: &Reporter, folder: &Path) {
    let doubt = match (folder.exists(), is_on_system_disk(folder)) {
        (true, false) => return,
        (true, true) => "is on the system disk",
        (false, true) => "is a new folder on the system disk",
        (false, false) => "is a new folder",
    };
    reporter.notice(Notice::MaybeUnmounted { folder: folder.to_owned(), doubt });
}

pub(super) fn is_on_system_disk(folder: &Path) -> bool {
    FileSystem::for_folder(folder).is_some_and(|found| found.is_on_system_disk())
}

/// The id of a new drive at `folder`, which none of the set's earlier drives has `taken`.
pub(super) fn new_id(
    reporter: &Reporter,
    set: &DriveSet,
    folder: Option<&Path>,
    taken: &[&DriveId],
) -> Result<DriveId, JobError> {
    let given = set.ids.last().map(DriveId::to_string);
    let mut text = match given.or_else(|| serial_or_name(reporter, folder?)) {
        Some(text) if DriveId::new(&text).is_ok() => text,
        _ => "drive".to_owned(),
    };
    if taken.iter().any(|other| other.as_str() == text) {
        text = format!("{text}-{}", taken.len() + 1);
    }
    DriveId::new(text).map_err(|invalid| Fault::from(invalid).into())
}

fn serial_or_name(reporter: &Reporter, folder: &Path) -> Option<String> {
    let file_system = FileSystem::of(folder);
    // The system's own disk is not the one that will be shipped.
    if !file_system.is_on_system_disk() {
        if let Some(serial) = file_system.serial_number() {
            return Some(serial);
        }
        let instead =
            if folder.file_name().is_some() { "folder's name" } else { "volume's number" };
        reporter.notice(Notice::NoSerialNumber { folder: folder.to_owned(), instead });
    }
    match folder.file_name() {
        Some(name) => Some(name.to_string_lossy().into_owned()),
        // Such as `E:\`, whose letter the next disk gets too.
        None => file_system.volume_id(),
    }
}

/// The longest file that can be written to a drive.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct LengthLimit {
    bytes: u64,
    way_out: &'static str,
}

impl LengthLimit {
    /// `None` stands for a drive that a dry run imagines.
    pub(super) fn of(folder: Option<&Path>) -> Self {
        let format = folder.and_then(FileSystem::for_folder).and_then(|found| found.longest_file());
        let of_format = Self {
            bytes: format.unwrap_or(u64::MAX),
            way_out: "format the drive as exFAT or NTFS, not as FAT",
        };
        let of_process = Self {
            bytes: system::file_length_limit().unwrap_or(u64::MAX),
            way_out: "raise `ulimit -f`",
        };
        of_format.min(of_process)
    }

    /// The limit of the most generous of the drives.
    pub fn of_set(set: &DriveSet) -> Self {
        let limits = set.folders.iter().map(|folder| Self::of(Some(folder)));
        limits.max().unwrap_or_else(|| Self::of(None))
    }

    pub fn check(self, length: u64) -> Result<(), Failure> {
        let Self { bytes, way_out } = self;
        if length <= bytes {
            return Ok(());
        }
        Err(Failure::refused(format!(
            "it has {length} bytes, and no file on the drive may have more than {bytes}; {way_out}"
        )))
    }
}
