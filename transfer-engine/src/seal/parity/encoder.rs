//! Builds a group from bytes that pass once, in order.

use std::io::{self, Write};
use std::ops::Range;

use bytes::Bytes;
use manifest_io::companions::parity_index::{
    GroupHeader, MAX_PATH_LENGTH, Member, MemberSectors, SECTOR, write_index,
};
use manifest_io::companions::{DriveTag, Sha256};
use md5::Digest;
use memmap2::MmapMut;

use super::geometry::Geometry;
use super::group::Half;
use crate::base::disk::system;
use crate::seal::parity::erasure::{add_multiple, coefficient};

/// Stands for a group's members, and for the versions of their files.
#[derive(Default)]
pub(crate) struct Fingerprint {
    hasher: md5::Md5,
}

impl Fingerprint {
    pub fn add(&mut self, version: [u8; 16], range: &Range<u64>) {
        self.hasher.update(version);
        self.hasher.update(range.start.to_le_bytes());
        self.hasher.update(range.end.to_le_bytes());
    }

    pub fn finish(self) -> [u8; 16] {
        self.hasher.finalize().into()
    }
}

pub(crate) struct Encoder {
    geometry: Geometry,
    /// Column by column, so that the sectors that one sector is added to lie together.
    parity: MmapMut,
    /// The member that is still growing, with the version of its file.
    open: Option<(Member, [u8; 16])>,
    members: MemberSectors,
    fingerprint: Fingerprint,
    sums: SectorSums,
    /// Bytes that are not yet in the parity, by their position in the group.
    pending: Vec<(u64, Bytes)>,
}

impl Encoder {
    /// The longest path that a member can have, in bytes.
    pub const MAX_PATH_LENGTH: usize = MAX_PATH_LENGTH;

    pub fn new(geometry: Geometry) -> io::Result<Self> {
        let length = geometry.reach() as usize;
        let parity = MmapMut::map_anon(length)?;
        system::prefer_huge_pages(&parity, length);
        Ok(Self {
            geometry,
            parity,
            open: None,
            members: MemberSectors::default(),
            fingerprint: Fingerprint::default(),
            sums: SectorSums::default(),
            pending: Vec::new(),
        })
    }

    /// Takes bytes of a file off the front of `data`. If any are left, the group is full.
    pub fn add(&mut self, path: &str, version: [u8; 16], offset: u64, data: &mut Bytes) {
        let continues =
            |(member, _): &(Member, _)| member.range.end == offset && member.path == path;
        if !self.open.as_ref().is_some_and(continues) {
            self.close_member();
        }
        let first_sector = self.sums.finished.len() as u64;
        let (member, _) = self.open.get_or_insert_with(|| {
            (Member { path: path.to_owned(), range: offset..offset, first_sector }, version)
        });
        let position = member.position_of(offset);
        let room = (self.geometry.capacity * SECTOR as u64).saturating_sub(position);
        let taken = data.split_to(room.min(data.len() as u64) as usize);
        if !taken.is_empty() {
            member.range.end += taken.len() as u64;
            self.sums.add(position, &taken);
            self.pending.push((position, taken));
        }
    }

    pub(super) fn close_member(&mut self) {
        if let Some((member, version)) = self.open.take()
            && !member.range.is_empty()
        {
            self.sums.finish_sector();
            self.fingerprint.add(version, &member.range);
            self.members.add(member);
        }
    }

    /// Works the bytes that were added into the parity, and lets go of them. The more there are,
    /// the more of them share each column's trip from memory.
    pub fn flush(&mut self) {
        let Geometry { columns, parity_rows, .. } = self.geometry;
        let pending = std::mem::take(&mut self.pending);
        let mut parts = Vec::new();
        for (start, data) in &pending {
            let all = *start..start + data.len() as u64;
            for part in crate::base::ranges::cut(all, SECTOR as u64) {
                let bytes = &data[(part.start - start) as usize..(part.end - start) as usize];
                parts.push((part.start / SECTOR as u64 % columns, part.start, bytes));
            }
        }
        parts.sort_unstable_by_key(|&(column, ..)| column);
        let column_length = parity_rows as usize * SECTOR;
        for (column, position, bytes) in parts {
            let data_row = (position / SECTOR as u64 / columns) as usize;
            let within = (position % SECTOR as u64) as usize;
            let column = &mut self.parity[column as usize * column_length..][..column_length];
            for (parity_row, sum) in column.chunks_exact_mut(SECTOR).enumerate() {
                let factor = coefficient(parity_row, data_row);
                add_multiple(&mut sum[within..][..bytes.len()], factor, bytes);
            }
        }
    }

    pub fn finish(mut self, number: u32, drive: DriveTag) -> EncodedGroup {
        self.close_member();
        let header = GroupHeader {
            number,
            member_sectors: self.members.bodies.len() as u32,
            parity_rows: self.geometry.parity_rows as u32,
            columns: self.geometry.columns as u32,
            data_sectors: self.sums.finished.len() as u32,
            hundredths: self.geometry.parity.hundredths(),
            fingerprint: std::mem::take(&mut self.fingerprint).finish(),
            drive: Some(drive),
        };
        let members = std::mem::take(&mut self.members);
        self.finish_as(header, members)
    }

    pub(super) fn finish_as(mut self, header: GroupHeader, members: MemberSectors) -> EncodedGroup {
        self.close_member();
        self.flush();
        let mut sums = self.sums.finished;
        for row in 0..header.parity_rows {
            sums.extend(row_of(&header, &self.parity, row).map(crc32fast::hash));
        }
        EncodedGroup { header, parity: self.parity, members, sums }
    }
}

/// A group that is ready to be written.
pub(crate) struct EncodedGroup {
    header: GroupHeader,
    parity: MmapMut,
    members: MemberSectors,
    sums: Vec<u32>,
}

impl EncodedGroup {
    pub fn number(&self) -> u32 {
        self.header.number
    }

    pub(super) fn index_hash(&self) -> io::Result<Sha256> {
        let mut index = Vec::new();
        write_index(&self.header, &self.members, &self.sums, &mut index)?;
        Ok(Sha256::of(&index))
    }

    pub fn write(&self, half: Half, output: &mut impl Write) -> io::Result<()> {
        if half == Half::A {
            write_index(&self.header, &self.members, &self.sums, output)?;
        }
        for row in half.rows(&self.header) {
            for sector in row_of(&self.header, &self.parity, row) {
                output.write_all(sector)?;
            }
        }
        if half == Half::B {
            write_index(&self.header, &self.members, &self.sums, output)?;
        }
        Ok(())
    }
}

fn row_of<'a>(header: &GroupHeader, parity: &'a [u8], row: u32) -> impl Iterator<Item = &'a [u8]> {
    parity.chunks_exact(SECTOR).skip(row as usize).step_by(header.parity_rows as usize)
}

/// The CRC of each sector, from bytes that come in order.
#[derive(Default)]
struct SectorSums {
    finished: Vec<u32>,
    hasher: crc32fast::Hasher,
    /// How much of the current sector is hashed.
    filled: usize,
}

impl SectorSums {
    fn add(&mut self, position: u64, mut data: &[u8]) {
        self.pad_to((position % SECTOR as u64) as usize);
        while !data.is_empty() {
            let (part, rest) = data.split_at(data.len().min(SECTOR - self.filled));
            self.hasher.update(part);
            self.filled += part.len();
            if self.filled == SECTOR {
                self.finish_sector();
            }
            data = rest;
        }
    }

    fn pad_to(&mut self, length: usize) {
        self.hasher.update(&[0; SECTOR][self.filled..length]);
        self.filled = length;
    }

    fn finish_sector(&mut self) {
        if self.filled > 0 {
            self.pad_to(SECTOR);
            self.finished.push(self.hasher.clone().finalize());
            self.hasher.reset();
            self.filled = 0;
        }
    }
}
