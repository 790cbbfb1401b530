//! A file or folder to prepare, and the names that its blobs get.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::str::FromStr;

use manifest_core::{
    BlobKind, ContainerName, Disposition, InvalidValue, Metadata, Properties, Property,
};
use manifest_io::{MAX_SIDE_FILE_LENGTH, read_metadata, read_properties};

use super::Prepare;
use super::open_source::OpenSource;
use super::trees::Trees;
use crate::disk::real_path;
use crate::drive::{SourceId, is_own_name, read_limited};
use crate::job::JobError;
use crate::pack::{Group, Mode, place_key};
use crate::run::Job;

/// A container and a folder within it, written `CONTAINER` or `CONTAINER/PREFIX`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Destination {
    pub(super) container: ContainerName,
    /// Empty, or ending in a slash.
    pub(super) prefix: String,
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

    /// What the paths of its blobs start with, which ends in a slash.
    pub(super) fn folder(&self) -> String {
        format!("{}/{}", self.container, self.prefix)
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
    pub(super) path: PathBuf,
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

    /// Gives the blob of a single file this name, under the destination, in place of the file's.
    #[must_use]
    pub fn named(mut self, name: impl Into<String>) -> Self {
        self.name = Some(name.into());
        self
    }

    /// Where the source's blobs go.
    pub fn destination(&self) -> &Destination {
        &self.destination
    }

    pub(super) fn open(
        &self,
        job: &Job,
        prepare: &Prepare,
        trees: &Rc<Trees>,
    ) -> Result<OpenSource, JobError> {
        let unreadable = JobError::io("read the source", &self.path);
        let real = real_path(&self.path).map_err(&unreadable)?;
        let (root, file) = match (real.parent(), real.file_name()) {
            (Some(folder), Some(name)) if !real.is_dir() => (folder, Some(PathBuf::from(name))),
            _ => (real.as_path(), None),
        };
        let (tree, base) = trees.of_folder(root).map_err(&unreadable)?;
        job.watch(&tree);
        let Destination { container, prefix } = &self.destination;
        // A link that the user names gives the blob its name, though the bytes are its target's.
        let own_name = || self.path.file_name()?.to_str().map(str::to_owned);
        let name = if file.is_some() { self.name.clone().or_else(own_name) } else { None };
        if file.is_none() && self.name.is_some() {
            let message = format!(
                "{} is a folder, and only a file can be given a blob's name",
                self.path.display()
            );
            return Err(JobError::Refused(message));
        }

        let mut drives = prepare.drives.folders.iter().filter_map(|folder| real_path(folder).ok());
        let is_on =
            |drive: PathBuf| real == drive || real.starts_with(drive.join(container.as_str()));
        if prepare.mode == Mode::Copy && drives.any(is_on) {
            let message = format!(
                "{} is on the drive already; to list its files where they are, add --in-place",
                self.path.display()
            );
            return Err(JobError::Refused(message));
        }

        let (own, defaults) = (&self.settings, &prepare.defaults);
        let metadata = own.metadata.as_ref().or(defaults.metadata.as_ref());
        let metadata = metadata.map(|path| load_metadata(job, path)).transpose()?;
        let properties = own.properties.as_ref().or(defaults.properties.as_ref());
        let properties = properties.map(|path| load_properties(job, path)).transpose()?;
        // A drive that is prepared in place stays the same source wherever it is mounted.
        let mut on_drive = None;
        let (location, volume) = match prepare.mode {
            Mode::InPlace => {
                let inside = self.path_on_drive(&real, prepare)?;
                let folder = if file.is_some() { inside.parent() } else { Some(inside) };
                on_drive = folder.map(Path::to_owned);
                (inside.to_string_lossy().replace(std::path::MAIN_SEPARATOR, "/").into(), None)
            }
            _ => (real.clone(), trees.volume_key(&tree)),
        };
        let id = SourceId {
            place: place_key(&location, container.as_str(), prefix, name.as_deref().unwrap_or("")),
            volume,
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
            given: self.path.clone(),
            root: root.to_owned(),
            tree,
            base,
            linked: prepare.follow_links.then(|| trees.clone()),
            on_drive,
            file,
            name,
            destination: self.destination.clone(),
            kind: own.kind.or(defaults.kind),
            has_content_type: properties
                .is_some_and(|all| all.get(Property::ContentType).is_some()),
            group,
        })
    }

    fn path_on_drive<'a>(&self, real: &'a Path, prepare: &Prepare) -> Result<&'a Path, JobError> {
        let drive = &prepare.drives.folders[0];
        let root = real_path(drive).map_err(JobError::io("read the drive", drive))?;
        let why = match real.strip_prefix(root) {
            Ok(inside) if !inside.iter().next().is_some_and(is_own_name) => return Ok(inside),
            Ok(_) => "is drivelift's own".to_owned(),
            Err(_) => format!("is not on the drive {}", drive.display()),
        };
        Err(JobError::Refused(format!(
            "{} {why}, so it cannot be listed in place",
            self.path.display()
        )))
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
