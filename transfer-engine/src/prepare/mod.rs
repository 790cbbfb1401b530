//! Files onto drives.

mod dataset;
mod source;
mod walk;

use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

use futures::{StreamExt, stream};
use manifest_core::{BlobKind, Disposition, DrivePath, Metadata, Properties};

pub use source::{Destination, Source};
use source::{OpenSource, Settings};
use walk::{Found, SourceFile};

use crate::disk::{Cursor, FileStamp, Tree};
use crate::drive::type_by_extension;
use crate::job::{Failure, Fault, JobError, JobOptions, Report};
use crate::mtime;
use crate::pack::{DriveSet, Item, Mode, Packer, key_of};
use crate::pipeline::InputFile;
use crate::run::{Job, Origin, Shape, Traffic};

/// The job that puts files on drives, hashes them, and writes each drive's manifest.
///
/// Running it again carries on, or brings the drives up to date. What they hold is kept.
/// Links, devices and empty folders are reported as skipped.
#[derive(Debug)]
#[must_use]
pub struct Prepare {
    sources: Vec<Source>,
    drives: DriveSet,
    mode: Mode,
    defaults: Settings,
    content_md5: bool,
    preserve_mtime: bool,
}

impl Prepare {
    /// Copies the sources, in order, to `DRIVE/CONTAINER/PREFIX/...`.
    pub fn new(sources: impl IntoIterator<Item = Source>, drives: DriveSet) -> Self {
        let (sources, defaults) = (sources.into_iter().collect(), Settings::default());
        Self {
            sources,
            drives,
            mode: Mode::Copy,
            defaults,
            content_md5: false,
            preserve_mtime: false,
        }
    }

    /// Copies nothing, and lists the files that are on the set's one drive already.
    pub fn in_place(drive: DriveSet, destination: Destination) -> Self {
        let sources: Vec<_> =
            drive.folders.iter().map(|root| Source::new(root, destination.clone())).collect();
        Self { mode: Mode::InPlace, ..Self::new(sources, drive) }
    }

    /// Makes every blob of this type. By default `.vhd` and `.vhdx` files become page blobs.
    pub fn blob_kind(mut self, kind: BlobKind) -> Self {
        self.defaults.kind = Some(kind);
        self
    }

    /// Writes this disposition for every blob.
    pub fn disposition(mut self, disposition: Disposition) -> Self {
        self.defaults.disposition = Some(disposition);
        self
    }

    /// Gives every blob the metadata in this file.
    pub fn metadata_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.defaults.metadata = Some(path.into());
        self
    }

    /// Gives every blob the properties in this file. A content type in it replaces those guessed.
    pub fn properties_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.defaults.properties = Some(path.into());
        self
    }

    /// Also records the MD5 of each whole file of several blocks, which takes a second, serial pass.
    pub fn content_md5(mut self, wanted: bool) -> Self {
        self.content_md5 = wanted;
        self
    }

    /// Keeps each file's modification time, on the drive and in the metadata `mtime`.
    pub fn preserve_mtime(mut self, wanted: bool) -> Self {
        self.preserve_mtime = wanted;
        self
    }

    /// Runs the job.
    pub async fn run(self, options: JobOptions) -> Result<Report, JobError> {
        Job::run("prepare", Traffic::Hashing, options, async move |job| self.prepare(job).await)
            .await
    }

    async fn prepare(self, job: &Rc<Job>) -> Result<(), JobError> {
        if self.mode == Mode::InPlace && self.sources.len() != 1 {
            return Err(JobError::Refused("--in-place takes exactly one drive".into()));
        }
        let mut sources: Vec<OpenSource> = Vec::new();
        for source in &self.sources {
            let source = source.open(job, &self)?;
            if sources.iter().all(|other| other.group.0.source != source.group.0.source) {
                sources.push(source);
            }
        }
        let kept = self.survey(job, &sources)?;
        if job.is_halted() {
            return Ok(());
        }
        let keys = sources.iter().map(|source| source.group.0.source).collect();
        let packer = Packer::open(job, self.drives.clone(), self.mode, keys)?;

        let found: Box<dyn Iterator<Item = _>> = match kept {
            Some(kept) => Box::new(kept.into_iter()),
            None => Box::new(self.walk(job, &sources)),
        };
        let item = async |(source, found): (&OpenSource, Found)| match found {
            Found::Rejected { shown, outcome } => {
                job.reject(&shown, outcome);
                None
            }
            Found::File(file) => match self.item(job, source, &file).await {
                Ok(item) => Some(item),
                Err(fault) => {
                    job.conclude(&source.shown(&file.path), file.stamp.length, Err(fault));
                    None
                }
            },
        };
        let refresh = async |old: &Item| {
            let (source, file) = sources
                .iter()
                .find_map(|source| source.file_of(old))
                .ok_or_else(Fault::lost_work)?;
            self.item(job, source, &restat(&source.tree, file)?).await
        };
        packer.pack_all(stream::iter(found).filter_map(item), refresh).await;
        packer.finish().await;
        job.require_blobs("the sources hold no file to prepare, or none passes the filters");
        Ok(())
    }

    fn walk<'a>(
        &'a self,
        job: &'a Job,
        sources: &'a [OpenSource],
    ) -> impl Iterator<Item = (&'a OpenSource, Found)> {
        let drives: Vec<_> =
            self.drives.folders.iter().filter_map(|folder| folder.canonicalize().ok()).collect();
        sources.iter().flat_map(move |source| {
            source
                .walk(&job.options.filter, self.mode, drives.clone())
                .map(move |found| (source, found))
        })
    }

    /// Counts the work, and refuses a file that is too large before anything is copied.
    /// Returns what it found if that is little enough to keep, which spares a second walk.
    fn survey<'a>(
        &'a self,
        job: &'a Job,
        sources: &'a [OpenSource],
    ) -> Result<Option<Vec<(&'a OpenSource, Found)>>, JobError> {
        let room = (job.options.memory / 4096) as usize;
        let (mut kept, mut blobs, mut bytes) = (Some(Vec::new()), 0, 0u64);
        for (source, found) in self.walk(job, sources).take_while(|_| !job.is_halted()) {
            if let Found::File(SourceFile { path, stamp }) = &found {
                (blobs, bytes) = (blobs + 1, bytes.saturating_add(stamp.length));
                let fits = match source.kind_of(path) {
                    BlobKind::Block => {
                        Shape::block_length(stamp.length, self.drives.large_blocks).map(drop)
                    }
                    BlobKind::Page => {
                        Shape::check_page_length(stamp.length / 512 * 512).map_err(|failure| {
                            Failure::refused(format!(
                                "{failure}; use --blob-type block with --large-blocks"
                            ))
                        })
                    }
                };
                fits.map_err(|failure| {
                    JobError::Refused(format!("{}: {failure}", source.shown(path)))
                })?;
            }
            kept = kept.filter(|kept| kept.len() < room);
            kept.iter_mut().zip([(source, found)]).for_each(|(kept, found)| kept.push(found));
        }
        job.plan(blobs, bytes);
        Ok(kept)
    }

    async fn item(&self, job: &Job, source: &OpenSource, file: &SourceFile) -> Result<Item, Fault> {
        let FileStamp { length, modified, changed, .. } = file.stamp;
        let path = source.blob_path(&file.path)?;
        let origin = Origin::File(InputFile::source(&source.tree, file.path.clone(), length));
        let shape = match source.kind_of(&file.path) {
            BlobKind::Block => Shape::even_blocks(length, self.drives.large_blocks)?,
            BlobKind::Page => {
                let way_out =
                    |failure| Failure::refused(format!("{failure}; use --blob-type block"));
                Shape::check_page_length(length).map_err(way_out)?;
                Shape::pages(length, Box::pin(origin.occupied(length)).await?)
            }
        };
        let mut metadata = Metadata::default();
        if let Some(text) = self.preserve_mtime.then(|| mtime::format(modified)).flatten() {
            metadata.set(mtime::NAME, &text)?;
        }
        let nanoseconds =
            jiff::Timestamp::try_from(modified).map_or(0, |time| time.as_nanosecond());
        Ok(Item {
            group: source.group.clone(),
            snapshot: None,
            length,
            version: key_of(&[
                &length.to_le_bytes(),
                &nanoseconds.to_le_bytes(),
                &changed.to_le_bytes(),
            ]),
            origin,
            shape,
            metadata,
            properties: if source.has_content_type {
                Properties::default()
            } else {
                type_by_extension(&path)
            },
            facts: None,
            modified: self.preserve_mtime.then_some(modified),
            in_place: (self.mode == Mode::InPlace)
                .then(|| path_in_place(job, &file.path))
                .transpose()?,
            path,
        })
    }
}

fn restat(tree: &Arc<Tree>, path: &Path) -> Result<SourceFile, Failure> {
    let metadata = Cursor::default().metadata(tree, path);
    let metadata = metadata.map_err(|error| Failure::io(&tree.path().join(path), &error))?;
    Ok(SourceFile { path: path.to_owned(), stamp: FileStamp::from(&metadata) })
}

/// The `FilePath` of a file that stays where it is, and so cannot be given a safer name.
fn path_in_place(job: &Job, path: &Path) -> Result<DrivePath, Fault> {
    let (mut text, mut is_safe) = (String::with_capacity(path.as_os_str().len() + 1), true);
    for segment in path.iter().map(|segment| segment.to_string_lossy()) {
        if segment.contains('\\') {
            return Err(Failure::refused(
                "a manifest cannot name a file with '\\' in its name; rename it",
            )
            .into());
        }
        is_safe &= DrivePath::safe_segment(&segment) == segment;
        text.extend(["\\", &segment]);
    }
    if !is_safe {
        job.warn(&format!(
            "Windows cannot open {text}; rename it if the drive is to be read there"
        ));
    }
    Ok(DrivePath::new(text)?)
}
