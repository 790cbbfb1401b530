//! A file or folder to prepare, and the names that its blobs get.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::str::FromStr;
use std::sync::Arc;

use manifest_core::{
    BlobKind, BlobPath, ContainerName, Disposition, InvalidValue, Metadata, Properties, Property,
};
use manifest_io::{MAX_SIDE_FILE_LENGTH, read_metadata, read_properties};

use super::Prepare;
use super::walk::Walk;
use crate::disk::{Cursor, FileStamp, Tree};
use crate::drive::{SourceId, read_limited};
use crate::job::{Failure, Fault, JobError};
use crate::pack::{Group, Mode, NamedSource, key_of};
use crate::run::Job;

/// A container and a folder within it, written `CONTAINER` or `CONTAINER/PREFIX`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Destination {
    container: ContainerName,
    /// Empty, or ending in a slash.
    prefix: String,
}

impl Destination {
    pub(super) fn new(container: ContainerName, prefix: &str) -> Result<Self, InvalidValue> {
        let prefix = prefix.trim_end_matches('/');
        let prefix = if prefix.is_empty() { String::new() } else { format!("{prefix}/") };
        container.blob(&format!("{prefix}x"))?;
        Ok(Self { container, prefix })
    }

    /// The container.
    pub fn container(&self) -> &ContainerName {
        &self.container
    }
}

impl FromStr for Destination {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let (container, prefix) = text.split_once('/').unwrap_or((text, ""));
        Self::new(container.parse()?, prefix)
    }
}

/// A file or folder to prepare.
#[derive(Debug, Clone)]
pub struct Source {
    path: PathBuf,
    destination: Destination,
    /// For a single file, the whole name of its blob in place of the file's own.
    pub(super) name: Option<String>,
    pub(super) settings: Settings,
}

/// What a dataset row may set for its source, and a job for all.
#[derive(Debug, Clone, Default)]
pub(super) struct Settings {
    pub kind: Option<BlobKind>,
    pub disposition: Option<Disposition>,
    pub metadata: Option<PathBuf>,
    pub properties: Option<PathBuf>,
}

impl Source {
    /// A folder's contents go under the destination without the folder's own name.
    /// A file goes there under its name.
    pub fn new(path: impl Into<PathBuf>, destination: Destination) -> Self {
        Self { path: path.into(), destination, name: None, settings: Settings::default() }
    }

    /// Where the source's blobs go.
    pub fn destination(&self) -> &Destination {
        &self.destination
    }

    pub(super) fn open(&self, job: &Job, prepare: &Prepare) -> Result<OpenSource, JobError> {
        let unreadable = JobError::io("read the source", &self.path);
        let real = self.path.canonicalize().map_err(&unreadable)?;
        let (root, file) = match (real.parent(), real.file_name()) {
            (Some(folder), Some(name)) if !real.is_dir() => (folder, Some(PathBuf::from(name))),
            _ => (real.as_path(), None),
        };
        let tree = Arc::new(Tree::open(root).map_err(&unreadable)?);
        job.watch(&tree);
        let Destination { container, prefix } = &self.destination;
        // A link that the user names gives the blob its name, though the bytes are its target's.
        let own_name = || self.path.file_name()?.to_str().map(str::to_owned);
        let name = if file.is_some() { self.name.clone().or_else(own_name) } else { None };

        let mut drives =
            prepare.drives.folders.iter().filter_map(|folder| folder.canonicalize().ok());
        let is_on =
            |drive: PathBuf| real == drive || real.starts_with(drive.join(container.as_str()));
        if prepare.mode == Mode::Copy && drives.any(is_on) {
            let message =
                format!("{} is on the drive already; use --in-place", self.path.display());
            return Err(JobError::Refused(message));
        }

        let (own, defaults) = (&self.settings, &prepare.defaults);
        let metadata = own.metadata.as_ref().or(defaults.metadata.as_ref());
        let metadata = metadata.map(|path| load_metadata(job, path)).transpose()?;
        let properties = own.properties.as_ref().or(defaults.properties.as_ref());
        let properties = properties.map(|path| load_properties(job, path)).transpose()?;
        // A drive that is prepared in place stays the same source wherever it is mounted.
        let (location, volume) = match prepare.mode {
            Mode::Copy => (real.as_path(), tree.file_system().volume_id()),
            Mode::InPlace => (Path::new(""), None),
        };
        let id = SourceId {
            place: key_of(&[
                location.as_os_str().as_encoded_bytes(),
                container.as_str().as_bytes(),
                prefix.as_bytes(),
                name.as_deref().unwrap_or_default().as_bytes(),
            ]),
            volume: volume.map(|volume| key_of(&[volume.as_bytes()])),
        };
        let disposition = own.disposition.or(defaults.disposition);
        let group = Group::new(
            id,
            metadata.as_ref(),
            properties.as_ref(),
            disposition,
            prepare.content_md5,
        );
        Ok(OpenSource {
            tree,
            file,
            name,
            destination: self.destination.clone(),
            kind: own.kind.or(defaults.kind),
            has_content_type: properties
                .is_some_and(|all| all.get(Property::ContentType).is_some()),
            group,
        })
    }
}

fn load_metadata(job: &Job, path: &Path) -> Result<Metadata, JobError> {
    let metadata = read_metadata(&load(path)?).map_err(JobError::invalid(path))?;
    let is_plain = |value: &str| value.bytes().all(|byte| (b' '..=b'~').contains(&byte));
    for (name, _) in metadata.iter().filter(|(_, value)| !is_plain(value.trim())) {
        job.warn(&format!(
            "{}: Azure will refuse {name}, whose value is not plain ASCII",
            path.display()
        ));
    }
    Ok(metadata)
}

fn load_properties(job: &Job, path: &Path) -> Result<Properties, JobError> {
    let (properties, warnings) = read_properties(&load(path)?).map_err(JobError::invalid(path))?;
    for warning in warnings {
        job.warn(&format!("{}: {warning}", path.display()));
    }
    Ok(properties)
}

fn load(path: &Path) -> Result<Vec<u8>, JobError> {
    File::open(path)
        .and_then(|file| read_limited(file, MAX_SIDE_FILE_LENGTH))
        .map_err(JobError::io("read", path))
}

pub(super) struct OpenSource {
    pub tree: Arc<Tree>,
    /// Set if the source is this one file of the tree.
    file: Option<PathBuf>,
    name: Option<String>,
    destination: Destination,
    kind: Option<BlobKind>,
    pub has_content_type: bool,
    pub group: Rc<Group>,
}

impl OpenSource {
    pub fn walk<'a>(&'a self, job: &'a Job, mode: Mode, drives: Vec<PathBuf>) -> Walk<'a> {
        Walk::new(job, &self.tree, self.file.as_deref(), mode, drives)
    }

    pub fn blob_path(&self, file: &Path) -> Result<BlobPath, Fault> {
        let Some(name) = self.name.as_deref().or(file.to_str()) else {
            return Err(Failure::refused(
                "the name is not UTF-8, which a blob's must be; rename it",
            )
            .into());
        };
        let Destination { container, prefix } = &self.destination;
        Ok(container
            .blob(&[prefix.as_str(), &name.replace(std::path::MAIN_SEPARATOR, "/")].concat())?)
    }

    pub fn kind_of(&self, file: &Path) -> BlobKind {
        let is_disk = |end: &std::ffi::OsStr| {
            end.eq_ignore_ascii_case("vhd") || end.eq_ignore_ascii_case("vhdx")
        };
        let by_name =
            || if file.extension().is_some_and(is_disk) { BlobKind::Page } else { BlobKind::Block };
        self.kind.unwrap_or_else(by_name)
    }

    pub fn named(&self) -> NamedSource {
        let name = match &self.file {
            Some(file) => self.shown(file),
            None => self.tree.path().display().to_string(),
        };
        NamedSource { id: self.group.source, name }
    }

    /// What a file is like now.
    pub fn stamp_of(&self, file: &Path) -> Result<FileStamp, Failure> {
        match Cursor::default().metadata(&self.tree, file) {
            Ok(metadata) => Ok(FileStamp::from(&metadata)),
            Err(error) => Err(Failure::io(&self.tree.path().join(file), &error)),
        }
    }

    pub fn shown(&self, file: &Path) -> String {
        self.tree.path().join(file).display().to_string()
    }
}
