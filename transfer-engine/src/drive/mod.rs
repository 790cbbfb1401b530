//! A drive as something to read: its manifest, its files and its side files.

mod log_index;
mod output;
mod side_files;

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

use manifest_core::{Blob, BlobList, Code, DrivePath, Header, Md5, Rules};
use manifest_io::{ManifestItem, ManifestReader};
use md5::Digest;

pub(crate) use log_index::LogIndex;
pub(crate) use output::OutputFile;
pub(crate) use side_files::{SideFailure, SideFileReader, addressed, facts_of, type_by_extension};

use crate::disk::{Tree, open_regular};
use crate::job::{JobError, Stop, StopReason};
use crate::pipeline::{InputFile, PathMatcher};
use crate::run::Job;

pub(crate) const MANIFEST_NAME: &str = "DriveManifest.xml";
/// The side files that drivelift writes. No container can have this name.
pub(crate) const SIDE_FOLDER: &str = "DriveManifest.files";
pub(crate) const STATE_FOLDER: &str = ".drivelift";

/// A folder of files with a manifest that describes them.
///
/// A drive is untrusted: no path in its manifest leads out of the folder.
#[derive(Debug, Clone)]
pub struct Drive {
    pub(crate) files: Arc<PathMatcher>,
    manifest: PathBuf,
}

/// One blob of a manifest, with its place in it.
pub(crate) struct Entry {
    pub index: u64,
    pub list: Rc<BlobList>,
    pub blob: Blob,
}

impl Entry {
    pub fn size(&self) -> (u64, usize) {
        (self.blob.length, self.blob.content.extents().len())
    }
}

impl Drive {
    /// Opens a folder that holds `DriveManifest.xml`, or else a lone `*.manifest`.
    /// The path of a manifest stands for the folder that it is in.
    pub fn open(path: impl AsRef<Path>) -> Result<Self, JobError> {
        let path = path.as_ref();
        if path.is_file() {
            let folder = path.parent().filter(|parent| !parent.as_os_str().is_empty());
            return Self::with_manifest(folder.unwrap_or(Path::new(".")), path);
        }
        let tree = Arc::new(Tree::open(path).map_err(JobError::io("open the drive", path))?);
        Self::find_in(&tree)?.ok_or_else(|| {
            JobError::Refused(format!(
                "{} has no {MANIFEST_NAME} or *.manifest; prepare it first, or name its manifest \
                 with --manifest",
                path.display()
            ))
        })
    }

    /// Opens a folder whose manifest has another name or lies elsewhere. A relative `manifest` is
    /// looked for in the current folder, and then on the drive.
    pub fn with_manifest(
        folder: impl AsRef<Path>,
        manifest: impl AsRef<Path>,
    ) -> Result<Self, JobError> {
        let (folder, given) = (folder.as_ref(), manifest.as_ref());
        let tree = Tree::open(folder).map_err(JobError::io("open the drive", folder))?;
        let manifest = given.canonicalize().or_else(|_| folder.join(given).canonicalize());
        let manifest = manifest.map_err(JobError::io("open the manifest", given))?;
        Ok(Self { files: PathMatcher::new(Arc::new(tree)), manifest })
    }

    pub(crate) fn find_in(tree: &Arc<Tree>) -> Result<Option<Self>, JobError> {
        let drive = |name: &Path| {
            Some(Self { files: PathMatcher::new(tree.clone()), manifest: tree.path().join(name) })
        };
        if tree.root().symlink_metadata(MANIFEST_NAME).is_ok() {
            return Ok(drive(Path::new(MANIFEST_NAME)));
        }
        let unreadable = JobError::io("read the drive", tree.path());
        let mut found = Vec::new();
        for entry in tree.root().entries().map_err(&unreadable)? {
            let name = PathBuf::from(entry.map_err(&unreadable)?.file_name());
            if name.as_os_str().eq_ignore_ascii_case(MANIFEST_NAME) {
                return Ok(drive(&name));
            }
            if name.extension().is_some_and(|end| end.eq_ignore_ascii_case("manifest")) {
                found.push(name);
            }
        }
        found.retain(|name| drive(name).is_some_and(|drive| !drive.is_other_document()));
        found.sort();
        match &found[..] {
            [] => Ok(None),
            [only] => Ok(drive(only)),
            [first, second, ..] => Err(JobError::Refused(format!(
                "{} has both {} and {}; choose one with --manifest",
                tree.path().display(),
                first.display(),
                second.display()
            ))),
        }
    }

    /// Windows programs have `*.manifest` files of their own.
    fn is_other_document(&self) -> bool {
        let first = self.read_manifest(Rules::General).ok().and_then(|mut reader| reader.next());
        matches!(first, Some(ManifestItem::Problem(problem)) if problem.code == Code::WrongDocument)
    }

    /// The drive's folder.
    pub fn path(&self) -> &Path {
        self.files.tree.path()
    }

    /// The manifest's file.
    pub fn manifest_path(&self) -> &Path {
        &self.manifest
    }

    /// Passes each list, blob and problem of the manifest to `visit`, and returns the header.
    ///
    /// The metadata and properties files that are present are checked too. No blob data is read.
    pub fn validate(
        &self,
        rules: Rules,
        mut visit: impl FnMut(ManifestItem),
    ) -> Result<Option<Header>, JobError> {
        let (mut reader, side_files) =
            (self.read_manifest(rules)?, SideFileReader::new(&self.files));
        for item in reader.by_ref() {
            let problems = match &item {
                ManifestItem::List(list) => side_files.problems(&list.side_files, None),
                ManifestItem::Blob(blob) => side_files.problems(&blob.side_files, Some(&blob.path)),
                _ => Vec::new(),
            };
            visit(item);
            problems.into_iter().map(ManifestItem::Problem).for_each(&mut visit);
        }
        Ok(reader.header())
    }

    pub(crate) fn read_manifest(&self, rules: Rules) -> Result<ManifestReader<File>, JobError> {
        Ok(ManifestReader::new(self.open_manifest()?, rules))
    }

    /// The header, if the manifest has a drive id before its first list.
    pub fn header(&self) -> Result<Option<Header>, JobError> {
        let mut reader = self.read_manifest(Rules::General)?;
        reader.find(|item| matches!(item, ManifestItem::List(_)));
        Ok(reader.header())
    }

    /// The MD5 of the manifest's file, which a job form asks for.
    pub fn manifest_md5(&self) -> Result<Md5, JobError> {
        let mut hasher = Hashing::new(io::sink());
        let mut manifest = io::BufReader::with_capacity(1 << 16, self.open_manifest()?);
        io::copy(&mut manifest, &mut hasher)
            .map_err(JobError::io("read the manifest", &self.manifest))?;
        Ok(hasher.finish().1)
    }

    fn open_manifest(&self) -> Result<File, JobError> {
        let open = || {
            let (folder, name) = (self.manifest.parent().zip(self.manifest.file_name()))
                .ok_or(io::ErrorKind::IsADirectory)?;
            Ok(open_regular(Tree::open(folder)?.root(), name)?.0)
        };
        open().map_err(JobError::io("open the manifest", &self.manifest))
    }

    /// Validates the manifest to its end, and plans the blobs that `chosen` takes.
    /// Returns the header, or stops the job if the manifest is invalid.
    pub(crate) fn survey(
        &self,
        job: &Job,
        mut chosen: impl FnMut(&Blob) -> bool,
    ) -> Result<Option<Header>, JobError> {
        let mut reader = self.read_manifest(Rules::General)?;
        let (mut blobs, mut bytes, mut is_valid) = (0, 0u64, true);
        for item in reader.by_ref().take_while(|_| !job.is_halted()) {
            match item {
                ManifestItem::Blob(blob)
                    if chosen(&blob) && job.options.filter.admits(blob.path.as_str()) =>
                {
                    (blobs, bytes) = (blobs + 1, bytes.saturating_add(blob.length));
                }
                ManifestItem::Problem(problem) => {
                    is_valid &= !problem.is_error();
                    job.problem(&problem);
                }
                _ => {}
            }
        }
        job.plan(blobs, bytes);
        if !is_valid {
            let message = format!("{} is not a valid manifest", self.manifest.display());
            job.stop(Stop::new(StopReason::InvalidManifest, message));
        }
        Ok(reader.header().filter(|_| !job.is_halted()))
    }

    /// The blobs that pass the job's filter, from a manifest that was surveyed.
    pub(crate) fn entries<'a>(
        &self,
        job: &'a Job,
    ) -> Result<impl Iterator<Item = Entry> + use<'a>, JobError> {
        let (mut list, mut count) = (Rc::default(), 0);
        let entry = move |item| {
            match item {
                ManifestItem::List(next) => list = Rc::new(next),
                ManifestItem::Blob(blob) => {
                    count += 1;
                    let admitted = job.options.filter.admits(blob.path.as_str());
                    return admitted.then(|| Entry { index: count - 1, list: list.clone(), blob });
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

    pub(crate) fn file_of(&self, blob: &Blob) -> Arc<InputFile> {
        InputFile::listed(&self.files, local_path(&blob.file), blob.length)
    }
}

/// A drive path in this system's spelling, relative to the drive.
pub(crate) fn local_path(path: &DrivePath) -> PathBuf {
    path.as_str()[1..].replace('\\', std::path::MAIN_SEPARATOR_STR).into()
}

/// Reads at most `limit` bytes and one more, so that the caller can tell a file that is too long.
pub(crate) fn read_limited(file: File, limit: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(1024);
    file.take(limit + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// A writer that also takes the MD5 of what passes.
pub(crate) struct Hashing<W> {
    output: W,
    hasher: md5::Md5,
}

impl<W> Hashing<W> {
    pub fn new(output: W) -> Self {
        Self { output, hasher: md5::Md5::new() }
    }

    pub fn finish(self) -> (W, Md5) {
        (self.output, Md5::from_bytes(self.hasher.finalize().into()))
    }
}

impl<W: Write> Write for Hashing<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let length = self.output.write(bytes)?;
        self.hasher.update(&bytes[..length]);
        Ok(length)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.output.flush()
    }
}
