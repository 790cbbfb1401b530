//! The checksum file, which tells whether a manifest is still the one that drivelift wrote.
//!
//! It is in the form that `md5sum -c` reads, with a line for the manifest and one for its copy.
//! Comment lines give the source of each `BlobList`. They are kept here, and not only in the job's
//! state, because they decide whether a file is a newer version of an entry or another blob.

use std::io;
use std::path::Path;

use manifest_core::{Code, Md5, Problem, Rules};
use manifest_io::ManifestItem;

use super::hashing::md5_of;
use super::layout::{CHECKSUMS, MANIFEST, MANIFEST_COPY, partial};
use super::manifest::Drive;
use super::side_files::read_limited;
use crate::disk::{Cursor, if_found};
use crate::job::{Failure, FailureKind, Fault, JobError};
use crate::pipeline::PathMatcher;

const SOURCE_MARK: &str = "# source ";
/// Enough for a quarter of a million lists.
const MAX_LENGTH: u64 = 16 << 20;

/// Where blobs came from, as hashes, which keep paths and addresses off the drive.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) struct SourceId {
    /// The folder or store, with the destination.
    pub place: i64,
    /// The file system that the folder was on, where the system tells.
    pub volume: Option<i64>,
}

impl SourceId {
    /// The source of an entry that another tool wrote.
    pub const UNKNOWN: Self = Self { place: 0, volume: None };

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
    /// The source of each list, in order.
    pub sources: Vec<SourceId>,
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
        let sources = lines.map(|line| SourceId::parse(line.strip_prefix(SOURCE_MARK)?));
        Some(Self { manifest, copy, sources: sources.collect::<Option<_>>()? })
    }

    pub(super) fn to_text(&self) -> String {
        let line = |hash: Md5, path| format!("{}  {path}\n", hash.to_string().to_lowercase());
        let mut text = line(self.manifest, MANIFEST) + &line(self.copy, MANIFEST_COPY);
        for SourceId { place, volume } in &self.sources {
            text += &match volume {
                Some(volume) => format!("{SOURCE_MARK}{place:016x} {volume:016x}\n"),
                None => format!("{SOURCE_MARK}{place:016x}\n"),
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
    Changed(Checksums),
    /// The checksum file cannot be read.
    Uncheckable(io::Error),
}

impl Drive {
    /// `md5` gives the manifest's hash, and is called only if there is one to compare it with.
    pub(crate) fn provenance(
        &self,
        md5: impl FnOnce() -> Result<Md5, JobError>,
    ) -> Result<Provenance, JobError> {
        if self.manifest_path() != self.path_of(MANIFEST) {
            return Ok(Provenance::Unknown);
        }
        let current = Checksums::read(&self.files, CHECKSUMS);
        // The manifest takes its place first, so a crash can leave its checksum still partial.
        let pending = Checksums::read(&self.files, &partial(CHECKSUMS)).unwrap_or(None);
        if matches!(current, Ok(None)) && pending.is_none() {
            return Ok(Provenance::Unknown);
        }
        let md5 = md5()?;
        Ok(match (current, pending) {
            (_, Some(pending)) if pending.manifest == md5 => Provenance::Ours(pending),
            (Ok(Some(current)), _) if current.manifest == md5 => Provenance::Ours(current),
            (Ok(Some(current)), _) => Provenance::Changed(current),
            (Ok(None), _) => Provenance::Unknown,
            (Err(error), _) => Provenance::Uncheckable(error),
        })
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
        md5_of(file)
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

    /// Says where a manifest differs from the one that drivelift wrote, if it does.
    pub(crate) fn change_warning(&self, provenance: &Provenance) -> Option<Problem> {
        let warning = |message| Some(Problem::new(Code::ManifestChanged, message));
        let checksums = match provenance {
            Provenance::Unknown | Provenance::Ours(_) => return None,
            Provenance::Changed(checksums) => checksums,
            Provenance::Uncheckable(error) => {
                return warning(format!(
                    "the manifest cannot be checked against {CHECKSUMS}: {error}"
                ));
            }
        };
        let Some(copy) = self.by_copy(checksums.copy) else {
            return warning(format!(
                "the manifest does not match {CHECKSUMS}, and neither does its copy"
            ));
        };
        let difference = first_difference(self, &copy).unwrap_or_else(|error| error.to_string());
        warning(format!(
            "the manifest is not the one that drivelift wrote: {difference}. If nobody edited it, \
             it is damaged, and {MANIFEST_COPY} has what was written"
        ))
    }
}

fn first_difference(manifest: &Drive, copy: &Drive) -> Result<String, JobError> {
    let is_content = |item: &ManifestItem| !matches!(item, ManifestItem::Problem(_));
    let mut found = manifest.read_manifest(Rules::General)?.filter(is_content);
    let mut written = copy.read_manifest(Rules::General)?.filter(is_content);
    let mut number = 1;
    loop {
        let (found, written) = (found.next(), written.next());
        if found == written {
            match found {
                None => return Ok("its blobs are the same, but its header or layout is not".into()),
                Some(ManifestItem::Blob(_)) => number += 1,
                Some(_) => {}
            }
            continue;
        }
        return Ok(match (found, written) {
            (Some(ManifestItem::Blob(found)), Some(ManifestItem::Blob(written))) => {
                if found.path == written.path {
                    format!("blob {number}, {}, has another entry", found.path)
                } else {
                    format!("blob {number} is {}, and was {}", found.path, written.path)
                }
            }
            (_, Some(ManifestItem::Blob(written))) => {
                format!("blob {number}, {}, is missing", written.path)
            }
            (Some(ManifestItem::Blob(found)), _) => {
                format!("blob {number}, {}, is new", found.path)
            }
            _ => format!("the list that starts at blob {number} differs"),
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_text_form_reads_back_even_with_windows_line_ends() {
        let sources = vec![SourceId { place: -1, volume: Some(i64::MIN) }, SourceId::UNKNOWN];
        let written = Checksums { manifest: Md5::of(b"a"), copy: Md5::of(b"b"), sources };
        for text in [written.to_text(), written.to_text().replace('\n', "\r\n")] {
            let read = Checksums::parse(&text).unwrap();
            assert_eq!((read.manifest, read.copy), (written.manifest, written.copy));
            assert_eq!(read.sources, written.sources);
        }
        assert!(Checksums::parse(&written.to_text().replace("source", "sauce")).is_none());
    }
}
