//! Reads the metadata and properties files that a manifest names, and names the ones we write.

use std::cell::RefCell;
use std::io;
use std::num::NonZeroUsize;
use std::sync::Arc;

use lru::LruCache;
use manifest_core::{
    Attributes, Blob, BlobPath, Content, InvalidValue, Md5, Problem, Properties, Property,
    SideFile, SideFiles,
};
use manifest_io::companions::SIDE_FOLDER;
use manifest_io::{ExportFacts, MAX_SIDE_FILE_LENGTH, mtime, read_metadata, read_properties};

use super::entry::ManifestEntry;
use crate::api::{Failure, FailureKind, Fault, Warning};
use crate::base::disk::{Cursor, read_limited};
use crate::drive::layout::local_path;
use crate::run::Reporter;
use crate::run::pipeline::PathMatcher;
use crate::store::backend::BlobInfo;

/// The `ClientData` of a blob that was exported as it is, though it failed the store's own hashes.
pub(crate) const DAMAGED_IN_STORE: &str = "drivelift: damaged in the store";
/// Few files are shared by many blobs, and the others are used once.
const REMEMBERED: NonZeroUsize = NonZeroUsize::new(256).unwrap();

/// The place on a drive for a side file with these bytes. Naming it by its hash lets blobs share
/// it, and keeps it clear of every blob's own file.
pub(crate) fn addressed(bytes: &[u8]) -> Result<SideFile, InvalidValue> {
    let hash = Md5::of(bytes);
    let hex = hash.to_string();
    Ok(SideFile { path: format!("{SIDE_FOLDER}/{}/{hex}.xml", &hex[..2]).parse()?, hash })
}

/// Properties with the content type that a blob's extension suggests, if it suggests one.
pub(crate) fn type_by_extension(path: &BlobPath) -> Properties {
    let mut properties = Properties::default();
    let extension = path.name().rsplit_once('.').map(|(_, extension)| extension);
    let guess = extension.and_then(|extension| mime_guess::from_ext(extension).first_raw());
    if let Some(guess) = guess.filter(|guess| *guess != "application/octet-stream") {
        // Every type in the table is a legal value.
        let _ = properties.set(Property::ContentType, guess);
    }
    properties
}

/// Another tool's export has no mark, but the Content-MD5 of a single block shows the same.
fn was_exported_damaged(blob: &Blob, attributes: &Attributes) -> bool {
    if blob.client_data.as_deref() == Some(DAMAGED_IN_STORE) {
        return true;
    }
    match (&blob.content, attributes.properties.content_md5()) {
        (Content::Blocks(blocks), Some(claimed)) => blocks.len() == 1 && blocks[0].hash != claimed,
        _ => false,
    }
}

/// A side file that failed, and which of the two kinds it is.
#[derive(Clone)]
pub(crate) enum SideFailure {
    Metadata(Failure),
    Properties(Failure),
}

impl From<SideFailure> for Fault {
    fn from(
        (SideFailure::Metadata(failure) | SideFailure::Properties(failure)): SideFailure,
    ) -> Self {
        failure.into()
    }
}

/// The content of a side file.
pub(crate) enum SideBytes {
    Usual(Vec<u8>),
    /// It is not remembered, so that each blob that shares the file hears of its damage.
    Healed(Vec<u8>),
}

pub(crate) struct SideFileReader {
    files: Arc<PathMatcher>,
    cursor: RefCell<Cursor>,
    metadata: Memo<manifest_core::Metadata>,
    properties: Memo<Properties>,
    checked: Memo<()>,
    intact: Memo<()>,
}

type Memo<T> = RefCell<LruCache<SideFile, T>>;

impl SideFileReader {
    pub fn new(files: &Arc<PathMatcher>) -> Self {
        Self {
            files: files.clone(),
            cursor: RefCell::default(),
            metadata: LruCache::new(REMEMBERED).into(),
            properties: LruCache::new(REMEMBERED).into(),
            checked: LruCache::new(REMEMBERED).into(),
            intact: LruCache::new(REMEMBERED).into(),
        }
    }

    /// What is wrong with the content of side files. Whether they are there, and have their hashes,
    /// is for `verify` to say.
    pub fn problems(&self, files: &SideFiles, blob: Option<&BlobPath>) -> Vec<Problem> {
        let mut problems = Vec::new();
        for file in files.iter() {
            let check = |bytes: &[u8]| {
                let read = if files.metadata.as_ref() == Some(file) {
                    read_metadata(bytes).map(|_| Vec::new())
                } else {
                    read_properties(bytes).map(|(_, warnings)| warnings)
                };
                Ok(read.unwrap_or_else(|problem| vec![problem]))
            };
            if self.checked.borrow_mut().put(file.clone(), ()).is_some() {
                continue;
            }
            for mut problem in self.read(file).and_then(|bytes| check(&bytes)).unwrap_or_default() {
                problem.message = format!("in {}: {}", file.path, problem.message);
                problem.blob = blob.map(BlobPath::to_string);
                problems.push(problem);
            }
        }
        problems
    }

    fn read(&self, file: &SideFile) -> io::Result<Vec<u8>> {
        let (opened, _) =
            self.files.open(&mut self.cursor.borrow_mut(), &local_path(&file.path))?;
        read_limited(opened, MAX_SIDE_FILE_LENGTH)
    }

    /// The bytes of a side file on the drive, checked against its hash.
    pub fn bytes(&self, file: &SideFile) -> Result<Vec<u8>, Failure> {
        let shown = || self.files.tree.path_of(local_path(&file.path));
        let bytes = self.read(file).map_err(|error| Failure::io(&shown(), &error))?;
        if bytes.len() as u64 > MAX_SIDE_FILE_LENGTH {
            return Err(Failure::refused(format!("{} is over 1 MiB", shown().display())));
        }
        if Md5::of(&bytes) != file.hash {
            let message = format!("{} does not match its MD5", shown().display());
            return Err(Failure::new(FailureKind::Damaged, message).at(0));
        }
        Ok(bytes)
    }

    /// Whether a side file is there with its hash. One that many blobs share is read only once.
    pub fn is_intact(&self, file: &SideFile) -> bool {
        let mut intact = self.intact.borrow_mut();
        intact.try_get_or_insert_ref(file, || self.bytes(file).map(drop)).is_ok()
    }

    /// The list's attributes with the blob's own laid over them.
    pub fn attributes(
        &self,
        reporter: &Reporter,
        entry: &ManifestEntry,
    ) -> Result<Attributes, SideFailure> {
        self.attributes_from(reporter, entry, |file| self.bytes(file).map(SideBytes::Usual))
    }

    /// Like [`Self::attributes`], where `bytes` finds the files.
    pub fn attributes_from(
        &self,
        reporter: &Reporter,
        entry: &ManifestEntry,
        bytes: impl Fn(&SideFile) -> Result<SideBytes, Failure>,
    ) -> Result<Attributes, SideFailure> {
        let mut attributes = Attributes::default();
        for files in [&entry.list.side_files, &entry.blob.side_files] {
            if let Some(file) = &files.metadata {
                let read = self.remembered(&self.metadata, file, &bytes, read_metadata);
                let merged = read.and_then(|metadata| {
                    attributes
                        .metadata
                        .merge(&metadata)
                        .map_err(|e| Failure::refused(e.to_string()))
                });
                merged.map_err(SideFailure::Metadata)?;
            }
            if let Some(file) = &files.properties {
                let parse = |bytes: &[u8]| {
                    let (properties, warnings) = read_properties(bytes)?;
                    for warning in warnings {
                        reporter.warn(Warning::FileProblem {
                            file: file.path.to_string(),
                            problem: warning,
                        });
                    }
                    Ok(properties)
                };
                let read = self.remembered(&self.properties, file, &bytes, parse);
                attributes.properties.merge(&read.map_err(SideFailure::Properties)?);
            }
        }
        if was_exported_damaged(&entry.blob, &attributes) {
            let message = format!(
                "its bytes are not those that its store had hashes for, so it was damaged before \
                 it was exported; {} has them as they were found",
                entry.blob.file
            );
            return Err(SideFailure::Properties(Failure::refused(message)));
        }
        Ok(attributes)
    }

    fn remembered<T: Clone>(
        &self,
        memo: &Memo<T>,
        file: &SideFile,
        bytes: impl Fn(&SideFile) -> Result<SideBytes, Failure>,
        parse: impl Fn(&[u8]) -> Result<T, Problem>,
    ) -> Result<T, Failure> {
        let mut memo = memo.borrow_mut();
        if let Some(known) = memo.get(file) {
            return Ok(known.clone());
        }
        let invalid = |problem| Failure::refused(format!("{}: {problem}", file.path));
        let value = match bytes(file)? {
            SideBytes::Usual(bytes) => parse(&bytes).map_err(invalid)?,
            SideBytes::Healed(bytes) => return parse(&bytes).map_err(invalid),
        };
        memo.put(file.clone(), value.clone());
        Ok(value)
    }
}

/// What the properties file of an export without a catalogue says of a blob beyond its properties.
pub(crate) fn facts_of(blob: &BlobInfo) -> ExportFacts {
    ExportFacts {
        last_modified: mtime::http_date(blob.version.modified),
        etag: blob.version.etag.as_str().to_owned(),
        length: blob.length,
    }
}
