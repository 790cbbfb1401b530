//! The sectors of a group's index. Each can be checked and understood alone.

use std::io::{self, Write};
use std::num::NonZeroU64;
use std::ops::Range;

use super::seal_record::DriveTag;

pub const SECTOR: usize = 4096;
/// The most rows of data and parity together.
const MAX_ROWS: usize = 256;
/// Each further row slows sealing down. More parity is had from fewer rows of data instead.
pub const MAX_PARITY_ROWS: u64 = 16;
const MAGIC: &[u8; 8] = b"DLPARITY";
const VERSION: u32 = 1;
const HEADER_LENGTH: usize = 64;
const BODY_LENGTH: usize = SECTOR - HEADER_LENGTH - 4;
pub const SUMS_PER_SECTOR: u64 = BODY_LENGTH as u64 / 4;
/// A member with a path of this many bytes still fits an index sector.
pub const MAX_PATH_LENGTH: usize = 3990;

pub type IndexSector = [u8; SECTOR];

/// What every index sector says of its group.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct GroupHeader {
    pub number: u32,
    pub member_sectors: u32,
    pub parity_rows: u32,
    pub columns: u32,
    pub data_sectors: u32,
    /// The parity that was asked for, in hundredths of a percent.
    pub hundredths: u32,
    /// Stands for the members, and for the versions of their files.
    pub fingerprint: [u8; 16],
    /// `None` in a group of format 1.
    pub drive: Option<DriveTag>,
}

impl GroupHeader {
    pub fn parity_sectors(&self) -> u64 {
        u64::from(self.parity_rows) * u64::from(self.columns)
    }

    /// The index sectors of members, and then those of sums.
    pub fn index_sectors(&self) -> u64 {
        let sums = u64::from(self.data_sectors) + self.parity_sectors();
        u64::from(self.member_sectors) + sums.div_ceil(SUMS_PER_SECTOR)
    }

    pub fn index_sector(&self, place: u32, body: &[u8]) -> IndexSector {
        let numbers = [
            VERSION,
            self.number,
            place,
            self.member_sectors,
            self.parity_rows,
            self.columns,
            self.data_sectors,
            self.hundredths,
        ];
        let mut sector = [0; SECTOR];
        sector[..8].copy_from_slice(MAGIC);
        sector[8..40].copy_from_slice(numbers.map(u32::to_le_bytes).as_flattened());
        sector[40..56].copy_from_slice(&self.fingerprint);
        sector[56..64].copy_from_slice(&self.drive.map_or(0, |tag| tag.0.get()).to_be_bytes());
        sector[HEADER_LENGTH..][..body.len()].copy_from_slice(body);
        let sum = crc32fast::hash(&sector[..SECTOR - 4]);
        sector[SECTOR - 4..].copy_from_slice(&sum.to_le_bytes());
        sector
    }

    /// The header and the index sector's number, if the index sector is whole and makes sense.
    pub fn of_sector(sector: &IndexSector) -> Option<(Self, u64)> {
        let number = |at: usize| u32::from_le_bytes(sector.as_chunks().0[at]);
        let is_whole = number(SECTOR / 4 - 1) == crc32fast::hash(&sector[..SECTOR - 4]);
        if !is_whole || !sector.starts_with(MAGIC) || number(2) != VERSION {
            return None;
        }
        let header = Self {
            number: number(3),
            member_sectors: number(5),
            parity_rows: number(6),
            columns: number(7),
            data_sectors: number(8),
            hundredths: number(9),
            fingerprint: *sector[40..].first_chunk()?,
            drive: NonZeroU64::new(u64::from_be_bytes(*sector[56..].first_chunk()?)).map(DriveTag),
        };
        let is_possible = (1..=MAX_PARITY_ROWS).contains(&header.parity_rows.into())
            && header.columns > 0
            && header.data_sectors.div_ceil(header.columns) <= MAX_ROWS as u32 - header.parity_rows;
        if is_possible { Some((header, number(4).into())) } else { None }
    }
}

pub fn body(sector: &IndexSector) -> &[u8] {
    &sector[HEADER_LENGTH..][..BODY_LENGTH]
}

/// Writes the index sectors of members, and then those of the sums.
pub fn write_index(
    header: &GroupHeader,
    members: &MemberSectors,
    sums: &[u32],
    output: &mut impl Write,
) -> io::Result<()> {
    for (number, body) in (0..).zip(&members.bodies) {
        output.write_all(&header.index_sector(number, body))?;
    }
    for (number, sums) in (header.member_sectors..).zip(sums.chunks(SUMS_PER_SECTOR as usize)) {
        let body: Vec<_> = sums.iter().flat_map(|sum| sum.to_le_bytes()).collect();
        output.write_all(&header.index_sector(number, &body))?;
    }
    Ok(())
}

/// The sectors of a file that hold a range of it.
pub fn sectors_of(range: &Range<u64>) -> u64 {
    range.end.div_ceil(SECTOR as u64) - range.start / SECTOR as u64
}

/// A stretch of a file in a group. Its sectors are the file's own, with zeros outside the stretch.
#[derive(Debug, Clone, PartialEq)]
pub struct Member {
    /// From the drive's root, with `/` between the segments.
    pub path: String,
    pub range: Range<u64>,
    pub first_sector: u64,
}

impl Member {
    /// Sectors of zeros, where files have left the group.
    pub fn gap(sectors: &Range<u64>) -> Self {
        let length = (sectors.end - sectors.start) * SECTOR as u64;
        Self { path: String::new(), range: 0..length, first_sector: sectors.start }
    }

    pub fn is_gap(&self) -> bool {
        self.path.is_empty()
    }

    pub fn sectors(&self) -> Range<u64> {
        self.first_sector..self.first_sector + sectors_of(&self.range)
    }

    /// Where a byte of the file lies among the bytes of the group.
    pub fn position_of(&self, offset: u64) -> u64 {
        let sector = SECTOR as u64;
        self.first_sector * sector + (offset - self.range.start / sector * sector)
    }

    /// The member's bytes within these sectors of the group, which must overlap its own.
    pub fn bytes_in(&self, sectors: &Range<u64>) -> Range<u64> {
        let sector = SECTOR as u64;
        let offset_of = |number: u64| {
            (self.range.start / sector + number.saturating_sub(self.first_sector)) * sector
        };
        self.range.start.max(offset_of(sectors.start))..self.range.end.min(offset_of(sectors.end))
    }
}

/// The bodies of the index sectors that list members.
#[derive(Debug, Default)]
pub struct MemberSectors {
    pub bodies: Vec<Vec<u8>>,
    last_path: String,
}

impl MemberSectors {
    pub fn add(&mut self, member: Member) {
        let entry = member_entry(&member, &self.last_path);
        match self.bodies.last_mut() {
            Some(body) if body.len() + entry.len() <= BODY_LENGTH => body.extend(entry),
            _ => {
                let mut body = Vec::with_capacity(BODY_LENGTH);
                put_number(&mut body, member.first_sector);
                body.extend(member_entry(&member, ""));
                self.bodies.push(body);
            }
        }
        self.last_path = member.path;
    }
}

fn member_entry(member: &Member, last_path: &str) -> Vec<u8> {
    let path = member.path.as_bytes();
    let shared = path.iter().zip(last_path.as_bytes()).take_while(|(a, b)| a == b).count();
    let mut entry = Vec::with_capacity(path.len() - shared + 16);
    put_number(&mut entry, member.range.end - member.range.start);
    put_number(&mut entry, member.range.start);
    put_number(&mut entry, shared as u64);
    put_number(&mut entry, (path.len() - shared) as u64);
    entry.extend(&path[shared..]);
    entry
}

/// The members that an index sector lists, or `None` if it makes no sense.
pub fn members_of(header: &GroupHeader, sector: &IndexSector) -> Option<Vec<Member>> {
    let mut rest = body(sector);
    let mut first_sector = take_number(&mut rest)?;
    let mut path = Vec::new();
    let mut members = Vec::new();
    while rest.first().is_some_and(|&byte| byte != 0) {
        let (length, offset) = (take_number(&mut rest)?, take_number(&mut rest)?);
        let (shared, added) = (take_number(&mut rest)?, take_number(&mut rest)?);
        if length == 0 || shared > path.len() as u64 {
            return None;
        }
        path.truncate(shared as usize);
        path.extend(rest.split_off(..usize::try_from(added).ok()?)?);
        let path = String::from_utf8(path.clone()).ok()?;
        let member = Member { path, range: offset..offset + length, first_sector };
        first_sector = member.sectors().end;
        if first_sector > header.data_sectors.into() {
            return None;
        }
        members.push(member);
    }
    Some(members)
}

/// Seven bits to a byte, the lowest first.
fn put_number(bytes: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        bytes.push(number as u8 | 0x80);
        number >>= 7;
    }
    bytes.push(number as u8);
}

/// It has at most 56 bits, so no sum of a few can overflow.
fn take_number(bytes: &mut &[u8]) -> Option<u64> {
    let mut number = 0;
    for shift in (0..56).step_by(7) {
        let byte = *bytes.split_off_first()?;
        number |= u64::from(byte & 0x7F) << shift;
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}
