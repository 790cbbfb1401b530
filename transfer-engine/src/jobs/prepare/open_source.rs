//! A source while a job reads it: its files, and the blobs that they give.

use std::cell::Cell;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

use manifest_core::limits::PAGE_LENGTH;
use manifest_core::{BlobKind, BlobPath, FileAttributes, Metadata, NodePath, Properties, Property};
use manifest_io::companions::SourceId;
use manifest_io::{MAX_SIDE_FILE_LENGTH, read_metadata, read_properties};

use super::attributes::{Losses, attributes_of};
use super::source::{Choices, Destination, Source};
use super::trees::Trees;
use crate::api::{Failure, FailureKind, Fault, JobError, Remedy, Warning};
use crate::base::disk::{self, Dir, FileStamp, Tree, read_limited, real_path};
use crate::drive::{is_own_name, payload_top};
use crate::fill::{Group, Mode, NamedSource, key_of, place_key};
use crate::run::Reporter;

/// The folders that cameras make at the top of a card, always in capitals.
const CAMERA_FOLDERS: &[&str] =
    &["AVCHD", "BPAV", "CONTENTS", "DCIM", "M4ROOT", "MP_ROOT", "PRIVATE", "XDROOT"];

pub(super) struct OpenSource {
    /// The path as the user gave it.
    pub given: PathBuf,
    /// The real path of its folder, from which its files' paths start.
    pub root: PathBuf,
    /// The tree that holds the root, and the root's path within it.
    pub tree: Arc<Tree>,
    pub base: PathBuf,
    /// Set if links are followed.
    pub linked: Option<Rc<Trees>>,
    /// Where the root is on the drive, if its files are listed in place.
    pub on_drive: Option<PathBuf>,
    /// Whether the drive is to have an ASC MHL history at its top.
    pub gets_history: bool,
    /// Set if the source is this one file of the folder.
    pub file: Option<PathBuf>,
    pub name: Option<String>,
    pub destination: Destination,
    pub kind: Option<BlobKind>,
    pub has_content_type: bool,
    /// Whether it is a camera's card that is copied.
    pub is_card: bool,
    /// Whether a changed file is another one, as on a card or after the source was erased.
    pub reuses_names: Cell<bool>,
    pub group: Rc<Group>,
}

impl OpenSource {
    pub fn open(
        reporter: &Reporter,
        source: &Source,
        choices: &Choices,
        trees: &Rc<Trees>,
    ) -> Result<Self, JobError> {
        let unreadable = JobError::io("read the source", &source.path);
        let real = real_path(&source.path).map_err(&unreadable)?;
        let (root, file) = match (real.parent(), real.file_name()) {
            (Some(folder), Some(name)) if !real.is_dir() => (folder, Some(PathBuf::from(name))),
            _ => (real.as_path(), None),
        };
        let (tree, base) = trees.of_folder(root).map_err(&unreadable)?;
        reporter.watch(&tree);
        let Destination { container, prefix } = &source.destination;
        // A link that the user names gives the blob its name, though the bytes are its target's.
        let own_name = || source.path.file_name()?.to_str().map(str::to_owned);
        let name = if file.is_some() { source.name.clone().or_else(own_name) } else { None };
        if file.is_none() && source.name.is_some() {
            return Err(JobError::FolderWithName { folder: source.path.clone() });
        }

        let mut drives = choices.drives.all_folders().filter_map(|folder| real_path(folder).ok());
        let handover = choices.drives.handover();
        let is_on = |drive: PathBuf| {
            real == drive
                || real.starts_with(drive.join(payload_top(handover)).join(container.as_str()))
        };
        if choices.mode == Mode::Copy && drives.any(is_on) {
            return Err(JobError::SourceOnDrive { path: source.path.clone() });
        }

        let (own, defaults) = (&source.settings, &choices.defaults);
        let metadata = own.metadata.as_ref().or(defaults.metadata.as_ref());
        let metadata = metadata.map(|path| load_metadata(reporter, path)).transpose()?;
        let properties = own.properties.as_ref().or(defaults.properties.as_ref());
        let properties = properties.map(|path| load_properties(reporter, path)).transpose()?;
        // A drive that is prepared in place stays the same source wherever it is mounted.
        let mut on_drive = None;
        let (location, volume) = match choices.mode {
            Mode::InPlace => {
                let inside = path_on_drive(source, &real, choices)?;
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
            choices.content_md5,
        );
        let is_card = file.is_none() && on_drive.is_none() && has_camera_folder(root);
        Ok(Self {
            is_card,
            reuses_names: Cell::new(is_card),
            given: source.path.clone(),
            root: root.to_owned(),
            tree,
            base,
            linked: choices.follow_links.then(|| trees.clone()),
            on_drive,
            gets_history: handover.mhl,
            file,
            name,
            destination: source.destination.clone(),
            kind: own.kind.or(defaults.kind),
            has_content_type: properties
                .is_some_and(|all| all.get(Property::ContentType).is_some()),
            group,
        })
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

    /// Where a link or a folder belongs. The source's own folder is the destination.
    pub fn node_path(&self, path: &Path) -> Result<NodePath, Fault> {
        if path.as_os_str().is_empty() {
            Ok(self.destination.folder().trim_end_matches('/').parse()?)
        } else {
            Ok(NodePath::Inside(self.blob_path(path)?))
        }
    }

    /// The file that would give a blob this path.
    pub fn file_of(&self, path: &BlobPath) -> Option<PathBuf> {
        if let Some(file) = &self.file {
            return if self.blob_path(file).ok()? == *path { Some(file.clone()) } else { None };
        }
        let Destination { container, prefix } = &self.destination;
        let name = path.name().strip_prefix(prefix.as_str())?;
        let is_file_name = name.split('/').all(|segment| !matches!(segment, "" | "." | ".."));
        if path.container_str() != container.as_str() || !is_file_name {
            return None;
        }
        Some(name.replace('/', std::path::MAIN_SEPARATOR_STR).into())
    }

    /// The whole path of a file.
    pub fn path_of(&self, file: &Path) -> PathBuf {
        self.tree.path_of(self.base.join(file))
    }

    pub fn open_folder(&self, path: &Path) -> io::Result<Dir> {
        let (tree, inside) = self.locate(path)?;
        tree.folder(&inside)
    }

    /// Stands for one of its folders, among those of all sources.
    pub fn place_of(&self, folder: &Path) -> i64 {
        let folder = folder.to_string_lossy().replace(std::path::MAIN_SEPARATOR, "/");
        key_of(&[&self.group.source.place.to_le_bytes(), folder.as_bytes()])
    }

    /// Whether the source surely has no file at this path. One that cannot be looked at may be there.
    pub fn lacks(&self, file: &Path) -> bool {
        let path = self.path_of(file);
        match path.symlink_metadata() {
            Ok(found) => found.is_dir() || (found.is_symlink() && !self.follows_links()),
            Err(error) => {
                // Behind a link that leads nowhere, the file may be on a disk that is not mounted.
                let is_broken_link = |folder: &Path| folder.is_symlink() && !folder.exists();
                matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
                    && !path.ancestors().take(file.iter().count()).any(is_broken_link)
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        let Ok(folder) = self.tree.folder(&self.base) else { return true };
        !folder.entries().is_ok_and(|mut entries| entries.next().is_some())
    }

    /// Why a walk did not find a file that a list names at this place.
    pub fn not_taken(&self, file: &Path, place: &str) -> Failure {
        let path = self.path_of(file);
        let is_linked = path.ancestors().take(file.iter().count()).any(Path::is_symlink);
        let failure =
            |why: &str| Failure::new(FailureKind::Missing, format!("{place} names it, but {why}"));
        match path.metadata() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => failure("it does not exist"),
            Err(error) => failure(&format!("it cannot be reached: {error}")),
            Ok(_) if is_linked && !self.follows_links() => {
                failure("a symbolic link leads to it").remedy(Remedy::FollowLinks)
            }
            Ok(found) if !found.is_file() => failure("it is not a regular file"),
            Ok(_) => failure("it was skipped, or its name has another letter case"),
        }
    }

    /// The pattern that was meant by one that starts with the source's own path.
    pub fn pattern_within(&self, pattern: &str) -> Option<String> {
        let pattern = Path::new(pattern.strip_prefix("./").unwrap_or(pattern));
        let given = self.given.strip_prefix(".").unwrap_or(&self.given);
        let own_name = Path::new(self.root.file_name().unwrap_or_default());
        for start in [&self.root, given, own_name] {
            if let Ok(rest) = pattern.strip_prefix(start)
                && !start.as_os_str().is_empty()
            {
                return Some(format!("/{}", rest.display()));
            }
        }
        None
    }

    /// Whether the root is the whole drive, at whose top drivelift has files of its own.
    pub fn is_the_drive(&self) -> bool {
        self.on_drive.as_ref().is_some_and(|folder| folder.as_os_str().is_empty())
    }

    pub fn follows_links(&self) -> bool {
        self.linked.is_some()
    }

    /// The tree that a file or folder is really in, and its path there.
    pub fn locate(&self, path: &Path) -> io::Result<(Arc<Tree>, PathBuf)> {
        let Some(trees) = &self.linked else {
            return Ok((self.tree.clone(), self.base.join(path)));
        };
        let real = real_path(self.root.join(path))?;
        match real.strip_prefix(&self.root) {
            Ok(inside) => Ok((self.tree.clone(), self.base.join(inside))),
            Err(_) => trees.of_volume(&real),
        }
    }

    /// Unless a type was chosen, only what can be a disk image becomes a page blob.
    pub fn kind_of(&self, file: &Path, length: u64) -> BlobKind {
        if let Some(kind) = self.kind {
            return kind;
        }
        let extension = file.extension().unwrap_or_default();
        let is_disk = (extension.eq_ignore_ascii_case("vhd")
            || extension.eq_ignore_ascii_case("vhdx"))
            && length.is_multiple_of(PAGE_LENGTH)
            && !self.starts_with_text(file);
        if is_disk { BlobKind::Page } else { BlobKind::Block }
    }

    /// VHDL source files end in `.vhd` too. A disk image starts with a binary header, or with zeros.
    fn starts_with_text(&self, file: &Path) -> bool {
        let mut start = [0; PAGE_LENGTH as usize];
        let mut read = || {
            let (tree, path) = self.locate(file)?;
            tree.file(&path)?.read_exact(&mut start)
        };
        let is_text = |byte: &u8| !byte.is_ascii_control() || byte.is_ascii_whitespace();
        read().is_ok() && start.contains(&b'\n') && start.iter().all(is_text)
    }

    pub fn named(&self) -> NamedSource {
        let name = match &self.file {
            Some(file) => self.shown(file),
            None => self.root.display().to_string(),
        };
        NamedSource { id: self.group.source, name }
    }

    /// What a file is like now.
    pub fn stamp_of(&self, file: &Path) -> Result<FileStamp, Failure> {
        let look = |(tree, path): (Arc<Tree>, PathBuf)| {
            let metadata = tree.metadata(&path)?;
            let (attributes, _) = self.attributes_of(&tree.path_of(path), &metadata);
            Ok(FileStamp { attributes, ..FileStamp::from(&metadata) })
        };
        self.locate(file).and_then(look).map_err(|error| Failure::io(&self.path_of(file), &error))
    }

    pub fn attributes_of(
        &self,
        real: &Path,
        metadata: &disk::Metadata,
    ) -> (FileAttributes, Losses) {
        attributes_of(self.tree.file_system(), real, metadata)
    }

    /// A file's length without its holes. A short one is not looked at.
    pub fn occupied_by(&self, path: &Path, length: u64) -> u64 {
        let found = if length > 1 << 20 { self.tree.metadata(path).ok() } else { None };
        found.map_or(length, |found| found.allocated.min(length))
    }

    pub fn shown(&self, file: &Path) -> String {
        self.path_of(file).display().to_string()
    }
}

/// A card's file system would find a name in any letter case, so the names are listed.
fn has_camera_folder(root: &Path) -> bool {
    let mut entries = root.read_dir().into_iter().flatten().flatten();
    entries.any(|entry| {
        CAMERA_FOLDERS.iter().any(|name| entry.file_name() == *name) && entry.path().is_dir()
    })
}

fn path_on_drive<'a>(
    source: &Source,
    real: &'a Path,
    choices: &Choices,
) -> Result<&'a Path, JobError> {
    let drive = &choices.drives.folders[0];
    let root = real_path(drive).map_err(JobError::io("read the drive", drive))?;
    let path = source.path.clone();
    match real.strip_prefix(root) {
        Ok(inside) if !inside.iter().next().is_some_and(is_own_name) => Ok(inside),
        Ok(_) => Err(JobError::SourceIsOurs { path }),
        Err(_) => Err(JobError::SourceNotOnDrive { path, drive: drive.clone() }),
    }
}

fn load_metadata(reporter: &Reporter, path: &Path) -> Result<Metadata, JobError> {
    let metadata = read_metadata(&load(path)?).map_err(JobError::invalid(path))?;
    let is_plain = |value: &str| value.bytes().all(|byte| (b' '..=b'~').contains(&byte));
    for (name, _) in metadata.iter().filter(|(_, value)| !is_plain(value.trim())) {
        reporter.warn(Warning::MetadataNotAscii { file: path.to_owned(), name: name.to_owned() });
    }
    Ok(metadata)
}

fn load_properties(reporter: &Reporter, path: &Path) -> Result<Properties, JobError> {
    let (properties, warnings) = read_properties(&load(path)?).map_err(JobError::invalid(path))?;
    for warning in warnings {
        reporter.warn(Warning::FileProblem { file: path.display().to_string(), problem: warning });
    }
    Ok(properties)
}

fn load(path: &Path) -> Result<Vec<u8>, JobError> {
    File::open(path)
        .and_then(|file| read_limited(file, MAX_SIDE_FILE_LENGTH))
        .map_err(JobError::io("read", path))
}
