//! The stored form of a ledger's rows.
//!
//! A record that fails its CRC, or holds a name that a manifest could not, is treated as if it were
//! not there. The order of the fields is part of format 2. An entry's facts and history follow them,
//! unless its drive had no catalogue.

use manifest_core::{
    Blob, BlobKind, BlobList, BlockId, Content, Disposition, Extent, Md5, SideFile, SideFiles,
};
use manifest_io::companions::SourceId;
use serde::{Deserialize, Serialize};

use super::entry::{Entry, EntryState};
use crate::base::records;

#[derive(Serialize, Deserialize)]
struct EntryRecord<'a> {
    id: i64,
    state: EntryState,
    source: SourceId,
    stamp: Option<i64>,
    wanted: Option<&'a str>,
    cost: u64,
    epoch: i64,
    hashed_at: i64,
    list_id: Option<&'a str>,
    list_files: [Option<SideFileRecord<'a>>; 2],
    path: &'a str,
    file: &'a str,
    length: u64,
    /// `None` for a blob without a list.
    kind: Option<BlobKind>,
    extents: Vec<ExtentRecord<'a>>,
    client_data: Option<&'a str>,
    snapshot: Option<&'a str>,
    disposition: Option<Disposition>,
    side_files: [Option<SideFileRecord<'a>>; 2],
}

#[derive(Serialize, Deserialize)]
struct SideFileRecord<'a> {
    path: &'a str,
    hash: [u8; 16],
}

#[derive(Serialize, Deserialize)]
struct ExtentRecord<'a> {
    offset: u64,
    length: u64,
    id: Option<&'a str>,
    hash: [u8; 16],
}

/// A finished stretch of a file that is still being copied.
#[derive(Debug, PartialEq)]
pub(super) struct CopiedPart {
    pub entry: i64,
    pub span: std::ops::Range<u64>,
    pub epoch: i64,
    pub extents: Vec<Extent>,
}

#[derive(Serialize, Deserialize)]
struct PartRecord<'a> {
    entry: i64,
    start: u64,
    end: u64,
    epoch: i64,
    #[serde(borrow)]
    extents: Vec<ExtentRecord<'a>>,
}

impl Entry {
    pub fn encode(&self) -> rusqlite::Result<Vec<u8>> {
        let Self { list, blob, .. } = self;
        let record = EntryRecord {
            id: self.id,
            state: self.state,
            source: self.source,
            stamp: self.stamp,
            wanted: self.wanted.as_ref().map(|path| path.as_str()),
            cost: self.cost,
            epoch: self.epoch,
            hashed_at: self.hashed_at,
            list_id: list.id.as_deref(),
            list_files: encode_side_files(&list.side_files),
            path: blob.path.as_str(),
            file: blob.file.as_str(),
            length: blob.length,
            kind: if blob.content == Content::Unlisted { None } else { Some(blob.content.kind()) },
            extents: encode_extents(blob.content.extents()),
            client_data: blob.client_data.as_deref(),
            snapshot: blob.snapshot.as_ref().map(|snapshot| snapshot.as_str()),
            disposition: blob.disposition,
            side_files: encode_side_files(&blob.side_files),
        };
        with_crc(&(record, &self.facts, &self.history))
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (record, (facts, history)): (EntryRecord<'_>, _) = records::decode_with_tail(bytes)?;
        let mut list = BlobList::default();
        list.id = record.list_id.map(str::to_owned);
        list.side_files = decode_side_files(record.list_files)?;

        let mut blob =
            Blob::new(record.path.parse().ok()?, record.file.parse().ok()?, record.length);
        blob.content = match record.kind {
            Some(BlobKind::Block) => Content::Blocks(decode_extents(record.extents)?),
            Some(BlobKind::Page) => Content::Pages(decode_extents(record.extents)?),
            None => Content::Unlisted,
        };
        blob.client_data = record.client_data.map(str::to_owned);
        blob.snapshot = record.snapshot.map(str::parse).transpose().ok()?;
        blob.disposition = record.disposition;
        blob.side_files = decode_side_files(record.side_files)?;
        Some(Self {
            id: record.id,
            state: record.state,
            list,
            blob,
            source: record.source,
            facts,
            history,
            stamp: record.stamp,
            wanted: record.wanted.map(str::parse).transpose().ok()?,
            cost: record.cost,
            epoch: record.epoch,
            hashed_at: record.hashed_at,
        })
    }
}

impl CopiedPart {
    pub fn encode(&self) -> rusqlite::Result<Vec<u8>> {
        let extents = encode_extents(&self.extents);
        let Self { entry, epoch, .. } = *self;
        with_crc(&PartRecord { entry, start: self.span.start, end: self.span.end, epoch, extents })
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let PartRecord { entry, start, end, epoch, extents } = records::decode(bytes)?;
        Some(Self { entry, span: start..end, epoch, extents: decode_extents(extents)? })
    }
}

fn with_crc(record: &impl Serialize) -> rusqlite::Result<Vec<u8>> {
    records::encode(record).map_err(|error| rusqlite::Error::ToSqlConversionFailure(error.into()))
}

fn encode_side_files(files: &SideFiles) -> [Option<SideFileRecord<'_>>; 2] {
    [&files.metadata, &files.properties].map(|file| {
        file.as_ref()
            .map(|file| SideFileRecord { path: file.path.as_str(), hash: *file.hash.as_bytes() })
    })
}

fn decode_side_files([metadata, properties]: [Option<SideFileRecord<'_>>; 2]) -> Option<SideFiles> {
    let decode = |record: SideFileRecord<'_>| {
        Some(SideFile { path: record.path.parse().ok()?, hash: Md5::from_bytes(record.hash) })
    };
    let mut files = SideFiles::default();
    if let Some(record) = metadata {
        files.metadata = Some(decode(record)?);
    }
    if let Some(record) = properties {
        files.properties = Some(decode(record)?);
    }
    Some(files)
}

fn encode_extents(extents: &[Extent]) -> Vec<ExtentRecord<'_>> {
    let mut records = Vec::with_capacity(extents.len());
    for extent in extents {
        let id = extent.id.as_ref().map(BlockId::as_str);
        records.push(ExtentRecord {
            offset: extent.offset,
            length: extent.length,
            id,
            hash: *extent.hash.as_bytes(),
        });
    }
    records
}

fn decode_extents(records: Vec<ExtentRecord<'_>>) -> Option<Vec<Extent>> {
    let decode = |ExtentRecord { offset, length, id, hash }: ExtentRecord<'_>| {
        let id = id.map(str::parse).transpose().ok()?;
        Some(Extent { offset, length, id, hash: Md5::from_bytes(hash) })
    };
    records.into_iter().map(decode).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_reads_back_unless_any_bit_has_flipped() {
        let hash = Md5::of(b"x");
        let side_file = |path: &str| Some(SideFile { path: path.parse().unwrap(), hash });
        let mut blob = Blob::new("box/a".parse().unwrap(), "box/b".parse().unwrap(), 7);
        blob.content = Content::Blocks(vec![Extent {
            offset: 0,
            length: 7,
            id: Some(BlockId::proving(0, hash)),
            hash,
        }]);
        blob.client_data = Some("note".into());
        blob.snapshot = Some("2024-01-02T03:04:05Z".parse().unwrap());
        blob.disposition = Some(Disposition::NoOverwrite);
        blob.side_files.properties = side_file("p.xml");
        let mut list = BlobList::default();
        list.id = Some("first".into());
        list.side_files.metadata = side_file("m.xml");
        let entry = Entry {
            id: 3,
            state: EntryState::Retired { was_whole: true },
            list,
            blob,
            source: SourceId { place: -1, volume: Some(2) },
            facts: Default::default(),
            history: Default::default(),
            stamp: Some(4),
            wanted: Some("box/a".parse().unwrap()),
            cost: 5,
            epoch: 6,
            hashed_at: 7,
        };
        let bytes = entry.encode().unwrap();
        assert_eq!(Entry::decode(&bytes), Some(entry));
        for bit in 0..8 * bytes.len() {
            let mut rotten = bytes.clone();
            rotten[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(Entry::decode(&rotten), None);
        }
    }
}
