//! What a spinning disk's requests cost, and which of them fail.
//!
//! The disk has one head and no cache, and moves 200 MB a second. To reach another place takes
//! 4 ms of rotation and 1 to 9 ms of travel, which grows with the square root of the distance. If
//! the place lies so little ahead that waiting for it is quicker, the head waits instead.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;

pub const SECTOR: u64 = 4096;
const BYTES_PER_SECOND: f64 = 200e6;
const ROTATION: f64 = 0.004;
const SHORTEST_TRAVEL: f64 = 0.001;
const LONGEST_TRAVEL: f64 = 0.009;
/// How long the disk tries before it gives up on a dead sector.
const RETRYING: f64 = 0.020;

pub struct Model {
    length: u64,
    head: u64,
    dead_sectors: BTreeMap<u64, Death>,
    pub totals: Totals,
}

#[derive(PartialEq)]
pub enum Death {
    /// A write of the whole sector has a spare one take its place.
    UntilWritten,
    /// Writes succeed, and change nothing.
    ForGood,
}

#[derive(Default)]
pub struct Totals {
    pub seconds: f64,
    seeks: u64,
    bytes_read: u64,
    bytes_written: u64,
    failed_reads: u64,
}

impl Model {
    pub fn new(length: u64) -> Self {
        Self { length, head: 0, dead_sectors: BTreeMap::new(), totals: Totals::default() }
    }

    pub fn kill_sector(&mut self, sector: u64, death: Death) {
        self.dead_sectors.insert(sector, death);
    }

    /// Returns whether the bytes can be read.
    pub fn read(&mut self, bytes: Range<u64>) -> bool {
        self.pass_over(&bytes);
        let sectors = bytes.start / SECTOR..bytes.end.div_ceil(SECTOR);
        if self.dead_sectors.range(sectors).next().is_some() {
            self.totals.failed_reads += 1;
            self.totals.seconds += RETRYING;
            return false;
        }
        self.totals.bytes_read += bytes.end - bytes.start;
        true
    }

    pub fn write(&mut self, bytes: Range<u64>) {
        self.pass_over(&bytes);
        let whole_sectors = bytes.start.div_ceil(SECTOR)..bytes.end / SECTOR;
        self.dead_sectors
            .retain(|sector, death| *death == Death::ForGood || !whole_sectors.contains(sector));
        self.totals.bytes_written += bytes.end - bytes.start;
    }

    fn pass_over(&mut self, bytes: &Range<u64>) {
        let distance = self.head.abs_diff(bytes.start) as f64;
        let share_of_travel = (distance / self.length as f64).sqrt();
        let seek =
            ROTATION + SHORTEST_TRAVEL + (LONGEST_TRAVEL - SHORTEST_TRAVEL) * share_of_travel;
        let wait = distance / BYTES_PER_SECOND;
        if bytes.start >= self.head && wait < seek {
            self.totals.seconds += wait;
        } else {
            self.totals.seconds += seek;
            self.totals.seeks += 1;
        }
        self.totals.seconds += (bytes.end - bytes.start) as f64 / BYTES_PER_SECOND;
        self.head = bytes.end;
    }
}

impl fmt::Display for Totals {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { seconds, seeks, bytes_read, bytes_written, failed_reads } = self;
        writeln!(f, "seconds {seconds:.3}\nseeks {seeks}\nfailed-reads {failed_reads}")?;
        writeln!(f, "bytes-read {bytes_read}\nbytes-written {bytes_written}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_jump_costs_a_seek() {
        let mut model = Model::new(1 << 30);
        model.read(0..1_000_000);
        model.read(1_200_000..2_000_000);
        assert!(model.totals.to_string().starts_with("seconds 0.010\nseeks 0\n"));
        model.read((1 << 28) + 2_000_000..(1 << 28) + 2_000_000);
        assert!(model.totals.to_string().starts_with("seconds 0.019\nseeks 1\n"));
    }

    #[test]
    fn only_a_whole_write_replaces_a_dead_sector() {
        let mut model = Model::new(1 << 30);
        model.kill_sector(1, Death::UntilWritten);
        model.write(SECTOR..2 * SECTOR - 512);
        assert!(model.read(0..SECTOR) && !model.read(0..SECTOR + 1));
        model.write(SECTOR..2 * SECTOR);
        assert!(model.read(0..3 * SECTOR));
    }
}
