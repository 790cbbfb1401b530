//! Small helpers for files.

use std::fs::File;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};
use std::io::{self, Read};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// Whether every byte is zero, so that a hole can stand for them.
pub fn is_zero(data: &[u8]) -> bool {
    data.chunks(4096).all(|page| page == &[0; 4096][..page.len()])
}

/// `None` if the thing does not exist. Any other error stays one, since it proves no absence.
pub fn if_found<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Ok(value) => Ok(Some(value)),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error),
    }
}

/// Reads at most `limit` bytes and one more, so that the caller can tell a file that is too long.
pub(crate) fn read_limited(file: File, limit: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(1024);
    file.take(limit + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Nanoseconds since 1970, held to the range of the type.
pub fn nanoseconds(time: SystemTime) -> i64 {
    let clamped = |span: Duration| i64::try_from(span.as_nanos()).unwrap_or(i64::MAX);
    match time.duration_since(UNIX_EPOCH) {
        Ok(after) => clamped(after),
        Err(before) => -clamped(before.duration()),
    }
}

/// Stands for a set of names, whatever their order.
#[derive(Clone, Copy, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub(crate) struct NameSum(u64);

impl NameSum {
    pub fn value(self) -> u64 {
        self.0
    }

    pub fn add(&mut self, name: impl Hash) {
        self.0 = self.0.wrapping_add(BuildHasherDefault::<DefaultHasher>::new().hash_one(name));
    }
}
