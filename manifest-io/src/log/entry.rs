//! What a log says of one blob.

use manifest_core::{BlobKind, BlockId, Disposition, DrivePath, Md5};
use serde::{Deserialize, Serialize};

/// What a log says of one blob.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LogEntry {
    /// The blob as `container/name`, after any rename. It need not be a legal path: logs also
    /// list what was refused, and whole containers.
    pub path: String,
    /// The name before a rename, where the log gives no `file` to know the blob by.
    pub renamed_from: Option<String>,
    /// The file on the drive. Logs of 2021 do not have it.
    pub file: Option<DrivePath>,
    /// The blob's length.
    pub length: Option<u64>,
    /// How the blob ended.
    pub status: Status,
    /// The disposition that was asked for.
    pub disposition: Option<Disposition>,
    /// What the disposition led to.
    pub effect: Option<Effect>,
    /// The type of the blob that `ranges` belong to, if the entry has a list.
    pub kind: Option<BlobKind>,
    /// The blocks or page ranges listed. An error log leaves out the good ones.
    pub ranges: Vec<LogRange>,
    /// How setting the metadata ended.
    pub metadata: Option<Status>,
    /// How setting the properties ended.
    pub properties: Option<Status>,
}

impl LogEntry {
    /// An entry with no details.
    pub fn new(path: impl Into<String>, status: Status) -> Self {
        Self {
            path: path.into(),
            renamed_from: None,
            file: None,
            length: None,
            status,
            disposition: None,
            effect: None,
            kind: None,
            ranges: Vec::new(),
            metadata: None,
            properties: None,
        }
    }

    /// Whether the blob needs a repair.
    pub fn is_failed(&self) -> bool {
        self.status != Status::Completed
    }
}

/// What a log says of one block or page range.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct LogRange {
    /// Where it starts.
    pub offset: u64,
    /// Its length in bytes.
    pub length: u64,
    /// A block's id.
    pub id: Option<BlockId>,
    /// The hash from the manifest.
    pub hash: Option<Md5>,
    /// How it ended.
    pub status: Status,
}

macro_rules! keywords {
    ($(#[$doc:meta])* $name:ident or $other:ident { $($(#[$each:meta])* $variant:ident,)* }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
        #[non_exhaustive]
        pub enum $name { $($(#[$each])* $variant,)* }

        impl $name {
            /// The keyword of the log format.
            pub fn as_str(self) -> &'static str {
                match self { $(Self::$variant => stringify!($variant),)* }
            }

            pub(super) fn read(text: &str) -> Self {
                $(if text.trim().eq_ignore_ascii_case(stringify!($variant)) {
                    return Self::$variant;
                })*
                Self::$other
            }
        }
    };
}

keywords! {
    /// How a blob, a range or a side file ended. Keywords not listed here read as `Failed`.
    Status or Failed {
        /// It arrived.
        Completed,
        /// A range, the metadata or the properties of the blob failed.
        CompletedWithErrors,
        /// The block was committed, but not as a part of the whole list.
        Committed,
        /// The block was uploaded and not committed.
        Uncommitted,
        /// The bytes did not match their hash.
        Corrupted,
        /// The file is not on the drive.
        FileNotFound,
        /// The file could not be opened.
        FileAccessDenied,
        /// The file is shorter than the manifest says.
        FileUnexpectedEnd,
        /// The store refused a request.
        BlobRequestFailed,
        /// The store refused the credential.
        BlobRequestForbidden,
        /// The disk or the network failed.
        IOFailed,
        /// It was not tried, after an earlier failure.
        Cancelled,
        /// It failed for another or an unknown cause.
        Failed,
    }
}

keywords! {
    /// What an import did about the blob's name.
    Effect or Cancelled {
        /// The name was free.
        Created,
        /// The blob got another name.
        Renamed,
        /// The blob was left out.
        Skipped,
        /// An older blob was replaced.
        Overwritten,
        /// Nothing was written.
        Cancelled,
    }
}
