//! The record of a seal: which drive and manifest it is of, and which files belong to it.

use std::num::NonZeroU64;

use manifest_core::{DrivePath, Md5};
use serde::{Deserialize, Serialize};

use super::checksums::{CATALOGUE, CHECKSUMS, SIDE_FOLDER};
use super::handover::Handover;
use super::parity::Parity;
use super::sha256::Sha256;
use crate::{bagit, mhl};

/// Starts the last field, which holds the CRC of all the text before it.
const CHECK_MARK: &str = ",\n  \"check\": \"";
/// What lies in the side folder and is no document, so that no record may name it as one.
const RESERVED_NAMES: [&str; 3] = ["manifest.xml", "seal.json", "seal.stale"];

const BAGIT_FEATURE: &str = "bagit";
const MHL_FEATURE: &str = "asc-mhl";

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SealRecord {
    pub format: u32,
    /// What a program must know to use the seal. This release knows no such feature.
    #[serde(default)]
    pub read_features: Vec<String>,
    /// What it must also know to change the drive. This release knows those of a [`Handover`].
    #[serde(default)]
    pub write_features: Vec<String>,
    /// `None` in format 1.
    pub drive: Option<DriveTag>,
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

/// A random number that all seals of one drive share, and that their parity repeats. A spare has
/// one too.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct DriveTag(pub NonZeroU64);

impl TryFrom<String> for DriveTag {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        u64::from_str_radix(&text, 16)
            .ok()
            .and_then(NonZeroU64::new)
            .map(Self)
            .ok_or("it is no tag")
    }
}

impl From<DriveTag> for String {
    fn from(tag: DriveTag) -> Self {
        format!("{:016x}", tag.0)
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SealedManifest {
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
pub enum Place {
    Root,
    /// The user has a file of one of their names at the root.
    SideFolder,
}

/// A file of the seal, other than its parity and its record.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Document {
    /// Later releases may have kinds beyond [`DocumentKind`].
    pub kind: String,
    /// Format 1 leaves it out, and has only kinds whose path follows from the record's place.
    #[serde(default)]
    pub path: String,
    pub length: u64,
    pub sha256: Sha256,
}

impl Document {
    /// `None` for one of a handover, or of a later release.
    pub fn known_kind(&self) -> Option<DocumentKind> {
        DocumentKind::ALL.into_iter().find(|kind| kind.name() == self.kind)
    }

    /// Whether it is written with the manifest, so that the seal only protects it.
    pub fn goes_with_the_manifest(&self) -> bool {
        matches!(self.known_kind(), Some(DocumentKind::ManifestChecksums | DocumentKind::Catalogue))
    }

    /// `None` unless it is a file of another tool's format.
    pub fn handover_kind(&self) -> Option<HandoverKind> {
        HandoverKind::ALL.into_iter().find(|kind| kind.name() == self.kind)
    }

    /// Whether it is of a later release.
    pub fn is_unknown(&self) -> bool {
        self.known_kind().is_none() && self.handover_kind().is_none()
    }

    /// A name that no other document of its seal has.
    pub fn unique_name(&self) -> String {
        match self.handover_kind() {
            Some(_) => Md5::of(self.path.as_bytes()).to_string(),
            None => self.file_name().to_owned(),
        }
    }

    pub fn file_name(&self) -> &str {
        self.path.rsplit_once('/').map_or(&self.path, |(_, name)| name)
    }

    /// Whether it lies right in the side folder, under a plain name that nothing else has.
    fn has_place_of_its_own(&self) -> bool {
        let name = self.file_name();
        let is_plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || "-.".contains(c);
        self.path == format!("{SIDE_FOLDER}/{name}")
            && name.chars().all(is_plain)
            && name.trim_matches('.') == name
            && name.contains('.')
            && !RESERVED_NAMES.contains(&name)
            && !DocumentKind::ALL.iter().any(|kind| kind.file_name().eq_ignore_ascii_case(name))
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum DocumentKind {
    PackedManifest,
    /// The seal protects it, though it is written with the manifest.
    ManifestChecksums,
    /// So is this.
    Catalogue,
    Sums,
    Signature,
    Report,
}

impl DocumentKind {
    const ALL: [Self; 6] = [
        Self::PackedManifest,
        Self::ManifestChecksums,
        Self::Catalogue,
        Self::Sums,
        Self::Signature,
        Self::Report,
    ];
    pub const FOR_PEOPLE: [Self; 3] = [Self::Sums, Self::Signature, Self::Report];

    pub fn name(self) -> &'static str {
        match self {
            Self::PackedManifest => "packed-manifest",
            Self::ManifestChecksums => "manifest-checksums",
            Self::Catalogue => "catalogue",
            Self::Sums => "sums",
            Self::Signature => "signature",
            Self::Report => "report",
        }
    }

    pub fn path(self, place: Place) -> &'static str {
        match (self, place) {
            (Self::PackedManifest, _) => "DriveManifest.files/manifest.xml.gz",
            (Self::ManifestChecksums, _) => CHECKSUMS,
            (Self::Catalogue, _) => CATALOGUE,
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

/// The documents that a [`Handover`] adds. A seal may have many of each kind.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum HandoverKind {
    /// A tag file.
    Bag,
    /// A chain or a generation that the seal has written.
    History,
    /// A generation that another program has written on this drive, and that may be nowhere else.
    ForeignHistory,
}

impl HandoverKind {
    const ALL: [Self; 3] = [Self::Bag, Self::History, Self::ForeignHistory];
    pub const BAG_FILES: [&str; 4] =
        [bagit::DECLARATION, bagit::INFO, bagit::MANIFEST, bagit::TAG_MANIFEST];

    pub fn name(self) -> &'static str {
        match self {
            Self::Bag => "bag",
            Self::History => "history",
            Self::ForeignHistory => "foreign-history",
        }
    }

    /// Whether one of this kind may lie there. A forged record could otherwise claim any file.
    pub fn has_place_at(self, path: &str) -> bool {
        if self == Self::Bag {
            return Self::BAG_FILES.contains(&path);
        }
        let mut segments = path.rsplit('/');
        segments.next().is_some_and(|name| name == mhl::CHAIN || name.ends_with(".mhl"))
            && segments.next() == Some(mhl::FOLDER)
            && DrivePath::new(path).is_ok_and(|it| it.segments().eq(path.split('/')))
    }
}

#[derive(Debug, PartialEq)]
pub enum RecordError {
    /// It needs a later release, for the format or the feature that the text names.
    Newer(String),
    Damaged,
}

impl SealRecord {
    pub const FORMAT: u32 = 2;
    pub const MAX_LENGTH: u64 = 16 << 20;

    pub fn parse(bytes: &[u8]) -> Result<Self, RecordError> {
        #[derive(Deserialize)]
        struct Demands {
            format: u32,
            #[serde(default)]
            read_features: Vec<String>,
        }
        let text = str::from_utf8(bytes).map_err(|_| RecordError::Damaged)?;
        if text.rsplit_once(CHECK_MARK).is_none_or(|(fields, _)| with_check(fields) != text) {
            return Err(RecordError::Damaged);
        }
        let demands: Demands = serde_json::from_str(text).map_err(|_| RecordError::Damaged)?;
        if demands.format > Self::FORMAT {
            return Err(RecordError::Newer(format!("format {}", demands.format)));
        }
        if let Some(name) = demands.read_features.first() {
            return Err(RecordError::Newer(feature(name)));
        }
        let mut record: Self = serde_json::from_str(text).map_err(|_| RecordError::Damaged)?;
        for document in &mut record.documents {
            match document.known_kind() {
                Some(kind) => document.path = kind.path(record.place).to_owned(),
                None if document
                    .handover_kind()
                    .is_some_and(|it| it.has_place_at(&document.path)) => {}
                None if document.handover_kind().is_none() && document.has_place_of_its_own() => {}
                None => return Err(RecordError::Damaged),
            }
        }
        Ok(record)
    }

    pub fn to_text(&self) -> String {
        let json = serde_json::to_string_pretty(self).unwrap_or_default();
        with_check(json.strip_suffix("\n}").unwrap_or(&json))
    }

    pub fn document(&self, kind: DocumentKind) -> Option<&Document> {
        self.documents.iter().find(|document| document.kind == kind.name())
    }

    /// Names a feature that keeps this release from changing the drive, if there is one.
    pub fn unknown_write_feature(&self) -> Option<String> {
        let is_unknown = |name: &&String| ![BAGIT_FEATURE, MHL_FEATURE].contains(&name.as_str());
        self.write_features.iter().find(is_unknown).map(|name| feature(name))
    }

    pub fn handover(&self) -> Handover {
        let has = |feature: &str| self.write_features.iter().any(|name| name == feature);
        Handover { bagit: has(BAGIT_FEATURE), mhl: has(MHL_FEATURE) }
    }

    pub fn write_features_of(handover: Handover) -> Vec<String> {
        let features =
            [handover.bagit.then_some(BAGIT_FEATURE), handover.mhl.then_some(MHL_FEATURE)];
        features.into_iter().flatten().map(Into::into).collect()
    }
}

fn feature(name: &str) -> String {
    format!("the feature {name}")
}

fn with_check(fields: &str) -> String {
    format!("{fields}{CHECK_MARK}{:08x}\"\n}}\n", crc32fast::hash(fields.as_bytes()))
}
