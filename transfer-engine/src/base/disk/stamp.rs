//! What shows that a file has changed.

use std::fs::File;
use std::io;
use std::time::SystemTime;

use manifest_core::FileAttributes;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::system::Metadata;

/// One version of a file.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileStamp {
    /// The length in bytes.
    pub length: u64,
    /// The time of the last write, which programs can set.
    #[serde(serialize_with = "write_time", deserialize_with = "read_time")]
    pub modified: SystemTime,
    /// The time of the last change of any kind, which they cannot; or 0.
    pub changed: i64,
    /// The inode number, or 0.
    pub inode: u64,
    /// What a copy of this version is to have.
    pub attributes: FileAttributes,
}

impl FileStamp {
    /// The stamp of an open file.
    pub fn of(file: &File) -> io::Result<Self> {
        Ok(Self::from(&Metadata::of(file)?))
    }

    /// Whether the file is unchanged. Inodes are not compared, since FAT makes them up as it goes.
    pub fn is_same_version(&self, other: &Self) -> bool {
        self.length == other.length
            && self.modified == other.modified
            && self.changed == other.changed
    }
}

impl From<&Metadata> for FileStamp {
    fn from(metadata: &Metadata) -> Self {
        let Metadata { length, modified, changed, inode, .. } = *metadata;
        Self { length, modified, changed, inode, attributes: metadata.attributes() }
    }
}

/// Serde's own form cannot hold a time before 1970.
fn write_time<S: Serializer>(time: &SystemTime, output: S) -> Result<S::Ok, S::Error> {
    match time.duration_since(SystemTime::UNIX_EPOCH) {
        Ok(after) => (false, after).serialize(output),
        Err(before) => (true, before.duration()).serialize(output),
    }
}

fn read_time<'a, D: Deserializer<'a>>(input: D) -> Result<SystemTime, D::Error> {
    let (is_before, span) = <(bool, std::time::Duration)>::deserialize(input)?;
    Ok(if is_before { SystemTime::UNIX_EPOCH - span } else { SystemTime::UNIX_EPOCH + span })
}
