//! The leases that were given, and the writes that are under way.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use manifest_core::{BlobPath, ContainerName};

use super::error::{ApiError, Result};

pub(super) const LEASE_ID: &str = "x-ms-lease-id";

#[derive(Default)]
pub(super) struct Leases(Mutex<Table>);

#[derive(Default)]
pub(super) struct Table {
    /// One that has ended stays until its blob is written, since it can be renewed until then.
    pub leases: HashMap<BlobPath, Lease>,
    /// The number of writes under way.
    pub writes: HashMap<BlobPath, usize>,
}

pub(super) struct Lease {
    pub id: String,
    pub duration: Duration,
    pub end: Instant,
    pub is_broken: bool,
}

#[derive(Clone, Copy, PartialEq, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub(super) enum LeaseState {
    Available,
    Leased,
    Expired,
    Breaking,
    Broken,
}

impl LeaseState {
    pub fn is_locked(self) -> bool {
        matches!(self, Self::Leased | Self::Breaking)
    }

    pub fn status(self) -> &'static str {
        if self.is_locked() { "locked" } else { "unlocked" }
    }

    /// No lease here is endless.
    pub fn duration(self) -> Option<&'static str> {
        if self == Self::Leased { Some("fixed") } else { None }
    }
}

impl Lease {
    pub fn state(&self) -> LeaseState {
        match (self.is_broken, self.end > Instant::now()) {
            (false, true) => LeaseState::Leased,
            (false, false) => LeaseState::Expired,
            (true, true) => LeaseState::Breaking,
            (true, false) => LeaseState::Broken,
        }
    }

    pub fn has_id(&self, id: &str) -> bool {
        self.id.eq_ignore_ascii_case(id)
    }
}

impl Table {
    /// Fails unless the id is that of a lease which holds now.
    fn check_id(&self, path: &BlobPath, id: &str) -> Result<()> {
        let lease = self.leases.get(path).map(|it| (it.state().is_locked(), it.has_id(id)));
        let (code, message) = match lease {
            Some((true, true)) => return Ok(()),
            Some((true, false)) => {
                ("LeaseIdMismatchWithBlobOperation", "the blob has another lease")
            }
            Some((false, true)) => ("LeaseLost", "the lease has ended"),
            _ => ("LeaseNotPresentWithBlobOperation", "the blob has no lease"),
        };
        Err(ApiError::new(412, code, message))
    }

    fn check_write(&self, path: &BlobPath, id: Option<&str>) -> Result<()> {
        match id {
            Some(id) => self.check_id(path, id),
            None if self.state_of(path).is_locked() => {
                Err(ApiError::new(412, "LeaseIdMissing", "the blob is leased"))
            }
            None => Ok(()),
        }
    }

    pub fn state_of(&self, path: &BlobPath) -> LeaseState {
        self.leases.get(path).map_or(LeaseState::Available, Lease::state)
    }
}

impl Leases {
    pub fn lock(&self) -> MutexGuard<'_, Table> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A read needs no id, but one that it gives must be right.
    pub fn check_read(&self, path: &BlobPath, id: Option<&str>) -> Result<()> {
        id.map_or(Ok(()), |id| self.lock().check_id(path, id))
    }

    pub fn forget(&self, path: &BlobPath) {
        self.lock().leases.remove(path);
    }

    pub fn forget_container(&self, name: &ContainerName) {
        self.lock().leases.retain(|path, _| path.container_str() != name.as_str());
    }
}

/// A write that the blob's lease allowed when its request came.
pub(super) struct Admission {
    leases: Arc<Leases>,
    path: BlobPath,
    id: Option<String>,
    has_entered: AtomicBool,
}

impl Admission {
    pub fn new(leases: &Arc<Leases>, path: BlobPath, id: Option<&str>) -> Result<Self> {
        leases.lock().check_write(&path, id)?;
        let (leases, id) = (leases.clone(), id.map(str::to_owned));
        Ok(Self { leases, path, id, has_entered: AtomicBool::new(false) })
    }

    /// Checks the lease once more, and keeps a new one off the blob until this is dropped. It comes
    /// after the body, which can take longer than any lease lasts.
    pub fn enter(&self) -> Result<()> {
        let mut table = self.leases.lock();
        table.check_write(&self.path, self.id.as_deref())?;
        if !self.has_entered.swap(true, Relaxed) {
            *table.writes.entry(self.path.clone()).or_default() += 1;
        }
        Ok(())
    }

    /// The blob has changed, so a lease that had ended can no longer be renewed.
    pub fn note_written(&self) {
        let mut table = self.leases.lock();
        if self.id.is_none() && !table.state_of(&self.path).is_locked() {
            table.leases.remove(&self.path);
        }
    }
}

impl Drop for Admission {
    fn drop(&mut self) {
        if !*self.has_entered.get_mut() {
            return;
        }
        let writes = &mut self.leases.lock().writes;
        match writes.get_mut(&self.path) {
            Some(count) if *count > 1 => *count -= 1,
            _ => _ = writes.remove(&self.path),
        }
    }
}
