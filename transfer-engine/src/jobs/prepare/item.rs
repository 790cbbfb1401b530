//! Describes a source's file as the blob that it is to be.

use std::path::Path;
use std::rc::Rc;
use std::time::SystemTime;

use manifest_core::{BlobKind, DrivePath, Metadata, Properties};
use manifest_io::companions::FileFacts;
use manifest_io::mtime;

use super::expect::Expectations;
use super::last_look::NewerStamps;
use super::open_source::OpenSource;
use super::source::Choices;
use super::source_files::SourceFile;
use crate::api::{Failure, Fault, Warning};
use crate::base::disk::FileStamp;
use crate::drive::read::type_by_extension;
use crate::fill::{Filler, Item, key_of};
use crate::run::pipeline::InputFile;
use crate::run::{Job, Origin, Reporter, Shape};

pub(super) struct Items<'a> {
    pub job: &'a Job,
    pub choices: &'a Choices,
    pub sources: &'a [OpenSource],
    pub expectations: Expectations<'a>,
    pub filler: &'a Filler<'a>,
    pub newer: &'a NewerStamps,
}

impl Items<'_> {
    /// A file that cannot be a blob gets its outcome here.
    pub async fn describe(&self, SourceFile { source, path, stamp }: SourceFile) -> Option<Item> {
        match self.item(source, &path, stamp).await {
            Ok(item) => Some(item),
            Err(fault) => {
                self.job.reporter.record(
                    &self.sources[source].shown(&path),
                    stamp.length,
                    Err(fault),
                );
                None
            }
        }
    }

    /// Describes a file again, after it has changed under the copy.
    pub async fn refresh(&self, old: &Item) -> Result<Item, Fault> {
        let index = self.sources.iter().position(|source| Rc::ptr_eq(&source.group, &old.group));
        let index = index.ok_or_else(Fault::lost_work)?;
        let source = &self.sources[index];
        let file = source.file_of(&old.path).ok_or_else(Fault::lost_work)?;
        self.item(index, &file, self.new_stamp(index, &file)?).await
    }

    fn new_stamp(&self, index: usize, file: &Path) -> Result<FileStamp, Fault> {
        let stamp = self.sources[index].stamp_of(file)?;
        self.newer.add(index, file, &stamp)?;
        Ok(stamp)
    }

    pub async fn item(
        &self,
        index: usize,
        file: &Path,
        mut stamp: FileStamp,
    ) -> Result<Item, Fault> {
        let Self { job, choices, filler, .. } = *self;
        let source = &self.sources[index];
        let path = source.blob_path(file)?;
        let listed_kind = match source.kind {
            Some(_) => None,
            None => filler.namesakes.listed_kind(
                &filler.drives,
                &path,
                source.group.source,
                stamp.length,
            )?,
        };
        let kind = listed_kind.unwrap_or_else(|| source.kind_of(file, stamp.length));
        if kind == BlobKind::Page {
            // Its holes are looked for now, and must be those of the version that is copied.
            stamp = self.new_stamp(index, file)?;
        }
        let FileStamp { length, modified, .. } = stamp;
        let unreachable = |error| Failure::io(&source.path_of(file), &error);
        let (tree, real) = source.locate(file).map_err(unreachable)?;
        let origin = Origin::File(InputFile::source(&tree, real, stamp));
        let shape = match kind {
            BlobKind::Block => Shape::even_blocks(length, choices.drives.large_blocks)?,
            BlobKind::Page => {
                let way_out = |failure| {
                    Failure::refused(format!("{failure}, so it can only be a block blob"))
                };
                Shape::check_page_length(length).map_err(way_out)?;
                Shape::pages(length, Box::pin(origin.occupied(length)).await?)
            }
        };
        let mut metadata = Metadata::default();
        if choices.preserve_mtime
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
            fetched: None,
            shape,
            metadata,
            properties: if source.has_content_type {
                Properties::default()
            } else {
                type_by_extension(&path)
            },
            facts: FileFacts::of(stamp.attributes),
            may_reuse_names: source.reuses_names.get(),
            in_place: match &source.on_drive {
                Some(folder) => Some(path_in_place(&job.reporter, &folder.join(file))?),
                None => None,
            },
            head_start: None,
            expected: self.expectations.of(index, file)?,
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
fn path_in_place(reporter: &Reporter, path: &Path) -> Result<DrivePath, Fault> {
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
        reporter.warn(Warning::NameNotForWindows { file: text.clone() });
    }
    Ok(DrivePath::new(text)?)
}
