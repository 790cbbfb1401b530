//! Files onto drives.

mod dataset;
mod inventory;
mod order;
mod source;
mod survey;
mod walk;

use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::SystemTime;

use futures::StreamExt;
use manifest_core::{BlobKind, Disposition, DrivePath, Metadata, Properties};

pub use source::{Destination, Source};

use self::inventory::{Inventory, Line, What};
use self::order::{SourceFile, in_reading_order};
use self::source::{OpenSource, Settings};
use self::survey::Surveyor;
use crate::disk::FileStamp;
use crate::drive::type_by_extension;
use crate::job::{Failure, FailureKind, Fault, JobError, JobOptions, Report};
use crate::mtime;
use crate::pack::{DriveSet, Item, Mode, Packer, key_of};
use crate::pipeline::InputFile;
use crate::run::{Job, Origin, Shape, Traffic};

/// How often files that appear during a job are still taken. Any that come later fail.
const MAX_WALKS: u32 = 3;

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
        Self {
            sources: sources.into_iter().collect(),
            drives,
            mode: Mode::Copy,
            defaults: Settings::default(),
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
            if sources.iter().all(|other| other.group.source != source.group.source) {
                sources.push(source);
            }
        }
        let mut surveyor =
            Surveyor { job, sources: &sources, drives: &self.drives, mode: self.mode, seen: None };
        let inventory = surveyor.walk()?;
        if job.is_halted() {
            return Ok(());
        }
        let names = sources.iter().map(OpenSource::named).collect();
        let packer = Packer::open(job, self.drives.clone(), self.mode, names)?;
        if let Err(error) = self.pack_sources(&packer, &mut surveyor, inventory).await {
            job.stop(Fault::from(error));
        }
        packer.finish().await;
        job.require_blobs("the sources hold no file to prepare, or none passes the filters");
        Ok(())
    }

    async fn pack_sources(
        &self,
        packer: &Packer<'_>,
        surveyor: &mut Surveyor<'_>,
        mut inventory: Inventory,
    ) -> Result<(), JobError> {
        let Surveyor { job, sources, .. } = *surveyor;
        for _ in 0..MAX_WALKS {
            self.pack_inventory(job, packer, sources, &mut inventory).await?;
            match surveyor.walk_again(&mut inventory)? {
                Some(new) => inventory = new,
                None => return Ok(()),
            }
        }
        for line in inventory.lines()? {
            let Line { source, path, what: What::File(stamp) } = line? else { continue };
            let message = "it appeared while the job ran, in a source that keeps changing";
            let failure = Failure::new(FailureKind::Changed, message);
            let length = FileStamp::from(stamp).length;
            job.record(&sources[source].shown(path.as_ref()), length, Err(failure.into()));
        }
        Ok(())
    }

    async fn pack_inventory(
        &self,
        job: &Job,
        packer: &Packer<'_>,
        sources: &[OpenSource],
        inventory: &mut Inventory,
    ) -> Result<(), JobError> {
        let item = async |SourceFile { source, path, stamp }| {
            let (source, path) = (&sources[source], path.as_path());
            match self.item(job, source, path, stamp).await {
                Ok(item) => Some(item),
                Err(fault) => {
                    job.record(&source.shown(path), stamp.length, Err(fault));
                    None
                }
            }
        };
        let refresh = async |old: &Item| {
            let source = sources.iter().find(|source| Rc::ptr_eq(&source.group, &old.group));
            let (Some(source), Origin::File(file)) = (source, &old.origin) else {
                return Err(Fault::lost_work());
            };
            self.item(job, source, file.path(), source.stamp_of(file.path())?).await
        };
        let files = in_reading_order(job, sources, inventory.lines()?);
        packer.pack_all(files.filter_map(item), refresh).await;
        Ok(())
    }

    async fn item(
        &self,
        job: &Job,
        source: &OpenSource,
        file: &Path,
        mut stamp: FileStamp,
    ) -> Result<Item, Fault> {
        let path = source.blob_path(file)?;
        let kind = source.kind_of(file);
        if kind == BlobKind::Page {
            // Its holes are looked for now, and must be those of the version that is copied.
            stamp = source.stamp_of(file)?;
        }
        let FileStamp { length, modified, .. } = stamp;
        let origin = Origin::File(InputFile::source(&source.tree, file.to_owned(), stamp));
        let shape = match kind {
            BlobKind::Block => Shape::even_blocks(length, self.drives.large_blocks)?,
            BlobKind::Page => {
                let way_out =
                    |failure| Failure::refused(format!("{failure}; use --blob-type block"));
                Shape::check_page_length(length).map_err(way_out)?;
                Shape::pages(length, Box::pin(origin.occupied(length)).await?)
            }
        };
        let mut metadata = Metadata::default();
        if self.preserve_mtime
            && let Some(text) = mtime::format(modified)
        {
            metadata.set(mtime::NAME, &text)?;
        }
        Ok(Item {
            group: source.group.clone(),
            snapshot: None,
            length,
            version: version_of(&stamp),
            origin,
            shape,
            metadata,
            properties: if source.has_content_type {
                Properties::default()
            } else {
                type_by_extension(&path)
            },
            facts: None,
            modified: if self.preserve_mtime { Some(modified) } else { None },
            in_place: match self.mode {
                Mode::Copy => None,
                Mode::InPlace => Some(path_in_place(job, file)?),
            },
            path,
        })
    }
}

/// A number that is the same in a later run only if the file's bytes are.
fn version_of(stamp: &FileStamp) -> i64 {
    let nanoseconds = |time| jiff::Timestamp::try_from(time).map_or(0, |time| time.as_nanosecond());
    let modified = nanoseconds(stamp.modified);
    let mut version = key_of(&[
        &stamp.length.to_le_bytes(),
        &modified.to_le_bytes(),
        &stamp.changed.to_le_bytes(),
    ]);
    // FAT and exFAT keep times in steps of 10 ms to 2 s, so a file that was written just now can
    // change again under the same time. It gets a version that no later run will see.
    if modified % 10_000_000 == 0 {
        let now = nanoseconds(SystemTime::now());
        if now.abs_diff(modified) < 2_000_000_000 {
            version ^= now as i64;
        }
    }
    version
}

/// The `FilePath` of a file that stays where it is, and so cannot be given a safer name.
fn path_in_place(job: &Job, path: &Path) -> Result<DrivePath, Fault> {
    let mut text = String::with_capacity(path.as_os_str().len() + 1);
    let mut is_safe = true;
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
