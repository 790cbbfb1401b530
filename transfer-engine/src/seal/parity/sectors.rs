//! Neighbouring sectors of a group, as far as the disk gives them.

use manifest_io::companions::parity_index::SECTOR;
use std::fs::File;
use std::ops::Range;

use crate::base::disk::{Tree, read_around_dead_sectors, system};

pub(super) struct Sectors {
    pub bytes: Vec<u8>,
    is_read: Vec<bool>,
}

impl Sectors {
    pub fn unread(count: u64) -> Self {
        Self { bytes: vec![0; count as usize * SECTOR], is_read: vec![false; count as usize] }
    }

    pub fn length(&self) -> u64 {
        self.bytes.len() as u64
    }

    /// The sector at this index, unless it could not be read.
    pub fn get(&self, index: usize) -> Option<&[u8]> {
        if self.is_read[index] { Some(&self.bytes[index * SECTOR..][..SECTOR]) } else { None }
    }

    /// Takes these of the sectors as the zeros that they are.
    pub fn take_as_zeros(&mut self, indexes: Range<u64>) {
        self.is_read[indexes.start as usize..indexes.end as usize].fill(true);
    }

    /// Reads a range of a file to `position`, which must lie as far into its sector as the range.
    pub fn read(&mut self, tree: &Tree, file: &File, range: Range<u64>, position: u64) {
        let place = |offset: u64| (position + (offset - range.start)) as usize;
        let sectors =
            |part: &Range<u64>| place(part.start) / SECTOR..place(part.end).div_ceil(SECTOR);
        let buffer = &mut self.bytes[place(range.start)..place(range.end)];
        // The sectors of a column lie far apart, so whatever the system read ahead would be wasted.
        let read = system::without_read_ahead(file, || system::read_at(file, range.start, buffer));
        let mut lost = Vec::new();
        match read {
            Ok(length) => lost.push(range.start + length as u64..range.end),
            Err(_) => {
                let (file_system, mut tries) = (tree.file_system(), u32::MAX);
                lost = read_around_dead_sectors(file_system, file, range.start, buffer, &mut tries);
            }
        }
        self.is_read[sectors(&range)].fill(true);
        for part in lost.iter().filter(|part| !part.is_empty()) {
            self.is_read[sectors(part)].fill(false);
        }
    }
}
