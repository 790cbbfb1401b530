//! What a spare says of the drives that are folded into it. `docs/spare-format.md` specifies it.

use std::io::{self, BufRead, Read, Write};
use std::ops::Range;

use manifest_core::Md5;
use manifest_core::limits::MAX_LARGE_BLOCK_LENGTH;
use serde::{Deserialize, Serialize};

use super::history::Revision;
use super::ids::{DriveKey, ShipmentId};
use super::parity_index::SECTOR;
use super::seal_record::{DriveTag, RecordError};
use super::sha256::Sha256;

pub const MAX_DRIVES: usize = 256;
pub const PIECE_LENGTHS: Range<u64> = 1 << 20..(32 << 20) + 1;
/// No sum of a position and a length can overflow.
pub const MAX_STREAM_LENGTH: u64 = 1 << 48;

/// Counts the changes to a drive's stream, from 1. At 0 it is empty.
pub type Generation = u32;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct SpareRecord {
    pub format: u32,
    pub id: DriveTag,
    /// Grows with each record that is written.
    pub serial: u64,
    pub piece_length: u64,
    pub drives: Vec<FoldedDrive>,
}

/// A drive as it was when it was last folded.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct FoldedDrive {
    pub key: DriveKey,
    pub id: String,
    /// `None` for a drive that is all of its shipment.
    pub place: Option<PlaceInShipment>,
    pub revision: Option<Revision>,
    pub manifest: Md5,
    pub blobs: u64,
    pub bytes: u64,
    /// Whether it was on the spare's own disk.
    pub on_spares_disk: bool,
    /// Its index describes the generations from this one on.
    pub first_generation: Generation,
    pub generation: Generation,
    /// Where its stream ends.
    pub length: u64,
    pub index: Bundle,
    pub documents: Option<FoldedDocuments>,
    /// The numbers of the pieces that may lack its last generation, in order.
    pub pending: Vec<Range<u64>>,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct PlaceInShipment {
    pub shipment: ShipmentId,
    pub number: u32,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct FoldedDocuments {
    pub manifest: Md5,
    /// The hash of the seal's record, which vouches for all the others.
    pub seal: Sha256,
    pub bundle: Bundle,
}

/// A gzip stream, cut into files of a piece's length.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Bundle {
    pub serial: u64,
    pub length: u64,
    pub sha256: Sha256,
}

impl SpareRecord {
    pub const FORMAT: u32 = 1;

    pub fn parse(bytes: &[u8]) -> Result<Self, RecordError> {
        #[derive(Deserialize)]
        struct Demands {
            format: u32,
        }

        let Demands { format } = serde_json::from_slice(bytes).map_err(|_| RecordError::Damaged)?;
        if format > Self::FORMAT {
            return Err(RecordError::Newer(format!("format {format}")));
        }
        let record: Self = serde_json::from_slice(bytes).map_err(|_| RecordError::Damaged)?;
        if record.is_sound() { Ok(record) } else { Err(RecordError::Damaged) }
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        serde_json::to_vec(self).unwrap_or_default()
    }

    fn is_sound(&self) -> bool {
        let is_sound = |(index, drive): (usize, &FoldedDrive)| {
            let most_pieces = MAX_STREAM_LENGTH / self.piece_length;
            drive.length <= MAX_STREAM_LENGTH
                && (1..Generation::MAX).contains(&drive.generation)
                && drive.pending.iter().all(|run| run.start < run.end && run.end <= most_pieces)
                && drive.pending.is_sorted_by(|first, next| first.end <= next.start)
                && self.drives[..index].iter().all(|other| other.key != drive.key)
        };
        PIECE_LENGTHS.contains(&self.piece_length)
            && self.serial < 1 << 62
            && self.drives.len() <= MAX_DRIVES
            && self.drives.iter().enumerate().all(is_sound)
    }

    pub fn drive(&self, key: DriveKey) -> Option<&FoldedDrive> {
        self.drives.iter().find(|drive| drive.key == key)
    }

    /// The length of the longest stream.
    pub fn length(&self) -> u64 {
        self.drives.iter().map(|drive| drive.length).max().unwrap_or(0)
    }
}

impl FoldedDrive {
    /// Whether the spare has all of it.
    pub fn is_whole(&self) -> bool {
        self.pending.is_empty()
            && self.documents.as_ref().is_some_and(|it| it.manifest == self.manifest)
    }
}

/// A range of a file, with its place in its drive's stream.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Block {
    pub position: u64,
    /// The [`name_of`] its file.
    pub name: i64,
    pub offset: u64,
    pub length: u32,
    pub added: Generation,
    /// 0 while it is in the stream.
    pub removed: Generation,
    pub hash: Md5,
}

/// Stands for a path on a drive. It keeps the names of deleted files off the spare.
pub fn name_of(path: &str) -> i64 {
    let hash = Md5::of(path.as_bytes());
    i64::from_le_bytes(std::array::from_fn(|index| hash.as_bytes()[index]))
}

impl Block {
    /// Its bytes in the stream.
    pub fn range(&self) -> Range<u64> {
        self.position..self.position + u64::from(self.length)
    }

    pub fn is_in(&self, generation: Generation) -> bool {
        self.added <= generation && (self.removed == 0 || self.removed > generation)
    }

    pub fn write(&self, output: &mut impl Write) -> io::Result<()> {
        let long = [self.position, self.name.cast_unsigned(), self.offset].map(u64::to_le_bytes);
        let short = [self.length, self.added, self.removed].map(u32::to_le_bytes);
        output
            .write_all(&[long.as_flattened(), short.as_flattened(), self.hash.as_bytes()].concat())
    }

    /// `None` at the end of an index.
    pub fn read(input: &mut impl BufRead) -> io::Result<Option<Self>> {
        if input.fill_buf()?.is_empty() {
            return Ok(None);
        }
        let (mut long, mut short, mut hash) = ([[0; 8]; 3], [[0; 4]; 3], [0; 16]);
        for field in [long.as_flattened_mut(), short.as_flattened_mut(), &mut hash] {
            input.read_exact(field)?;
        }
        let [position, name, offset] = long.map(u64::from_le_bytes);
        let [length, added, removed] = short.map(u32::from_le_bytes);
        if position.max(offset) > MAX_STREAM_LENGTH
            || !(1..=MAX_LARGE_BLOCK_LENGTH).contains(&length.into())
        {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "a block is out of bounds"));
        }
        let (name, hash) = (name.cast_signed(), Md5::from_bytes(hash));
        Ok(Some(Self { position, name, offset, length, added, removed, hash }))
    }
}

/// Says which generation of each drive a piece holds.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Label(Vec<(DriveKey, Generation)>);

impl Label {
    pub const LENGTH: usize = SECTOR;

    pub fn parse(bytes: &[u8]) -> Self {
        let entry = |bytes: &[u8; 12]| {
            let key = u64::from_be_bytes(std::array::from_fn(|index| bytes[index]));
            (DriveKey(key), u32::from_le_bytes(std::array::from_fn(|index| bytes[8 + index])))
        };
        let entries = bytes.as_chunks().0.iter().take(MAX_DRIVES).map(entry);
        Self(entries.take_while(|&(_, generation)| generation > 0).collect())
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        for (key, generation) in &self.0 {
            bytes.extend(key.0.to_be_bytes());
            bytes.extend(generation.to_le_bytes());
        }
        bytes.resize(Self::LENGTH, 0);
        bytes
    }

    pub fn get(&self, key: DriveKey) -> Generation {
        self.0.iter().find(|(other, _)| *other == key).map_or(0, |&(_, generation)| generation)
    }

    pub fn set(&mut self, key: DriveKey, generation: Generation) {
        self.0.retain(|(other, _)| *other != key);
        if generation > 0 {
            self.0.push((key, generation));
        }
    }

    pub fn drives(&self) -> impl Iterator<Item = DriveKey> {
        self.0.iter().map(|&(key, _)| key)
    }
}

/// The line before each item in the bundle of a drive's documents.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "kebab-case")]
pub enum Item {
    /// `length` bytes follow.
    File { path: String, length: u64 },
    /// A file with the bytes of the packed manifest, unpacked. Nothing follows.
    Manifest { path: String },
    /// An empty folder.
    Folder { path: String },
    /// A group of parity. Its first `length` bytes follow, which list its members. `sha256` is the
    /// hash of its whole index.
    Group { length: u64, sha256: Sha256 },
}

impl Item {
    const MAX_LINE_LENGTH: u64 = 64 << 10;

    pub fn write(&self, output: &mut impl Write) -> io::Result<()> {
        serde_json::to_writer(&mut *output, self)?;
        output.write_all(b"\n")
    }

    /// `None` at the end of the bundle.
    pub fn read(input: &mut impl BufRead) -> io::Result<Option<Self>> {
        let mut line = Vec::new();
        if input.take(Self::MAX_LINE_LENGTH).read_until(b'\n', &mut line)? == 0 {
            return Ok(None);
        }
        Ok(Some(serde_json::from_slice(&line)?))
    }
}
