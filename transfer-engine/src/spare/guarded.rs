//! A file that heals itself: an index of CRCs, the bytes, their parity, and the index again.
//!
//! The index and the code are those of a seal's group.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::Path;

use manifest_io::companions::DriveTag;
use manifest_io::companions::parity_index::{
    GroupHeader, IndexSector, MemberSectors, SECTOR, SUMS_PER_SECTOR, body, write_index,
};

use crate::base::disk::{Tree, read_what_is_left, system};
use crate::seal::parity::erasure::{add_multiple, coefficient, restore};

/// The parity is then 4.4% of the data.
pub(super) const PARITY_ROWS: u32 = 6;
const DATA_ROWS: u64 = 136;

/// What ties a file to its place.
#[derive(Clone, Copy)]
pub(super) struct Identity {
    /// `None` takes a file of any spare.
    pub spare: Option<DriveTag>,
    pub number: u32,
}

pub(super) struct Guarded {
    pub bytes: Vec<u8>,
    /// Whether any sector of the file was not as it was written.
    pub is_damaged: bool,
    /// The sectors of the bytes that could not be healed.
    pub lost: Vec<usize>,
}

fn header_for(identity: Identity, length: u64, parity_rows: u32) -> GroupHeader {
    let sectors = length.div_ceil(SECTOR as u64).max(1);
    GroupHeader {
        number: identity.number,
        member_sectors: 0,
        parity_rows,
        columns: sectors.div_ceil(DATA_ROWS) as u32,
        data_sectors: sectors as u32,
        hundredths: 0,
        fingerprint: u128::from(length).to_le_bytes(),
        drive: identity.spare,
    }
}

fn sectors_of(header: &GroupHeader) -> u64 {
    2 * header.index_sectors() + u64::from(header.data_sectors) + header.parity_sectors()
}

/// The length of the file that guards so many bytes.
pub(super) fn file_length(length: u64, parity_rows: u32) -> u64 {
    sectors_of(&header_for(Identity { spare: None, number: 0 }, length, parity_rows))
        * SECTOR as u64
}

pub(super) fn write(
    file: &File,
    identity: Identity,
    parity_rows: u32,
    bytes: &mut Vec<u8>,
) -> io::Result<()> {
    let header = header_for(identity, bytes.len() as u64, parity_rows);
    bytes.resize(header.data_sectors as usize * SECTOR, 0);
    let (data, columns) = (bytes.as_chunks::<SECTOR>().0, header.columns as usize);
    let mut parity = vec![[0; SECTOR]; header.parity_sectors() as usize];
    let mut sums = vec![0; data.len()];
    // Column by column, so that its parity stays in the processor's cache.
    for column in 0..columns {
        for (data_row, sector) in (column..data.len()).step_by(columns).enumerate() {
            sums[sector] = crc32fast::hash(&data[sector]);
            for (row, sum) in parity[column..].iter_mut().step_by(columns).enumerate() {
                add_multiple(sum, coefficient(row, data_row), &data[sector]);
            }
        }
    }
    sums.extend(parity.iter().map(|sector| crc32fast::hash(sector)));
    let mut index = Vec::new();
    write_index(&header, &MemberSectors::default(), &sums, &mut index)?;
    system::reserve_room(file, sectors_of(&header) * SECTOR as u64);
    let mut offset = 0;
    for part in [&index[..], bytes, parity.as_flattened(), &index] {
        system::write_at(file, offset, part)?;
        offset += part.len() as u64;
    }
    Ok(())
}

/// Reads a file from its disk, and heals it as far as it can. It may guard up to `limit` bytes.
pub(super) fn read(
    tree: &Tree,
    path: &Path,
    identity: Identity,
    limit: u64,
) -> io::Result<Guarded> {
    Unchecked::load(tree, &tree.file(path)?, limit, Vec::new())?.check(identity)
}

/// A file as its disk gives it.
pub(super) struct Unchecked {
    bytes: Vec<u8>,
    limit: u64,
    /// `None` if some of it could not be read.
    length: Option<u64>,
}

impl Unchecked {
    /// `bytes` is a buffer to read into.
    pub fn load(tree: &Tree, file: &File, limit: u64, mut bytes: Vec<u8>) -> io::Result<Self> {
        system::drop_cache(file)?;
        let (length, most) = (file.metadata()?.len(), file_length(limit, 16));
        bytes.resize(length.min(most).next_multiple_of(SECTOR as u64) as usize, 0);
        let is_read = read_what_is_left(tree.file_system(), file, 0, &mut bytes);
        Ok(Self { bytes, limit, length: is_read.then_some(length) })
    }

    pub fn check(self, identity: Identity) -> io::Result<Guarded> {
        let Self { mut bytes, limit, .. } = self;
        let header = bytes.as_chunks().0.iter().find_map(|it| own_header(it, identity, limit));
        let header = header.ok_or_else(|| io::Error::other("it is damaged, or is another file"))?;
        let length = sectors_of(&header) * SECTOR as u64;
        bytes.resize(length as usize, 0);
        let mut stored = Stored { header, sectors: bytes.as_chunks_mut().0, is_damaged: false };
        let lost = stored.heal();
        let is_damaged = stored.is_damaged || self.length != Some(length);

        let start = header.index_sectors() as usize * SECTOR;
        bytes.truncate(start + u128::from_le_bytes(header.fingerprint) as usize);
        bytes.drain(..start);
        Ok(Guarded { bytes, is_damaged, lost })
    }
}

/// A drive's own parity may lie among the bytes, and has members.
fn own_header(sector: &IndexSector, identity: Identity, limit: u64) -> Option<GroupHeader> {
    let (header, _) = GroupHeader::of_sector(sector)?;
    let length = u64::try_from(u128::from_le_bytes(header.fingerprint)).ok()?;
    let identity = Identity { spare: identity.spare.or(header.drive), ..identity };
    let is_own = length <= limit && header == header_for(identity, length, header.parity_rows);
    is_own.then_some(header)
}

/// All the sectors of a file.
struct Stored<'a> {
    header: GroupHeader,
    sectors: &'a mut [IndexSector],
    is_damaged: bool,
}

impl Stored<'_> {
    /// Returns the sectors of data that stay bad.
    fn heal(&mut self) -> Vec<usize> {
        let is_good = self.check();
        let (data, columns) = (self.header.data_sectors as usize, self.header.columns as usize);
        let mut lost = Vec::new();
        for column in 0..columns {
            let all = Vec::from_iter((column..data).step_by(columns));
            let bad_rows = Vec::from_iter((0..all.len()).filter(|&row| !is_good[all[row]]));
            let parity = (data + column..is_good.len()).step_by(columns).enumerate();
            let good_parity = parity.filter(|&(_, sector)| is_good[sector]);
            let good_parity = Vec::from_iter(good_parity.take(bad_rows.len()));
            if good_parity.len() < bad_rows.len() {
                lost.extend(bad_rows.iter().map(|&row| all[row]));
                continue;
            }
            let sectors = &mut self.sectors[self.header.index_sectors() as usize..];
            let mut remainders = Vec::new();
            for (row, sector) in good_parity {
                let mut rest = sectors[sector];
                for (data_row, &sector) in all.iter().enumerate().filter(|(_, it)| is_good[**it]) {
                    add_multiple(&mut rest, coefficient(row, data_row), &sectors[sector]);
                }
                remainders.push((row, rest));
            }
            let remainders = Vec::from_iter(remainders.iter().map(|(row, it)| (*row, &it[..])));
            for (row, bytes) in bad_rows.iter().zip(restore(&bad_rows, &remainders)) {
                sectors[all[*row]].copy_from_slice(&bytes);
            }
        }
        lost
    }

    /// Whether each sector of data, and then of parity, has its CRC.
    fn check(&mut self) -> Vec<bool> {
        let pages = self.header.index_sectors() as usize;
        let guarded: Range<usize> = pages..self.sectors.len() - pages;
        let mut is_good = Vec::new();
        let runs = self.sectors[guarded.clone()].chunks(SUMS_PER_SECTOR as usize);
        for (page, sectors) in runs.enumerate() {
            let is_whole =
                |it: &&IndexSector| GroupHeader::of_sector(it) == Some((self.header, page as u64));
            let copies = [&self.sectors[page], &self.sectors[guarded.end + page]];
            let copies = Vec::from_iter(copies.into_iter().filter(is_whole));
            self.is_damaged |= copies.len() < 2;
            let sums = copies.first().map_or(&[][..], |page| body(page).as_chunks().0);
            for (index, sector) in sectors.iter().enumerate() {
                is_good.push(sums.get(index) == Some(&crc32fast::hash(sector).to_le_bytes()));
            }
        }
        self.is_damaged |= is_good.contains(&false);
        is_good
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_as_long_as_the_parity_heals_anywhere_and_a_longer_one_is_known() {
        let folder = tempfile::tempdir().unwrap();
        let (tree, path) = (Tree::open(folder.path()).unwrap(), folder.path().join("file"));
        let identity = Identity { spare: None, number: 7 };
        let read = |identity| read(&tree, "file".as_ref(), identity, 8 << 20);
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..40 {
            let mut bytes = vec![0; random.usize(..6 << 20) >> random.u32(..12)];
            random.fill(&mut bytes);
            write(&File::create(&path).unwrap(), identity, 6, &mut bytes.clone()).unwrap();
            let whole = std::fs::read(&path).unwrap();
            assert_eq!(whole.len() as u64, file_length(bytes.len() as u64, 6));
            assert!(!read(identity).unwrap().is_damaged);
            assert!(read(Identity { number: 8, ..identity }).is_err());

            let reach = header_for(identity, bytes.len() as u64, 6).parity_sectors() as usize;
            for sectors in [reach, 2 * reach] {
                let mut damaged = whole.clone();
                let start = random.usize(..whole.len() / SECTOR) * SECTOR;
                random.fill(&mut damaged[start..whole.len().min(start + sectors * SECTOR)]);
                std::fs::write(&path, damaged).unwrap();
                let Ok(found) = read(identity) else { continue };
                assert!(found.is_damaged && (found.lost.is_empty() || sectors > reach));
                assert_eq!(found.lost.is_empty(), found.bytes == bytes);
            }
        }
    }
}
