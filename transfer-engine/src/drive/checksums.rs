//! The checksum file, which tells whether a manifest is still the one that drivelift wrote.
//!
//! It is in the form that `md5sum -c` reads, with a line for the manifest and one for its copy.
//! Comment lines give the source of each `BlobList`, and the volumes that were mounted in those.
//! They are kept here, and not only in the job's state, because they decide whether a file is a
//! newer version of an entry or another blob, and whether one that is absent has gone.

use std::collections::BTreeSet;
use std::io;
use std::path::Path;

use manifest_core::Md5;

use super::hashing::md5_of;
use super::layout::{CHECKSUMS, MANIFEST, MANIFEST_COPY, partial};
use super::manifest::Drive;
use super::overlong::UntilOverlong;
use super::side_files::read_limited;
use crate::disk::{Cursor, if_found};
use crate::job::{Failure, FailureKind, Fault, JobError};
use crate::pipeline::PathMatcher;

const SOURCE_MARK: &str = "# source ";
const MOUNT_MARK: &str = "# mount ";
/// Enough for a quarter of a million lists.
const MAX_LENGTH: u64 = 16 << 20;

/// Where blobs came from, as hashes, which keep paths and addresses off the drive.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize,
)]
pub(crate) struct SourceId {
    /// The folder or store, with the destination.
    pub place: i64,
    /// The file system that the folder was on, where the system tells.
    pub volume: Option<i64>,
}

impl SourceId {
    /// The source of an entry that another tool wrote.
    pub const UNKNOWN: Self = Self { place: 0, volume: None };
    /// The source of an entry that several sources have had, with the same name and bytes.
    pub const SHARED: Self = Self { place: 1, volume: None };

    /// Two memory cards that take turns at one mount point are two sources.
    pub fn is_same_as(self, other: Self) -> bool {
        let is_same_volume = match (self.volume, other.volume) {
            (Some(a), Some(b)) => a == b,
            _ => true,
        };
        self.place == other.place && is_same_volume
    }

    fn parse(text: &str) -> Option<Self> {
        let number = |digits| u64::from_str_radix(digits, 16).ok().map(u64::cast_signed);
        match text.split_once(' ') {
            Some((place, volume)) => {
                Some(Self { place: number(place)?, volume: Some(number(volume)?) })
            }
            None => Some(Self { place: number(text)?, volume: None }),
        }
    }
}

#[derive(Debug)]
pub(crate) struct Checksums {
    pub manifest: Md5,
    pub copy: Md5,
    pub sources: Sources,
}

/// Where a manifest's blobs came from.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Sources {
    /// The source of each list, in order.
    pub of_lists: Vec<SourceId>,
    /// The folders of sources at which a volume was mounted, each with that volume.
    pub mounts: BTreeSet<SourceId>,
}

impl Checksums {
    /// `None` if the file is missing. One that cannot be understood is an error.
    pub(super) fn read(files: &PathMatcher, path: &str) -> io::Result<Option<Self>> {
        let Some((file, _)) = if_found(files.open(&mut Cursor::default(), Path::new(path)))? else {
            return Ok(None);
        };
        match Self::parse(&String::from_utf8_lossy(&read_limited(file, MAX_LENGTH)?)) {
            Some(checksums) => Ok(Some(checksums)),
            None => Err(io::Error::new(io::ErrorKind::InvalidData, "it is damaged")),
        }
    }

    /// The checksum file, whole or still partial, that gives the copy this hash.
    pub(super) fn of_copy(files: &PathMatcher, md5: Md5) -> Option<Self> {
        for path in [CHECKSUMS, &partial(CHECKSUMS)] {
            if let Ok(Some(checksums)) = Self::read(files, path)
                && checksums.copy == md5
            {
                return Some(checksums);
            }
        }
        None
    }

    fn parse(text: &str) -> Option<Self> {
        let mut lines = text.trim_start_matches('\u{feff}').trim_end().lines().map(str::trim_end);
        let mut hash_of = |path| lines.next()?.strip_suffix(path)?.trim().parse().ok();
        let manifest = hash_of(MANIFEST)?;
        let copy = hash_of(MANIFEST_COPY)?;
        let mut sources = Sources::default();
        for line in lines {
            match line.strip_prefix(MOUNT_MARK) {
                Some(mount) => _ = sources.mounts.insert(SourceId::parse(mount)?),
                None => sources.of_lists.push(SourceId::parse(line.strip_prefix(SOURCE_MARK)?)?),
            }
        }
        Some(Self { manifest, copy, sources })
    }

    pub(super) fn to_text(&self) -> String {
        let line = |hash: Md5, path| format!("{}  {path}\n", hash.to_string().to_lowercase());
        let mut text = line(self.manifest, MANIFEST) + &line(self.copy, MANIFEST_COPY);
        let of_lists = self.sources.of_lists.iter().map(|id| (SOURCE_MARK, id));
        let mounts = self.sources.mounts.iter().map(|id| (MOUNT_MARK, id));
        for (mark, SourceId { place, volume }) in of_lists.chain(mounts) {
            text += &match volume {
                Some(volume) => format!("{mark}{place:016x} {volume:016x}\n"),
                None => format!("{mark}{place:016x}\n"),
            };
        }
        text
    }
}

/// Who last wrote a manifest.
pub(crate) enum Provenance {
    /// The drive has no checksum file: another tool wrote it, or a release that kept none.
    Unknown,
    Ours(Checksums),
    /// It was edited or has rotted since drivelift wrote it.
    Changed,
    /// The checksum file cannot be read.
    Uncheckable,
}

impl Drive {
    /// `md5` is the manifest's hash.
    pub(crate) fn provenance(&self, md5: Md5) -> Provenance {
        if self.manifest_path() != self.path_of(MANIFEST) {
            return Provenance::Unknown;
        }
        let current = Checksums::read(&self.files, CHECKSUMS);
        // The manifest takes its place first, so a crash can leave its checksum still partial.
        let pending = Checksums::read(&self.files, &partial(CHECKSUMS)).unwrap_or(None);
        match (current, pending) {
            (_, Some(pending)) if pending.manifest == md5 => Provenance::Ours(pending),
            (Ok(Some(current)), _) if current.manifest == md5 => Provenance::Ours(current),
            (Ok(Some(_)), _) => Provenance::Changed,
            (Ok(None), _) => Provenance::Unknown,
            (Err(_), _) => Provenance::Uncheckable,
        }
    }

    /// The manifest's hash as the checksum file gives it, if that can be read.
    pub(crate) fn recorded_md5(&self) -> Option<Md5> {
        Some(Checksums::read(&self.files, CHECKSUMS).ok()??.manifest)
    }

    /// The manifest's hash as the checksum file gives it, if that file and the copy agree.
    pub(crate) fn md5_by_copy(&self) -> Option<Md5> {
        Some(Checksums::of_copy(&self.files, self.hash_copy().ok()?)?.manifest)
    }

    /// The hash of the manifest's copy, as it is on the drive.
    pub(super) fn hash_copy(&self) -> io::Result<Md5> {
        // `Tree` follows no link on the way to the copy.
        let (file, _) = self.files.open(&mut Cursor::default(), Path::new(MANIFEST_COPY))?;
        md5_of(UntilOverlong::new(file))
    }

    /// Fails unless the manifest and its copy can both be read, and agree with each other or with
    /// the checksum file.
    pub(crate) fn check_manifests(&self) -> Result<(), Fault> {
        let checksums = Checksums::read(&self.files, CHECKSUMS).unwrap_or(None);
        let hash = |path: &str| {
            let opened = self.files.open(&mut Cursor::default(), Path::new(path));
            let hashed = opened.and_then(|(file, _)| md5_of(file));
            hashed.map_err(|error| Failure::io(&self.path_of(path), &error))
        };
        let (manifest, copy) = (hash(MANIFEST)?, hash(MANIFEST_COPY)?);
        let is_as_recorded =
            checksums.is_some_and(|found| (found.manifest, found.copy) == (manifest, copy));
        if manifest != copy && !is_as_recorded {
            let message = format!("{MANIFEST} and its copy do not read back as they were written");
            return Err(Failure::new(FailureKind::Damaged, message).into());
        }
        Ok(())
    }

    /// The drive as the copy of its manifest describes it, if that copy has this hash.
    pub(super) fn by_copy(&self, md5: Md5) -> Option<Self> {
        if self.hash_copy().ok()? != md5 {
            return None;
        }
        Some(Self::in_tree(&self.files.tree, MANIFEST_COPY))
    }

    /// Whether this is a `*.manifest` that drivelift has since written a manifest beside.
    pub(super) fn is_superseded(&self) -> Result<bool, JobError> {
        let copy = match self.hash_copy() {
            Ok(copy) => copy,
            // A copy that cannot be read may still be the newer of the two.
            Err(error) => return Ok(error.kind() != io::ErrorKind::NotFound),
        };
        // It may be our own manifest under another name.
        let ours = Checksums::of_copy(&self.files, copy).map_or(copy, |found| found.manifest);
        Ok(self.manifest_md5()? != ours)
    }

    /// Warns if the manifest's copy does not have the hash that it was written with.
    pub(crate) fn copy_warning(&self, md5: Md5) -> Option<String> {
        let is_pending = self.path_of(partial(MANIFEST_COPY)).exists();
        if is_pending || self.by_copy(md5).is_some() {
            return None;
        }
        let copy = self.path_of(MANIFEST_COPY);
        Some(format!(
            "{} is damaged or missing; `{}` writes it again",
            copy.display(),
            self.repair_command()
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_text_form_reads_back_even_with_windows_line_ends() {
        let of_lists = vec![SourceId { place: -1, volume: Some(i64::MIN) }, SourceId::UNKNOWN];
        let sources = Sources { of_lists, mounts: [SourceId { place: 2, volume: None }].into() };
        let written = Checksums { manifest: Md5::of(b"a"), copy: Md5::of(b"b"), sources };
        for text in [written.to_text(), written.to_text().replace('\n', "\r\n")] {
            let read = Checksums::parse(&text).unwrap();
            assert_eq!((read.manifest, read.copy), (written.manifest, written.copy));
            assert_eq!(read.sources, written.sources);
        }
        assert!(Checksums::parse(&written.to_text().replace("source", "sauce")).is_none());
    }
}
