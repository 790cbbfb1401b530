//! The leases that are held, and the writes that are under way.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use manifest_core::BlobPath;

use super::error::{ApiError, Result};

pub(super) const LEASE_ID: &str = "x-ms-lease-id";

#[derive(Default)]
pub(super) struct Leases(Mutex<Table>);

#[derive(Default)]
pub(super) struct Table {
    pub leases: HashMap<BlobPath, Lease>,
    /// The number of writes under way.
    pub writes: HashMap<BlobPath, usize>,
}

pub(super) struct Lease {
    pub id: String,
    pub duration: Duration,
    pub end: Instant,
    pub is_breaking: bool,
}

/// Keeps a new lease off a blob while it is written.
pub(super) struct WriteGuard<'a> {
    leases: &'a Leases,
    path: BlobPath,
}

impl Leases {
    pub fn lock(&self) -> MutexGuard<'_, Table> {
        let (mut table, now) =
            (self.0.lock().unwrap_or_else(PoisonError::into_inner), Instant::now());
        table.leases.retain(|_, lease| lease.end > now);
        table
    }

    /// A lease id is ignored where there is no lease, since another server may have given it.
    pub fn admit_write(&self, id: Option<&str>, path: BlobPath) -> Result<WriteGuard<'_>> {
        let mut table = self.lock();
        match (table.leases.get(&path), id) {
            (Some(_), None) => Err(ApiError::new(412, "LeaseIdMissing", "the blob is leased")),
            (Some(lease), Some(id)) if !lease.id.eq_ignore_ascii_case(id) => Err(ApiError::new(
                412,
                "LeaseIdMismatchWithBlobOperation",
                "the blob has another lease",
            )),
            _ => {
                *table.writes.entry(path.clone()).or_default() += 1;
                Ok(WriteGuard { leases: self, path })
            }
        }
    }

    /// The blob's lease state and lease status.
    pub fn describe(&self, path: &BlobPath) -> (&'static str, &'static str) {
        match self.lock().leases.get(path) {
            None => ("available", "unlocked"),
            Some(lease) if lease.is_breaking => ("breaking", "locked"),
            Some(_) => ("leased", "locked"),
        }
    }

    pub fn forget(&self, path: &BlobPath) {
        self.lock().leases.remove(path);
    }
}

impl Drop for WriteGuard<'_> {
    fn drop(&mut self) {
        let writes = &mut self.leases.lock().writes;
        match writes.get_mut(&self.path) {
            Some(count) if *count > 1 => *count -= 1,
            _ => _ = writes.remove(&self.path),
        }
    }
}
