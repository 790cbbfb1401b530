//! Heals the sectors of one group, a band of columns at a time.
//!
//! Decoding a column reads all of it, and gives all of its bad sectors. Those are kept in a
//! temporary file, since a run of damage comes back to the same columns in each of its rows.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::fs::File;
use std::io;
use std::ops::Range;

use manifest_io::companions::parity_index::{SECTOR, SUMS_PER_SECTOR};

use super::catalog::Catalog;
use super::group::StoredGroup;
use super::sectors::Sectors;
use crate::api::Fault;
use crate::base::disk::system;
use crate::seal::parity::erasure::{add_multiple, coefficient, restore};

/// The most columns that are decoded together. A row of them is one long read.
pub(super) const MAX_BAND: u64 = 256;
/// A narrow band costs a spinning disk nearly as much as a wide one. After this many, more are
/// likely to come, and all are wide.
const MAX_NARROW_BANDS: u32 = 16;

pub(super) struct Columns {
    pub group: StoredGroup,
    spins: bool,
    bands: u32,
    decoded: HashSet<u64>,
    /// The decoded columns that had too many bad sectors.
    beyond_reach: HashSet<u64>,
    /// The place in `healed_file` of each sector that was restored.
    healed: HashMap<u64, u64>,
    healed_file: Option<File>,
}

#[derive(Clone, Copy, PartialEq)]
enum Condition {
    Good,
    Bad,
    /// Its CRC is lost.
    Unknown,
}

/// One column while its rows are read.
#[derive(Default)]
struct Column {
    lost_rows: Vec<usize>,
    /// The good rows of parity, each less the share of the good data so far.
    remainders: Vec<(usize, Vec<u8>)>,
}

impl Columns {
    pub fn new(group: StoredGroup, spins: bool) -> Self {
        let (decoded, beyond_reach, healed) = (HashSet::new(), HashSet::new(), HashMap::new());
        Self { group, spins, bands: 0, decoded, beyond_reach, healed, healed_file: None }
    }

    pub fn number(&self) -> u32 {
        self.group.header.number
    }

    /// The bytes of some sectors of data, or `None` if one is bad and beyond the parity's reach.
    pub fn read(
        &mut self,
        catalog: &mut Catalog,
        wanted: &Range<u64>,
    ) -> Result<Option<Vec<u8>>, Fault> {
        let (bytes, lost) = self.read_as_far_as_possible(catalog, wanted)?;
        Ok(if lost.is_empty() { Some(bytes) } else { None })
    }

    /// The bytes of some sectors of data, and those of the sectors that are beyond healing.
    pub fn read_as_far_as_possible(
        &mut self,
        catalog: &mut Catalog,
        wanted: &Range<u64>,
    ) -> Result<(Vec<u8>, Vec<u64>), Fault> {
        let mut sectors = catalog.read(self.number(), wanted)?;
        let mut suspects = Vec::new();
        for (index, sector) in wanted.clone().enumerate() {
            let condition = self.condition(sector, sectors.get(index));
            if !self.is_usable(condition) {
                suspects.push((index, sector, condition));
            }
        }
        let width = u64::from(self.group.header.columns);
        let mut columns: BTreeSet<_> =
            suspects.iter().map(|(_, sector, _)| sector % width).collect();
        columns.retain(|column| !self.decoded.contains(column));
        while let Some(band) = self.next_band(&mut columns) {
            self.decode(catalog, &band)?;
        }
        let mut lost = Vec::new();
        for (index, sector, condition) in suspects {
            let bytes = &mut sectors.bytes[index * SECTOR..][..SECTOR];
            if let (Some(&place), Some(file)) = (self.healed.get(&sector), &self.healed_file) {
                system::read_at(file, place, bytes).map_err(Fault::temporary)?;
            } else if condition == Condition::Bad && !self.beyond_reach.contains(&(sector % width))
            {
                // It was good by the time its column was read, as after the repair of another blob
                // that has the same file.
                let again = catalog.read(self.number(), &(sector..sector + 1))?;
                match self.usable(&again, sector, 0) {
                    Some(good) => bytes.copy_from_slice(good),
                    None => lost.push(sector),
                }
            } else if condition == Condition::Bad {
                lost.push(sector);
            }
        }
        Ok((sectors.bytes, lost))
    }

    fn condition(&mut self, sector: u64, bytes: Option<&[u8]>) -> Condition {
        let Some(bytes) = bytes else { return Condition::Bad };
        match self.group.sum(sector) {
            Some(sum) if sum == crc32fast::hash(bytes) => Condition::Good,
            Some(_) => Condition::Bad,
            None => Condition::Unknown,
        }
    }

    /// In a wide group, a lost index sector of CRCs touches a column at most twice, and those sectors can
    /// be treated as lost. In a narrow one they are too many, and must be taken as they are.
    fn is_usable(&self, condition: Condition) -> bool {
        match condition {
            Condition::Good => true,
            Condition::Bad => false,
            Condition::Unknown => 2 * u64::from(self.group.header.columns) < SUMS_PER_SECTOR,
        }
    }

    /// Takes the next band's columns out of those that are `wanted`.
    fn next_band(&mut self, wanted: &mut BTreeSet<u64>) -> Option<Range<u64>> {
        let first = wanted.pop_first()?;
        let mut band = first..first + 1;
        self.bands += 1;
        if self.spins && self.bands > MAX_NARROW_BANDS {
            band.start = first / MAX_BAND * MAX_BAND;
            band.end = (band.start + MAX_BAND).min(self.group.header.columns.into());
            wanted.retain(|column| !band.contains(column));
        }
        while band.end - band.start < MAX_BAND && wanted.remove(&band.end) {
            band.end += 1;
        }
        Some(band)
    }

    fn decode(&mut self, catalog: &mut Catalog, band: &Range<u64>) -> Result<(), Fault> {
        let header = self.group.header;
        let (width, data_sectors) = (u64::from(header.columns), u64::from(header.data_sectors));
        let mut columns: Vec<_> = band.clone().map(|_| Column::default()).collect();
        for row in 0..header.parity_rows {
            let sectors = self.group.read_parity(row, band);
            let first = self.group.parity_sector(row, band.start);
            for (index, column) in columns.iter_mut().enumerate() {
                if let Some(bytes) = self.usable(&sectors, first, index) {
                    column.remainders.push((row as usize, bytes.to_vec()));
                }
            }
        }
        for (row, first) in (band.start..data_sectors).step_by(width as usize).enumerate() {
            let count = (data_sectors - first).min(band.end - band.start);
            let sectors = catalog.read(header.number, &(first..first + count))?;
            for (index, column) in columns.iter_mut().enumerate().take(count as usize) {
                let Some(bytes) = self.usable(&sectors, first, index) else {
                    column.lost_rows.push(row);
                    continue;
                };
                for (parity_row, remainder) in &mut column.remainders {
                    add_multiple(remainder, coefficient(*parity_row, row), bytes);
                }
            }
        }
        for (number, Column { lost_rows, remainders }) in band.clone().zip(columns) {
            if !self.decoded.insert(number) {
                continue;
            }
            let Some(needed) = remainders.get(..lost_rows.len()) else {
                self.beyond_reach.insert(number);
                continue;
            };
            let needed: Vec<_> = needed.iter().map(|(row, bytes)| (*row, &bytes[..])).collect();
            for (&row, bytes) in lost_rows.iter().zip(restore(&lost_rows, &needed)) {
                self.keep(row as u64 * width + number, &bytes).map_err(Fault::temporary)?;
            }
        }
        Ok(())
    }

    /// The sector at `index`, of some that start with the group's sector `first`.
    fn usable<'a>(&mut self, sectors: &'a Sectors, first: u64, index: usize) -> Option<&'a [u8]> {
        let condition = self.condition(first + index as u64, sectors.get(index));
        if self.is_usable(condition) { sectors.get(index) } else { None }
    }

    fn keep(&mut self, sector: u64, bytes: &[u8]) -> io::Result<()> {
        let file = match &mut self.healed_file {
            Some(file) => file,
            none => none.insert(tempfile::tempfile()?),
        };
        let place = (self.healed.len() * SECTOR) as u64;
        system::write_at(file, place, bytes)?;
        self.healed.insert(sector, place);
        Ok(())
    }
}
