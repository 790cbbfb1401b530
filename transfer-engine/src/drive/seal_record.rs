//! The record of a seal: which manifest it is of, and which files belong to it.

use std::io;
use std::path::Path;
use std::sync::Arc;

use manifest_core::Md5;
use serde::{Deserialize, Serialize};

use super::layout::{CHECKSUMS, PARITY_FOLDER, SEAL_RECORD, STALE_MARK};
use super::side_files::read_limited;
use crate::disk::{Cursor, Tree, if_found};
use crate::job::{Failure, FailureKind, Parity};
use crate::pipeline::PathMatcher;
use crate::sha256::Sha256;

/// Starts the last field, which holds the CRC of all the text before it.
const CHECK_MARK: &str = ",\n  \"check\": \"";

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct SealRecord {
    pub format: u32,
    pub sealed_at: String,
    pub parity: Parity,
    pub manifest: SealedManifest,
    /// Stands for the versions of all the files that the manifest names.
    pub files: Md5,
    /// Whether any page blob's file had data outside its ranges.
    pub holes_hold_data: bool,
    /// The fingerprint of the signing key. It is for people to read, and proves nothing.
    pub key: Option<String>,
    pub place: Place,
    pub documents: Vec<Document>,
    pub groups: Vec<u32>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct SealedManifest {
    pub path: String,
    pub length: u64,
    /// In nanoseconds since 1970. The format requires it, and nothing depends on it.
    pub modified: i64,
    pub md5: Md5,
    pub sha256: Sha256,
}

/// Where the files that are meant for people lie.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Place {
    Root,
    /// The user has a file of one of their names at the root.
    SideFolder,
}

/// A file of the seal, other than its parity and its record.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Document {
    pub kind: DocumentKind,
    pub length: u64,
    pub sha256: Sha256,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum DocumentKind {
    PackedManifest,
    /// The seal protects it, though it is written with the manifest.
    ManifestChecksums,
    Sums,
    Signature,
    Report,
}

impl DocumentKind {
    pub const FOR_PEOPLE: [Self; 3] = [Self::Sums, Self::Signature, Self::Report];

    pub fn path(self, place: Place) -> &'static str {
        match (self, place) {
            (Self::PackedManifest, _) => "DriveManifest.files/manifest.xml.gz",
            (Self::ManifestChecksums, _) => CHECKSUMS,
            (Self::Sums, Place::Root) => "SHA256SUMS",
            (Self::Sums, Place::SideFolder) => "DriveManifest.files/SHA256SUMS",
            (Self::Signature, Place::Root) => "SHA256SUMS.sig",
            (Self::Signature, Place::SideFolder) => "DriveManifest.files/SHA256SUMS.sig",
            (Self::Report, Place::Root) => "DriveReport.html",
            (Self::Report, Place::SideFolder) => "DriveManifest.files/DriveReport.html",
        }
    }

    pub fn file_name(self) -> &'static str {
        let path = self.path(Place::Root);
        path.rsplit_once('/').map_or(path, |(_, name)| name)
    }
}

pub(crate) enum RecordError {
    Newer(u32),
    Lost(Failure),
}

impl SealRecord {
    pub const FORMAT: u32 = 1;
    pub const MAX_LENGTH: u64 = 16 << 20;

    pub fn read(files: &PathMatcher) -> Result<Self, RecordError> {
        let shown = files.tree.path_of(SEAL_RECORD);
        let opened = files.open(&mut Cursor::default(), Path::new(SEAL_RECORD));
        let bytes = opened
            .and_then(|(file, _)| read_limited(file, Self::MAX_LENGTH))
            .map_err(|error| RecordError::Lost(Failure::io(&shown, &error)))?;
        Self::parse(&bytes, &shown)
    }

    pub fn parse(bytes: &[u8], shown: &Path) -> Result<Self, RecordError> {
        #[derive(Deserialize)]
        struct Versioned {
            format: u32,
        }
        let damaged = || {
            let message = format!("{} is damaged", shown.display());
            RecordError::Lost(Failure::new(FailureKind::Damaged, message))
        };
        let text = str::from_utf8(bytes).map_err(|_| damaged())?;
        let (fields, _) = text.rsplit_once(CHECK_MARK).ok_or_else(damaged)?;
        if with_check(fields) != text {
            return Err(damaged());
        }
        match serde_json::from_str(text) {
            Ok(Versioned { format }) if format > Self::FORMAT => Err(RecordError::Newer(format)),
            _ => serde_json::from_str(text).map_err(|_| damaged()),
        }
    }

    pub fn to_text(&self) -> String {
        let json = serde_json::to_string_pretty(self).unwrap_or_default();
        with_check(json.strip_suffix("\n}").unwrap_or(&json))
    }

    pub fn document(&self, kind: DocumentKind) -> Option<&Document> {
        self.documents.iter().find(|document| document.kind == kind)
    }

    /// Whether the seal has this document, and the drive has it as it was written.
    pub fn has_intact(&self, files: &PathMatcher, kind: DocumentKind) -> bool {
        self.document(kind).is_some_and(|document| self.check(files, document).is_ok())
    }

    /// Fails unless the drive has the document as it was written.
    pub fn check(&self, files: &PathMatcher, document: &Document) -> Result<(), Failure> {
        let path = Path::new(document.kind.path(self.place));
        let shown = files.tree.path_of(path);
        let is_intact = || -> io::Result<bool> {
            let (file, stamp) = files.open(&mut Cursor::default(), path)?;
            Ok(stamp.length == document.length && Sha256::of_stream(file)? == document.sha256)
        };
        if is_intact().map_err(|error| Failure::io(&shown, &error))? {
            return Ok(());
        }
        let message = format!("{} is not as it was sealed", shown.display());
        Err(Failure::new(FailureKind::Damaged, message))
    }
}

fn with_check(fields: &str) -> String {
    format!("{fields}{CHECK_MARK}{:08x}\"\n}}\n", crc32fast::hash(fields.as_bytes()))
}

/// Whether a drive has a seal in any state, or may have.
pub(crate) fn has_seal(tree: &Tree) -> bool {
    may_exist(tree, SEAL_RECORD) || may_exist(tree, PARITY_FOLDER)
}

pub(crate) fn is_marked_stale(tree: &Tree) -> bool {
    may_exist(tree, STALE_MARK)
}

fn may_exist(tree: &Tree, path: &str) -> bool {
    match if_found(Cursor::default().metadata(tree, Path::new(path))) {
        Ok(found) => found.is_some(),
        Err(error) => error.kind() != io::ErrorKind::NotADirectory,
    }
}

/// The files at a drive's root that are its seal's. One that has changed may be the user's by now.
pub(crate) fn seal_names(tree: &Arc<Tree>) -> Vec<&'static str> {
    let files = PathMatcher::new(tree.clone());
    if !has_seal(tree) {
        return Vec::new();
    }
    match SealRecord::read(&files) {
        Ok(record) if record.place == Place::Root => DocumentKind::FOR_PEOPLE
            .into_iter()
            .filter(|&kind| record.has_intact(&files, kind))
            .map(DocumentKind::file_name)
            .collect(),
        _ => Vec::new(),
    }
}
