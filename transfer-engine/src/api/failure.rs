//! Why one blob failed, and what its owner can do about that.

use std::ops::Range;
use std::path::Path;
use std::{fmt, io};

use serde::Serialize;
use strum::{EnumIter, EnumMessage};

use crate::base::cause::Cause;
use crate::base::ranges;
use crate::store::backend::{BackendError, ErrorKind};

/// Why one blob failed.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Failure {
    /// The kind of cause.
    pub kind: FailureKind,
    /// The first byte concerned, where that is known.
    pub offset: Option<u64>,
    /// The cause, in words.
    pub message: String,
    /// The bytes of the file that its disk cannot read, in order.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub unreadable: Vec<Range<u64>>,
    /// Whether the drive's seal can heal it, with no other copy.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub healable: bool,
    /// What would help, if the job can tell.
    #[serde(skip)]
    pub remedy: Option<Remedy>,
    #[serde(skip)]
    pub(super) cause: Cause,
}

/// The kinds of [`Failure`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, EnumIter, EnumMessage)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum FailureKind {
    /// Bytes do not match their hash.
    Damaged,
    /// A file lacks the hash that a list gives, by a function that the list does not name.
    Doubtful,
    /// The file or blob is not there.
    Missing,
    /// The file or blob has another length than the manifest says.
    WrongLength,
    /// The file or blob kept changing while it was read.
    Changed,
    /// The system denied access to the file, or the store to the blob.
    Denied,
    /// The file could not be read or written for another cause.
    Io,
    /// The format or the store cannot hold the name, the size or the attributes.
    Refused,
    /// The blob is in an offline tier.
    Archived,
    /// The store failed a request.
    Store,
}

impl Failure {
    pub(crate) fn new(kind: FailureKind, message: impl Into<String>) -> Self {
        let message = message.into();
        Self {
            kind,
            offset: None,
            message,
            unreadable: Vec::new(),
            healable: false,
            remedy: None,
            cause: Cause::default(),
        }
    }

    pub(crate) fn refused(message: impl Into<String>) -> Self {
        Self::new(FailureKind::Refused, message)
    }

    pub(crate) fn io(path: &Path, error: &io::Error) -> Self {
        let kind = match error.kind() {
            io::ErrorKind::NotFound => FailureKind::Missing,
            io::ErrorKind::PermissionDenied => FailureKind::Denied,
            _ => FailureKind::Io,
        };
        Self {
            cause: Cause::of_io(error),
            remedy: (kind == FailureKind::Denied).then_some(Remedy::AsOwner),
            ..Self::new(kind, format!("{}: {error}", path.display()))
        }
    }

    /// `dead` are the ranges of the file that gave this error.
    pub(crate) fn unreadable(path: &Path, error: &io::Error, dead: Vec<Range<u64>>) -> Self {
        let dead = ranges::joined(dead);
        let spread = match dead.len() {
            1 => String::new(),
            count => format!(", in {count} ranges from here on,"),
        };
        let (bytes, shown) = (ranges::total(&dead), path.display());
        Self {
            message: format!("{bytes} bytes of {shown}{spread} cannot be read: {error}"),
            offset: dead.first().map(|first| first.start),
            unreadable: dead,
            ..Self::io(path, error)
        }
    }

    /// The system's error behind it, if there is one.
    pub(crate) fn io_error(&self) -> Option<&io::Error> {
        self.cause.get()?.downcast_ref()
    }

    /// The store's error behind it, if there is one.
    pub(crate) fn store_error(&self) -> Option<&BackendError> {
        self.cause.get()?.downcast_ref()
    }

    pub(crate) fn is_denied_by_store(&self) -> bool {
        self.store_error().is_some_and(|error| error.kind() == ErrorKind::Denied)
    }

    pub(crate) fn remedy(self, remedy: Remedy) -> Self {
        Self { remedy: Some(remedy), ..self }
    }

    pub(crate) fn at(mut self, offset: u64) -> Self {
        self.offset = Some(offset);
        self
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(offset) = self.offset {
            write!(f, "at offset {offset}: ")?;
        }
        f.write_str(&self.message)
    }
}

impl std::error::Error for Failure {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.cause.get()
    }
}

/// What a caller can change, so that a blob which failed or was skipped is taken.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, EnumIter, EnumMessage)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Remedy {
    /// Allow blocks beyond the 2014 format.
    LargeBlocks,
    /// Filter the file out.
    LeaveOut,
    /// Prepare the file by itself, as a block blob with large blocks.
    AsBlockBlob,
    /// Give each source a destination of its own, or let an import rename.
    OwnDestination,
    /// Have the job work out each Content-MD5.
    ComputeContentMd5,
    /// Follow symbolic links.
    FollowLinks,
    /// Take the blob off the drive.
    TakeOff,
    /// Give the repair the original files, or a store that has the blob.
    GiveOriginals,
    /// Give the repair the folder that holds the original.
    AddSource,
    /// Run the job as the owner of the file, or as an administrator.
    AsOwner,
    /// Let the job use less memory.
    LessMemory,
}
