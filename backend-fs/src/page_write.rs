//! A write of pages, from the moment that it counts until its file has it.
//!
//! The catalog takes the write whole, in the transaction that gives the blob its new tag. Readers lay
//! it over the file until that has been written and synced. After a crash, the next writer does that.

use std::fs::File;
use std::io;
use std::ops::Range;

use transfer_engine::base::disk::system;
use transfer_engine::base::ranges;

pub(crate) struct PageWrite {
    /// In order. A write with data has one.
    pub ranges: Vec<Range<u64>>,
    /// `None` clears them.
    pub data: Option<Vec<u8>>,
}

impl PageWrite {
    /// Doing it twice does no harm.
    pub fn apply(&self, file: &File) -> io::Result<()> {
        for range in &self.ranges {
            match &self.data {
                Some(data) => system::write_at(file, range.start, data)?,
                None => system::clear(file, range.clone())?,
            }
        }
        system::settle_time(file);
        Ok(())
    }

    /// Applies it to `bytes`, which were read from this range of the file.
    pub fn lay_over(&self, range: &Range<u64>, bytes: &mut [u8]) {
        let from = |start: u64, part: &Range<u64>| {
            (part.start - start) as usize..(part.end - start) as usize
        };
        for part in ranges::within(&self.ranges, range) {
            let place = &mut bytes[from(range.start, &part)];
            match &self.data {
                Some(data) => place.copy_from_slice(&data[from(self.ranges[0].start, &part)]),
                None => place.fill(0),
            }
        }
    }

    /// Whether it can be applied to a file of this length.
    pub fn fits(&self, length: u64) -> bool {
        let has_its_data = match (&self.data, &self.ranges[..]) {
            (None, _) => true,
            (Some(data), [only]) => only.end.checked_sub(only.start) == Some(data.len() as u64),
            (Some(_), _) => false,
        };
        has_its_data && self.ranges.iter().all(|it| it.start < it.end && it.end <= length)
    }
}
