//! How many groups some data needs, and of what size.

use manifest_io::companions::Parity;
use manifest_io::companions::parity_index::{GroupHeader, MAX_PARITY_ROWS, SUMS_PER_SECTOR};

use crate::base::disk::SECTOR;
use crate::seal::parity::erasure::MAX_ROWS;

const MIN_PARITY_ROWS: u64 = 2;
/// It keeps a group's files within what FAT32 holds.
const MAX_MEMORY: u64 = 1 << 30;
const WHOLE: u64 = 100 * 100;

/// The groups for some data, which are all of one size.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Geometry {
    pub parity: Parity,
    pub groups: u64,
    pub(super) parity_rows: u64,
    pub(super) columns: u64,
    /// The sectors of data in a group.
    pub(super) capacity: u64,
}

impl Geometry {
    /// One group is built in `memory`. As far as that allows, each has a [`Geometry::reach`] of at
    /// least `least_reach`. `None` if no parity is wanted.
    pub fn plan(parity: Parity, sectors: u64, memory: u64, least_reach: u64) -> Option<Self> {
        let share = u64::from(parity.hundredths());
        if share == 0 {
            return None;
        }
        let with_rows = |parity_rows: u64| {
            let parity_rows = parity_rows.clamp(MIN_PARITY_ROWS, MAX_PARITY_ROWS);
            let data_rows = (MAX_ROWS as u64 - parity_rows).min(parity_rows * WHOLE / share);
            let column_memory = parity_rows * SECTOR + 4 * MAX_ROWS as u64;
            let max_columns = (memory.min(MAX_MEMORY) / column_memory).max(1);
            let groups = sectors.div_ceil(data_rows * max_columns).max(1);
            let capacity = sectors.div_ceil(groups).max(1);
            let least_columns = least_reach.div_ceil(parity_rows * SECTOR).min(max_columns);
            // With this many columns the whole group can be healed, so more would gain nothing.
            let enough = capacity.div_ceil(parity_rows);
            let columns = capacity.div_ceil(data_rows).max(least_columns.min(enough));
            Self { parity, groups, parity_rows, columns, capacity }
        };
        // A small drive gets just its share. A large one has so many columns that one of them may
        // well be unlucky, so it gets a row more, which costs a little over its share.
        let (numerator, denominator) = (MAX_ROWS as u64 * share, WHOLE + share);
        let exact = with_rows(numerator / denominator);
        Some(if exact.groups == 1 { exact } else { with_rows(numerator.div_ceil(denominator)) })
    }

    /// That of a group which exists. `None` if no seal could have made one so large.
    pub(super) fn of(header: &GroupHeader) -> Option<Self> {
        let geometry = Self {
            parity: Parity::NONE,
            groups: 1,
            parity_rows: header.parity_rows.into(),
            columns: header.columns.into(),
            capacity: header.data_sectors.into(),
        };
        Some(geometry).filter(|geometry| geometry.reach() <= MAX_MEMORY)
    }

    /// The length of the longest run of damage that is sure to heal.
    pub fn reach(&self) -> u64 {
        self.parity_rows * self.columns * SECTOR
    }

    /// Whether the parity can stand in for all of the data.
    pub fn heals_all(&self) -> bool {
        self.parity_rows * self.columns >= self.capacity
    }

    /// The length of all files, if their members take `member_bytes` to list.
    pub fn length(&self, member_bytes: u64) -> u64 {
        let sums = self.capacity + self.parity_rows * self.columns;
        let index = (sums.div_ceil(SUMS_PER_SECTOR) + 1) * SECTOR;
        self.groups * (self.reach() + 2 * index) + 2 * member_bytes
    }

    /// An upper bound on the parity and its CRCs for so much data, but for the rounding of a group.
    pub fn share_of(parity: Parity, bytes: u64) -> u64 {
        let Some(large) = Self::plan(parity, 1 << 40, MAX_MEMORY, 0) else { return 0 };
        let share = u128::from(bytes) * u128::from(large.length(0) / large.groups);
        u64::try_from(share.div_ceil(u128::from(large.capacity * SECTOR))).unwrap_or(u64::MAX)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn three_percent_reach_64_mib_or_a_fiftieth_at_any_size() {
        let mut sectors = 2_000;
        while sectors < 1 << 33 {
            let geometry = Geometry::plan(Parity::default(), sectors, 160 << 20, 0).unwrap();
            let bytes = sectors * SECTOR;
            let run = if bytes < 3 << 30 { bytes / 50 } else { 64 << 20 };
            assert!(geometry.reach() > run + SECTOR, "{geometry:?}");
            assert!(geometry.length(0) < bytes / 25, "{geometry:?}");
            sectors += sectors / 50;
        }
    }

    #[test]
    fn every_plan_fits_the_code_its_memory_and_its_estimate() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..10_000 {
            let parity = Parity::try_from(f64::from(random.u32(1..=10_000)) / 100.0).unwrap();
            let (sectors, memory) = (random.u64(..1 << 32) >> random.u32(..32), 5 << 20);
            let geometry = Geometry::plan(parity, sectors, memory, 0).unwrap();
            let Geometry { groups, parity_rows, columns, capacity, .. } = geometry;
            assert!(groups * capacity >= sectors && geometry.reach() <= memory);
            assert!(capacity.div_ceil(columns) + parity_rows <= MAX_ROWS as u64);
            let rounding = groups * (parity_rows + 4) * SECTOR;
            let estimate = Geometry::share_of(parity, sectors * SECTOR);
            assert!(geometry.length(0) <= estimate + rounding + SECTOR, "{geometry:?}");
        }
    }
}
