//! Puts a job's files in the order in which they lie on a spinning disk.
//!
//! They are sorted a window at a time, so that memory stays bounded and the work starts soon.

/// What a file in a window takes beyond its path and its hashes.
const FILE_WEIGHT: u64 = 512;
const EXTENT_WEIGHT: u64 = 96;

/// Counts the memory of the files that are to be sorted together.
pub(crate) struct Window {
    room: u64,
}

impl Window {
    pub fn new(memory: u64) -> Self {
        Self { room: memory / 8 }
    }

    pub fn add(&mut self, path_length: usize, extents: usize) {
        let weight = FILE_WEIGHT + 3 * path_length as u64 + EXTENT_WEIGHT * extents as u64;
        self.room = self.room.saturating_sub(weight);
    }

    pub fn is_full(&self) -> bool {
        self.room == 0
    }
}

/// The items in an order that gives each of their indexes once.
pub(crate) fn rearranged<T>(items: Vec<T>, order: &[usize]) -> Vec<T> {
    let mut items: Vec<_> = items.into_iter().map(Some).collect();
    order.iter().filter_map(|&index| items[index].take()).collect()
}
