//! The order in which waiting requests are read. No other part of a job decides that.
//!
//! Requests whose place on the disk is known are served in sweeps, upwards from the last one read,
//! so that a disk's head moves one way. The others go in order of priority, which is the order of
//! the manifest: a drive is written in that order, and so is best read in it.

use std::collections::BTreeMap;

/// What a request is sorted by.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    /// The file's position on the disk, or else the blob's priority.
    rank: u64,
    offset: u64,
    arrival: u64,
}

/// Where a request's bytes lie.
pub(super) struct Location {
    pub disk_position: Option<u64>,
    pub priority: u64,
    pub offset: u64,
}

pub(super) struct ReadQueue<T> {
    by_priority: BTreeMap<Key, T>,
    by_position: BTreeMap<Key, T>,
    /// The position that the sweep has reached.
    head: u64,
    arrivals: u64,
}

impl<T> ReadQueue<T> {
    pub fn new() -> Self {
        Self { by_priority: BTreeMap::new(), by_position: BTreeMap::new(), head: 0, arrivals: 0 }
    }

    pub fn len(&self) -> usize {
        self.by_priority.len() + self.by_position.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn push(&mut self, location: Location, request: T) {
        self.arrivals += 1;
        let key = |rank| Key { rank, offset: location.offset, arrival: self.arrivals };
        match location.disk_position {
            Some(position) => self.by_position.insert(key(position), request),
            None => self.by_priority.insert(key(location.priority), request),
        };
    }

    /// Takes the next request, if there is one and `is_wanted` agrees.
    pub fn pop_if(&mut self, is_wanted: impl FnOnce(&T) -> bool) -> Option<T> {
        if let Some(next) = self.by_priority.first_entry() {
            return if is_wanted(next.get()) { Some(next.remove()) } else { None };
        }
        let mut ahead = self.by_position.range(Key { rank: self.head, ..Key::default() }..);
        let (&key, next) = ahead.next().or(self.by_position.first_key_value())?;
        if !is_wanted(next) {
            return None;
        }
        self.head = key.rank;
        self.by_position.remove(&key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn drain(queue: &mut ReadQueue<u64>) -> Vec<u64> {
        std::iter::from_fn(|| queue.pop_if(|_| true)).collect()
    }

    #[test]
    fn known_positions_are_swept_one_way() {
        let at = |position| Location { disk_position: Some(position), priority: 0, offset: 0 };
        let mut queue = ReadQueue::new();
        queue.push(at(70), 70);
        queue.push(at(50), 50);
        assert_eq!(queue.pop_if(|_| true), Some(50));
        queue.push(at(10), 10);
        queue.push(at(60), 60);
        assert_eq!(queue.pop_if(|_| false), None);
        assert_eq!(drain(&mut queue), [60, 70, 10]);
    }

    #[test]
    fn other_requests_go_by_priority_and_offset() {
        let mut queue = ReadQueue::new();
        for (priority, offset) in [(2, 0), (1, 5), (1, 3)] {
            queue.push(Location { disk_position: None, priority, offset }, 10 * priority + offset);
        }
        assert_eq!(drain(&mut queue), [13, 15, 20]);
    }
}
