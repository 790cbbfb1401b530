//! What can be wrong with a document, each kind under a stable code.

use std::fmt;

use serde::Serialize;

use crate::text::shortened;

/// Whether a problem makes the document unusable.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    /// The document can be used.
    Warning,
    /// The document is invalid.
    Error,
}

macro_rules! codes {
    ($($variant:ident $text:literal $severity:ident $meaning:literal)*) => {
        /// The kind of a [`Problem`]. Its text form never changes, so scripts may match on it.
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize)]
        #[non_exhaustive]
        pub enum Code {
            $(#[doc = $meaning] #[serde(rename = $text)] $variant,)*
        }

        impl Code {
            /// Every code.
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            /// The stable text form, such as `block-order`.
            pub fn as_str(self) -> &'static str {
                match self { $(Self::$variant => $text,)* }
            }

            /// Whether problems of this kind are errors or warnings.
            pub fn severity(self) -> Severity {
                match self { $(Self::$variant => Severity::$severity,)* }
            }

            /// One sentence on what the code means.
            pub fn meaning(self) -> &'static str {
                match self { $(Self::$variant => $meaning,)* }
            }
        }
    };
}

codes! {
    Unreadable "unreadable" Error "The file could not be read."
    Encoding "encoding" Error "The bytes are not text in the declared or detected encoding."
    Syntax "syntax" Error "The file is not well-formed XML or CSV."
    Truncated "truncated" Error "The file ends inside an element."
    ParserLimit "parser-limit" Error "The file has a DTD, or is too deep or too long in one place."
    WrongDocument "wrong-document" Error "The file is another kind of document."
    Version "version" Error "The `Version` is missing or unknown."
    Missing "missing" Error "A required element, attribute or column is absent."
    Repeated "repeated" Error "Something that may appear once appears again."
    Misplaced "misplaced" Error "An element is out of place, such as `DriveId` after a list."
    Unknown "unknown" Warning "An element or attribute is not part of the format, and is ignored."
    DriveId "drive-id" Error "The drive id is empty or holds a control character."
    CredentialEmbedded "credential-embedded" Warning "An import manifest holds a credential, which whoever finds the drive can use."
    CredentialConflict "credential-conflict" Error "There is more than one credential."
    CredentialInvalid "credential-invalid" Error "The key is not Base64, or the SAS is not `container?token`."
    NotForImport "not-for-import" Error "An import manifest holds what only an export may."
    NotForExport "not-for-export" Error "An export manifest holds what only an import may."
    ContainerName "container-name" Error "A container name breaks Azure's rules."
    BlobName "blob-name" Error "A blob name breaks Azure's rules."
    FilePath "file-path" Error "A path does not name a file inside the drive."
    MetadataName "metadata-name" Error "A metadata name is not a C# identifier, or is used twice."
    MetadataValue "metadata-value" Error "Metadata is over 8 KiB, or holds a character that XML cannot."
    PropertyValue "property-value" Error "A property's value is not legal."
    Number "number" Error "A length or offset is not a whole number that fits 64 bits."
    Hash "hash" Error "A hash has the wrong form, or a function that is not supported."
    Keyword "keyword" Error "A disposition, blob type or other keyword is unknown."
    Snapshot "snapshot" Error "A snapshot is not a date and time."
    BlobTooLong "blob-too-long" Error "A blob is longer than its type allows."
    BothLists "both-lists" Error "A blob has a block list and a page range list."
    NoList "no-list" Warning "A blob has neither list, so its bytes cannot be checked."
    ExtentLength "extent-length" Error "A block or page range is empty or too long."
    LargeBlocks "large-blocks" Warning "A blob has blocks over 4 MiB, which is beyond the 2014 format."
    BlockOrder "block-order" Error "A block starts before the end of the one before it."
    BlockCoverage "block-coverage" Error "The blocks leave a gap, or do not end at the blob's length."
    BlockCount "block-count" Error "A blob has over 50,000 blocks."
    BlockId "block-id" Error "A block id is not Base64 of 1 to 64 bytes."
    BlockIdMissing "block-id-missing" Error "Some blocks lack ids, or all do in a blob over 64 MiB."
    BlockIdLength "block-id-length" Error "A blob's block ids differ in length."
    BlockIdReused "block-id-reused" Error "One id names blocks of different content."
    PageAlignment "page-alignment" Error "A page blob's length, or a range, is not a multiple of 512."
    PageOrder "page-order" Error "A page range starts before the end of the one before it."
    PageBounds "page-bounds" Error "A page range ends past the blob's length."
    Unsupported "unsupported" Error "The file asks for Azure Files, which drivelift does not do."
    NameClash "name-clash" Warning "Two blobs have one name and different bytes."
    NotNtfs "not-ntfs" Error "A disk for Microsoft's service has another file system than NTFS."
    SectorSize "sector-size" Warning "A hard disk for Microsoft's service reports sectors of another size than 512 bytes."
    NotSerialNumber "not-serial-number" Warning "The drive id is not the serial number that its disk reports."
    TooManyDisks "too-many-disks" Warning "A shipment has more disks than one order takes."
    ManifestChanged "manifest-changed" Error "The manifest is not the one that drivelift wrote."
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

/// A value that breaks the rules of its type.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct InvalidValue {
    code: Code,
    message: String,
}

impl InvalidValue {
    pub(crate) fn new(code: Code, message: impl Into<String>) -> Self {
        Self { code, message: shortened(message.into()) }
    }

    /// The rule that was broken.
    pub fn code(&self) -> Code {
        self.code
    }
}

/// One thing that is wrong with a document, and where.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Problem {
    /// The kind of problem.
    pub code: Code,
    /// The line, counted from 1, where one is known.
    pub line: Option<u64>,
    /// The blob concerned, as the document spells it.
    pub blob: Option<String>,
    /// The cause, in words.
    pub message: String,
}

impl Problem {
    /// A problem with no place yet. A very long message loses its middle.
    pub fn new(code: Code, message: impl Into<String>) -> Self {
        Self { code, line: None, blob: None, message: shortened(message.into()) }
    }

    /// Places the problem on a line.
    #[must_use]
    pub fn at(mut self, line: u64) -> Self {
        self.line = Some(line);
        self
    }

    /// Whether the problem makes the document invalid.
    pub fn is_error(&self) -> bool {
        self.code.severity() == Severity::Error
    }
}

impl From<InvalidValue> for Problem {
    fn from(invalid: InvalidValue) -> Self {
        Self::new(invalid.code, invalid.message)
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(line) = self.line {
            write!(f, "line {line}: ")?;
        }
        if let Some(blob) = &self.blob {
            write!(f, "{}: ", shortened(blob.clone()))?;
        }
        write!(f, "{} [{}]", self.message, self.code)
    }
}

impl std::error::Error for Problem {}
