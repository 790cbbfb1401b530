//! Reads files as they were when the parity was made.

use std::collections::VecDeque;
use std::ops::Range;

use manifest_io::companions::parity_index::SECTOR;

use super::catalog::Catalog;
use super::columns::Columns;
use super::group::GroupFolder;
use super::subtract::{ReducedGroup, Reduction};
use crate::api::Fault;

/// Jobs work on several files at once, but those lie close together.
const MAX_OPEN_GROUPS: usize = 4;

/// It reads nothing until it is first used.
pub(crate) struct Decoder {
    folder: GroupFolder,
    spins: bool,
    catalog: Option<Catalog>,
    /// The last one used comes first.
    groups: VecDeque<Columns>,
}

impl Decoder {
    pub fn new(folder: GroupFolder, spins: bool) -> Self {
        Self { folder, spins, catalog: None, groups: VecDeque::new() }
    }

    /// The length of a file that the parity covers to its end.
    pub fn length_of(&mut self, path: &str) -> Result<Option<u64>, Fault> {
        self.catalog()?.end_of(path)
    }

    /// The numbers of the groups that cover a part of a file.
    pub fn groups_of(&mut self, path: &str) -> Result<Vec<u32>, Fault> {
        let members = self.catalog()?.of_file(path, &(0..u64::MAX))?;
        Ok(members.into_iter().map(|(number, _)| number).collect())
    }

    /// A range of a file, with zeros where no member covers it. `None` if it has damage beyond the
    /// parity's reach. The bytes may still be wrong, and must be checked against a hash.
    pub fn read(&mut self, path: &str, range: &Range<u64>) -> Result<Option<Vec<u8>>, Fault> {
        let sector = SECTOR as u64;
        let mut bytes = vec![0; (range.end - range.start) as usize];
        for (number, member) in self.catalog()?.of_file(path, range)? {
            let part = range.start.max(member.range.start)..range.end.min(member.range.end);
            let (start, end) = (member.position_of(part.start), member.position_of(part.end));
            let Some(sectors) = self.sectors(number, &(start / sector..end.div_ceil(sector)))?
            else {
                return Ok(None);
            };
            let length = (end - start) as usize;
            bytes[(part.start - range.start) as usize..][..length]
                .copy_from_slice(&sectors[(start % sector) as usize..][..length]);
        }
        Ok(Some(bytes))
    }

    /// Whether these are the bytes that were sealed of one sector of a file, from `offset` to the end of
    /// the sector or the file. `None` if the parity cannot tell.
    pub fn has_sector(
        &mut self,
        path: &str,
        offset: u64,
        bytes: &[u8],
    ) -> Result<Option<bool>, Fault> {
        let range = offset..offset + bytes.len() as u64;
        let Some((number, member)) = self.catalog()?.of_file(path, &range)?.pop() else {
            return Ok(None);
        };
        let sector = member.position_of(offset.max(member.range.start)) / SECTOR as u64;
        if member.bytes_in(&(sector..sector + 1)) != range {
            return Ok(None);
        }
        let mut whole = [0; SECTOR];
        whole[offset as usize % SECTOR..][..bytes.len()].copy_from_slice(bytes);
        let sum = self.folder.open(number).and_then(|mut group| group.sum(sector));
        Ok(sum.map(|sum| sum == crc32fast::hash(&whole)))
    }

    /// The group without the members that leave it. `None` if it cannot be opened.
    pub fn subtract(&mut self, reduction: Reduction) -> Result<Option<ReducedGroup>, Fault> {
        let Some(group) = self.folder.open(reduction.number()) else {
            return Ok(None);
        };
        let columns = Columns::new(group, self.spins);
        reduction.carry_out(columns, self.catalog()?).map(Some)
    }

    fn sectors(&mut self, number: u32, wanted: &Range<u64>) -> Result<Option<Vec<u8>>, Fault> {
        let group = match self.groups.iter().position(|group| group.number() == number) {
            Some(index) => self.groups.remove(index),
            None => self.folder.open(number).map(|group| Columns::new(group, self.spins)),
        };
        let Some(mut group) = group else { return Ok(None) };
        let bytes = group.read(self.catalog()?, wanted);
        self.groups.push_front(group);
        self.groups.truncate(MAX_OPEN_GROUPS);
        bytes
    }

    fn catalog(&mut self) -> Result<&mut Catalog, Fault> {
        match &mut self.catalog {
            Some(catalog) => Ok(catalog),
            none => Ok(none.insert(Catalog::load(&self.folder)?)),
        }
    }
}
