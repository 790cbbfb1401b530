//! The requests that wait for a worker, in the order in which they will be read.
//!
//! That is by their blob's priority, and within a blob from front to back. Jobs give priorities in
//! the order of the manifest or the source, or on a spinning disk in that of the disk.

use std::collections::BTreeMap;

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    priority: u64,
    offset: u64,
    arrival: u64,
}

pub(super) struct ReadQueue<T> {
    waiting: BTreeMap<Key, T>,
    arrivals: u64,
}

impl<T> ReadQueue<T> {
    pub fn new() -> Self {
        Self { waiting: BTreeMap::new(), arrivals: 0 }
    }

    pub fn len(&self) -> usize {
        self.waiting.len()
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub fn push(&mut self, priority: u64, offset: u64, request: T) {
        self.arrivals += 1;
        self.waiting.insert(Key { priority, offset, arrival: self.arrivals }, request);
    }

    /// Takes the next request, if there is one and `is_wanted` agrees.
    pub fn pop_if(&mut self, is_wanted: impl FnOnce(&T) -> bool) -> Option<T> {
        let next = self.waiting.first_entry()?;
        if is_wanted(next.get()) { Some(next.remove()) } else { None }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn requests_go_by_priority_and_offset() {
        let mut queue = ReadQueue::new();
        for (priority, offset) in [(2, 0), (1, 5), (1, 3)] {
            queue.push(priority, offset, 10 * priority + offset);
        }
        assert_eq!(queue.pop_if(|_| false), None);
        assert!(std::iter::from_fn(|| queue.pop_if(|_| true)).eq([13, 15, 20]));
    }
}
