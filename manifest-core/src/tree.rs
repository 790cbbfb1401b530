//! What a tree of files has beyond its blobs: times, modes, owners, links and folders.

use std::fmt;
use std::str::FromStr;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use crate::blob_path::{BlobPath, ContainerName};
use crate::problem::InvalidValue;

const SECOND: i128 = 1_000_000_000;

/// What a file system keeps of a file, a folder or a link, beside its name and its content.
/// Each part is `None` where it is not known.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FileAttributes {
    /// The time of the last write.
    pub modified: Option<FileTime>,
    /// Who may read, write and run it.
    pub mode: Option<Mode>,
    /// Whose it is.
    pub owner: Option<Owner>,
    /// A number that all the names of one file share. A file with one name has none.
    pub link_group: Option<u64>,
}

/// A time in nanoseconds since 1970. Unlike a `SystemTime`, it is as exact on every system.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct FileTime(pub i128);

impl FileTime {
    /// The steps in which file systems and copying tools keep times, the coarsest first: FAT, tar
    /// and HFS+, exFAT, Java, `utimes`, and NTFS.
    const PRECISIONS: [i128; 6] = [2 * SECOND, SECOND, 10_000_000, 1_000_000, 1000, 100];

    /// `None` if the system cannot hold it.
    pub fn to_system(self) -> Option<SystemTime> {
        let (seconds, rest) = ((self.0 / SECOND).unsigned_abs(), (self.0 % SECOND).unsigned_abs());
        let span = Duration::new(seconds.try_into().ok()?, rest as u32);
        if self.0 < 0 {
            SystemTime::UNIX_EPOCH.checked_sub(span)
        } else {
            SystemTime::UNIX_EPOCH.checked_add(span)
        }
    }

    /// Whether this time, as a file has it, can be `exact` rounded either way by its file system.
    pub fn is_rounding_of(self, exact: Self) -> bool {
        let precision = Self::PRECISIONS.into_iter().find(|step| self.0 % step == 0).unwrap_or(1);
        self.0.abs_diff(exact.0) < precision.unsigned_abs()
    }
}

impl From<SystemTime> for FileTime {
    fn from(time: SystemTime) -> Self {
        match time.duration_since(SystemTime::UNIX_EPOCH) {
            Ok(after) => Self(after.as_nanos().cast_signed()),
            Err(before) => Self(-before.duration().as_nanos().cast_signed()),
        }
    }
}

/// Unix permissions with the sticky bit. It never has a set-id bit.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "u32")]
pub struct Mode(u32);

impl Mode {
    /// A file that only its owner may read and write.
    pub const PRIVATE_FILE: Self = Self(0o600);
    /// A folder that only its owner may enter.
    pub const PRIVATE_FOLDER: Self = Self(0o700);
    /// What most folders have.
    pub const USUAL_FOLDER: Self = Self(0o755);

    /// The bits, as `chmod` takes them.
    pub fn bits(self) -> u32 {
        self.0
    }

    /// The same, where the group has no right that everybody lacks.
    #[must_use]
    pub fn without_group_rights(self) -> Self {
        Self(self.0 & !0o070 | self.0 & (self.0 << 3) & 0o070)
    }

    /// Whether its group or others may read or enter where `other` lets them not.
    pub fn is_more_readable_than(self, other: Self) -> bool {
        self.0 & !other.0 & 0o055 != 0
    }

    /// The same, where the group and others have no right that they lack in `other`.
    #[must_use]
    pub fn restricted_to(self, other: Self) -> Self {
        Self(self.0 & (other.0 | !0o077))
    }

    /// The same, where nobody may write.
    #[must_use]
    pub fn read_only(self) -> Self {
        Self(self.0 & !0o222)
    }

    /// The rights that both give.
    #[must_use]
    pub fn and(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

/// Drops the file's type and the set-id bits.
impl From<u32> for Mode {
    fn from(bits: u32) -> Self {
        Self(bits & 0o1777)
    }
}

/// In octal.
impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:03o}", self.0)
    }
}

/// A user and a group, by number.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Owner {
    /// The user.
    pub uid: u32,
    /// The group.
    pub gid: u32,
}

/// A folder or a symbolic link. No manifest can list one.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Node {
    /// Where it belongs in a store.
    pub path: NodePath,
    /// Which of the two it is.
    pub kind: NodeKind,
    /// Its time, mode and owner.
    pub attributes: FileAttributes,
}

/// The two kinds of [`Node`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum NodeKind {
    /// A folder.
    Folder {
        /// Whether a store without folders needs an object to show it, as for an empty one.
        needs_object: bool,
    },
    /// A symbolic link.
    Link {
        /// What it leads to. It is only text, and nothing follows it.
        target: String,
    },
}

/// A container, or a name within one.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum NodePath {
    /// The folder that a container is.
    Container(ContainerName),
    /// Any other.
    Inside(BlobPath),
}

impl NodePath {
    /// `CONTAINER` or `CONTAINER/NAME`.
    pub fn as_str(&self) -> &str {
        match self {
            Self::Container(name) => name.as_str(),
            Self::Inside(path) => path.as_str(),
        }
    }
}

impl FromStr for NodePath {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        if text.contains('/') {
            text.parse().map(Self::Inside)
        } else {
            text.parse().map(Self::Container)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_before_1970_comes_back() {
        let time = SystemTime::UNIX_EPOCH - Duration::new(1, 500);
        assert_eq!(FileTime::from(time), FileTime(-1_000_000_500));
        assert_eq!(FileTime::from(time).to_system(), Some(time));
        assert_eq!(FileTime(i128::MIN).to_system(), None);
    }

    #[test]
    fn a_mode_loses_set_id_bits_and_on_request_what_only_its_group_may_do() {
        assert_eq!(Mode::from(0o107_755).to_string(), "1755");
        assert_eq!(Mode::from(0o664).without_group_rights().to_string(), "644");
        assert_eq!(Mode::from(0o750).without_group_rights().to_string(), "700");
    }
}
