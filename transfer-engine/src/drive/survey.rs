//! The two passes of a job over a manifest.
//!
//! The survey checks the whole manifest before anything is written, and announces its blobs. The
//! second pass hands them out one at a time, so no job holds a manifest in memory.

use std::rc::Rc;

use manifest_core::{Blob, BlobList, Header, Md5, Rules};
use manifest_io::ManifestItem;

use super::checksums::Provenance;
use super::clashes::NameClashes;
use super::layout::{CHECKSUMS, STATE_FOLDER, local_path};
use super::manifest::{Drive, ListedBlob};
use super::side_files::SideFileReader;
use super::unlisted::{FileSet, warn_of_set_aside, warn_of_unlisted};
use crate::disk::Cursor;
use crate::job::{JobError, Stop, StopReason};
use crate::run::{Job, Work};
use crate::threads::side_by_side;

/// How many blobs `validate` compares in memory. It has no `--memory` to go by.
const VALIDATE_MEMORY: u64 = 256 << 20;

/// One blob of a manifest, with its place in it.
pub(crate) struct ManifestEntry {
    pub index: u64,
    /// Its place in the order in which the job reads.
    pub priority: u64,
    /// The total length of the blobs before it.
    pub position: u64,
    pub list: Rc<BlobList>,
    pub blob: Blob,
}

impl Work for ManifestEntry {
    fn name(&self) -> &str {
        self.blob.path.as_str()
    }

    fn length(&self) -> u64 {
        self.blob.length
    }

    fn extent_count(&self) -> usize {
        self.blob.content.extents().len()
    }
}

/// How much of a drive a job has before it.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Scope {
    /// The manifest may be a copy, in any folder.
    Manifest,
    /// The folder is the drive, and is looked through for files that the manifest leaves out.
    WholeDrive,
    /// The job has dealt with the blobs already, so nothing but an error is announced.
    Recheck,
}

/// What is known of a valid manifest.
pub(crate) struct Survey {
    pub header: Header,
    pub md5: Md5,
    /// The hash that the copy should have, if the manifest is as drivelift wrote it.
    pub copy_md5: Option<Md5>,
    /// The total length of its blobs, chosen or not.
    pub length: u64,
}

impl Drive {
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
        let ((), change) = side_by_side(read_all, || self.change());
        let mut problems = clashes.problems(std::slice::from_ref(self), None, |_| true)?;
        problems.extend(change?.map(|change| change.problem(self)));
        for problem in problems {
            visit(ManifestItem::Problem(problem));
        }
        Ok(reader.header())
    }

    /// Validates the manifest to its end, and plans the blobs that `is_chosen` takes and that pass
    /// the job's filter. Returns `None` if the job has halted, as it does for an invalid manifest.
    pub(crate) fn survey(
        &self,
        job: &Job,
        scope: Scope,
        mut is_chosen: impl FnMut(&Blob) -> bool,
    ) -> Result<Option<Survey>, JobError> {
        let mut reader = self.read_manifest(Rules::General)?;
        let mut listed_files = FileSet::default();
        let mut length = 0u64;
        let read_all = || {
            let mut blobs = 0;
            let mut bytes = 0u64;
            let mut is_valid = true;
            for item in reader.by_ref().take_while(|_| !job.is_halted()) {
                listed_files.add_named_by(&item);
                match item {
                    ManifestItem::Blob(_) if scope == Scope::Recheck => {}
                    ManifestItem::Problem(problem)
                        if scope == Scope::Recheck && !problem.is_error() => {}
                    ManifestItem::Blob(blob) => {
                        length = length.saturating_add(blob.length);
                        let is_admitted = job.filter.admits(blob.path.as_str());
                        if is_chosen(&blob) && is_admitted {
                            blobs += 1;
                            bytes = bytes.saturating_add(blob.length);
                        }
                    }
                    ManifestItem::Problem(problem) => {
                        is_valid &= !problem.is_error();
                        job.problem(&problem);
                    }
                    _ => {}
                }
            }
            job.plan(blobs, bytes);
            is_valid
        };
        let halt = job.halt_signal();
        let look_around = || {
            let found_files = match scope {
                Scope::Manifest | Scope::Recheck => None,
                Scope::WholeDrive => Some(FileSet::on(self, &halt)),
            };
            (self.md5_unless_overlong(), found_files)
        };
        let (is_valid, (md5, found_files)) = side_by_side(read_all, look_around);
        let md5 = match md5? {
            Some(md5) => md5,
            None if is_valid => self.manifest_md5()?,
            None => Md5::of(b""),
        };
        let provenance = self.provenance(md5);
        if matches!(provenance, Provenance::Changed | Provenance::Uncheckable) && is_valid {
            job.warn(&format!(
                "{} does not confirm the manifest",
                self.path_of(CHECKSUMS).display()
            ));
        }
        if !is_valid {
            let message = format!("{} is not a valid manifest", self.manifest_path().display());
            job.stop(Stop::new(StopReason::InvalidManifest, message));
        }
        let (Some(header), false) = (reader.header(), job.is_halted()) else { return Ok(None) };
        if header.credential.is_some() && scope != Scope::Recheck {
            job.add_finding(|found| found.drives_with_credential += 1);
        }
        if let Some(found_files) = found_files {
            if found_files != listed_files {
                warn_of_unlisted(job, self)?;
            }
            warn_of_set_aside(job, self);
        }
        let copy_md5 = match provenance {
            Provenance::Ours(checksums) => Some(checksums.copy),
            _ => None,
        };
        // A copy lacks the credential, but must stand for the same job as its manifest.
        let checksums = self.lost_manifest().and_then(|lost| lost.checksums.as_ref());
        let md5 = checksums.map_or(md5, |checksums| checksums.manifest);
        Ok(Some(Survey { header, md5, copy_md5, length }))
    }

    /// Whether the folder is a drive, and not just where a copy of its manifest lies.
    pub fn has_files(&self) -> bool {
        const ENOUGH: usize = 100;
        let is_there = |listed: ListedBlob| {
            self.files.open(&mut Cursor::default(), &local_path(&listed.blob.file)).is_ok()
        };
        (self.has_usual_manifest() && self.path_of(STATE_FOLDER).exists())
            || self
                .listed()
                .is_ok_and(|blobs| blobs.map_while(Result::ok).take(ENOUGH).any(is_there))
    }

    /// The blobs that pass the job's filter, from a manifest that was surveyed.
    pub(crate) fn entries<'a>(
        &self,
        job: &'a Job,
    ) -> Result<impl Iterator<Item = ManifestEntry> + use<'a>, JobError> {
        let mut list = Rc::default();
        let mut count = 0;
        let mut length = 0u64;
        let entry = move |item| {
            match item {
                ManifestItem::List(next) => list = Rc::new(next),
                ManifestItem::Blob(blob) => {
                    let (index, position) = (count, length);
                    count += 1;
                    length = length.saturating_add(blob.length);
                    if job.options.filter.admits(blob.path.as_str()) {
                        return Some(ManifestEntry {
                            index,
                            priority: index,
                            position,
                            list: list.clone(),
                            blob,
                        });
                    }
                }
                ManifestItem::Problem(problem) if problem.is_error() => {
                    let message = format!("the manifest changed during the job: {problem}");
                    job.stop(Stop::new(StopReason::InvalidManifest, message));
                }
                _ => {}
            }
            None
        };
        Ok(self.read_manifest(Rules::General)?.filter_map(entry))
    }
}
