//! Checks a manifest, and reads no blob data.

use manifest_core::{Code, Header, Problem, Rules};
use manifest_io::ManifestItem;

use super::change::{Change, find_change};
use super::clashes::NameClashes;
use super::drive::Drive;
use super::side_files::SideFileReader;
use crate::api::JobError;
use crate::base::disk::system;
use crate::base::threads::side_by_side;

/// How many blobs `validate` compares in memory. It has no `--memory` to go by.
const VALIDATE_MEMORY: u64 = 256 << 20;

impl Drive {
    /// Whether a manifest that has changed can be restored from its copy.
    pub fn has_sound_copy(&self) -> bool {
        matches!(find_change(self), Ok(Some(Change { written: Some(_), .. })))
    }

    /// What Microsoft's service would object to in the drive's disk, as far as the system shows it.
    /// `None` if the drive is a folder within a disk, or its file system cannot be told.
    pub fn disk_problems(&self) -> Option<Vec<Problem>> {
        let disk = self.files.tree.file_system();
        let (is_ntfs, mut problems) =
            (disk.is_ntfs().filter(|_| system::is_top_of_volume(self.path()))?, Vec::new());
        let shown = self.path().display();
        if !is_ntfs {
            let message = format!("{shown} is not NTFS, and the service reads nothing else");
            problems.push(Problem::new(Code::NotNtfs, message));
        }
        if let Some(length) = disk.sector_length().filter(|&length| length != 512) {
            let message = format!(
                "{shown} has sectors of {length} bytes, where a hard disk must have 512; some USB \
                 adapters change them, so format the disk on a SATA port"
            );
            problems.push(Problem::new(Code::SectorSize, message));
        }
        if let (Ok(Some(header)), Some(serial)) = (self.header(), disk.serial_number())
            && header.drive_id.as_str() != serial
        {
            let message = format!(
                "{shown} has the id {}, but its disk has the serial number {serial}",
                header.drive_id
            );
            problems.push(Problem::new(Code::NotSerialNumber, message));
        }
        Some(problems)
    }

    /// Passes each list, blob and problem of the manifest to `visit`, and returns the header.
    ///
    /// The metadata and properties files that are present are checked too, and the manifest is
    /// compared with its checksum if the drive has one. No blob data is read.
    pub fn validate(
        &self,
        rules: Rules,
        mut visit: impl FnMut(ManifestItem),
    ) -> Result<Option<Header>, JobError> {
        let mut reader = self.read_manifest(rules)?;
        let side_files = SideFileReader::new(&self.files);
        let mut clashes = NameClashes::new(VALIDATE_MEMORY);
        let read_all = || {
            for item in reader.by_ref() {
                let problems = match &item {
                    ManifestItem::List(list) => side_files.problems(&list.side_files, None),
                    ManifestItem::Blob(blob) => {
                        clashes.add(blob);
                        side_files.problems(&blob.side_files, Some(&blob.path))
                    }
                    _ => Vec::new(),
                };
                visit(item);
                for problem in problems {
                    visit(ManifestItem::Problem(problem));
                }
            }
        };
        let ((), change) = side_by_side(read_all, || find_change(self));
        let mut problems = clashes.problems(std::slice::from_ref(self), None, |_, _| true)?;
        problems.extend(
            change?
                .map(|change| Problem::new(Code::ManifestChanged, change.error(self).to_string())),
        );
        for problem in problems {
            visit(ManifestItem::Problem(problem));
        }
        Ok(reader.header())
    }
}
