//! After a read has failed, finds out which sectors are to blame.
//!
//! A failing disk takes seconds over each dead sector, and every try wears it further, while a good
//! sector costs nothing. So good ones are read one by one, and a run of dead ones is crossed in
//! steps that double. What lies between two dead sectors of such a run is taken for dead.

use std::fs::File;
use std::ops::Range;

use super::file_system::FileSystem;
use super::system;

/// The system reads no less than a page at a time, whatever the disk's own sectors are.
pub const SECTOR: u64 = 4096;

/// Reads as much of `buffer` from `offset` as can be read, and returns the ranges that cannot.
/// Each failed read takes one of `tries`. Once they are spent, the rest counts as unreadable.
pub fn read_around_dead_sectors(
    file_system: &FileSystem,
    file: &File,
    offset: u64,
    buffer: &mut [u8],
    tries: &mut u32,
) -> Vec<Range<u64>> {
    let end = offset + buffer.len() as u64;
    let bytes_of = |sectors: Range<u64>| {
        offset.max(sectors.start * SECTOR)..end.min(sectors.end.saturating_mul(SECTOR))
    };
    let can_read = |sector: u64| {
        if *tries == 0 {
            return false;
        }
        let bytes = bytes_of(sector..sector + 1);
        let place = (bytes.start - offset) as usize..(bytes.end - offset) as usize;
        let mut read = || system::read_at(file, bytes.start, &mut buffer[place.clone()]).is_ok();
        // A FUSE driver reads ahead on its own, and a good sector then fails with its neighbour.
        let is_read = read() || (file_system.drop_drivers_cache() && read());
        *tries -= u32::from(!is_read);
        is_read
    };
    let sectors = offset / SECTOR..end.div_ceil(SECTOR);
    let dead = system::without_read_ahead(file, || dead_runs(sectors, can_read));
    dead.into_iter().map(bytes_of).collect()
}

/// Fills `buffer` from `offset` as far as the disk allows, with zeros for the rest. Returns whether
/// it gave all.
pub fn read_what_is_left(
    file_system: &FileSystem,
    file: &File,
    offset: u64,
    buffer: &mut [u8],
) -> bool {
    match system::read_at(file, offset, buffer) {
        Ok(length) => {
            buffer[length..].fill(0);
            length == buffer.len()
        }
        Err(_) => {
            let mut tries = u32::MAX;
            for dead in read_around_dead_sectors(file_system, file, offset, buffer, &mut tries) {
                buffer[(dead.start - offset) as usize..(dead.end - offset) as usize].fill(0);
            }
            false
        }
    }
}

fn dead_runs(sectors: Range<u64>, mut can_read: impl FnMut(u64) -> bool) -> Vec<Range<u64>> {
    let mut runs = Vec::new();
    let mut next = sectors.start;
    while next < sectors.end {
        if can_read(next) {
            next += 1;
            continue;
        }
        let mut last_dead = next;
        let mut step = 1;
        while last_dead + step < sectors.end && !can_read(last_dead + step) {
            last_dead += step;
            step *= 2;
        }
        let mut first_good = sectors.end.min(last_dead + step);
        while first_good - last_dead > 1 {
            let middle = last_dead.midpoint(first_good);
            if can_read(middle) { first_good = middle } else { last_dead = middle }
        }
        runs.push(next..first_good);
        next = first_good;
    }
    runs
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_run_is_found_exactly_and_in_few_tries() {
        for start in [0, 1, 500, 1023] {
            for end in start + 1..=1024 {
                let mut failures = 0;
                let found = dead_runs(0..1024, |sector| {
                    failures += u32::from((start..end).contains(&sector));
                    !(start..end).contains(&sector)
                });
                assert_eq!(found, Vec::from_iter(Some(start..end)));
                assert!(failures <= 2 * (end - start).ilog2() + 1, "{failures} for {start}..{end}");
            }
        }
    }

    #[test]
    fn the_search_goes_on_after_a_run() {
        let found = dead_runs(10..100, |sector| ![10, 12, 13, 99].contains(&sector));
        assert_eq!(found, [10..11, 12..14, 99..100]);
    }
}
