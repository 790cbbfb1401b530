//! Lease Blob, for leases of up to a minute. pyarrow takes one in order to delete a file.
//!
//! They are kept in memory, so they bind only the clients of this process. An endless one would be
//! relied on for longer than that, and is refused.

use std::time::{Duration, Instant};

use axum::http::StatusCode;
use manifest_core::BlobPath;

use super::call::Call;
use super::error::{ApiError, Result};
use super::headers::new_id;
use super::lease_table::{LEASE_ID, Lease, LeaseState, Table};
use super::reply::Reply;

const PROPOSED_ID: &str = "x-ms-proposed-lease-id";
const ACTION: &str = "x-ms-lease-action";
const DURATION: &str = "x-ms-lease-duration";
const MAX_LEASES: usize = 20_000;

pub(super) async fn perform(call: &Call<'_>, path: BlobPath) -> Result<Reply> {
    let Some(blob) = call.server.store.stat(&path).await? else {
        return Err(call.not_found(&path).await);
    };
    call.conditions()?.check(Some(&blob.version)).map_err(ApiError::of_change)?;
    let mut table = call.server.leases.lock();
    let reply = match call.header(ACTION).map(str::to_ascii_lowercase).as_deref() {
        Some("acquire") => table.acquire(call, path)?,
        Some("renew") => table.renew(call, &path)?,
        Some("release") => {
            table.held_by(call, &path)?;
            table.leases.remove(&path);
            Reply::ok()
        }
        Some("break") => table.break_lease(call, &path)?,
        Some("change") => return Err(ApiError::unsupported("changing a lease's id")),
        Some(_) => return Err(ApiError::bad_header(ACTION)),
        None => return Err(ApiError::missing_header(ACTION)),
    };
    Ok(reply.version(Some(&blob.version)))
}

impl Table {
    fn acquire(&mut self, call: &Call<'_>, path: BlobPath) -> Result<Reply> {
        let duration = match call.read_header(DURATION, |text| text.parse::<i8>().ok())? {
            Some(seconds @ 15..=60) => Duration::from_secs(seconds.unsigned_abs().into()),
            Some(-1) => return Err(ApiError::unsupported("leases of over 60 seconds")),
            Some(_) => return Err(ApiError::bad_header(DURATION)),
            None => return Err(ApiError::missing_header(DURATION)),
        };
        let is_id =
            |text: &&str| text.len() <= 68 && text.bytes().all(|byte| byte.is_ascii_graphic());
        let id = call
            .read_header(PROPOSED_ID, |text| Some(text).filter(is_id))?
            .map_or_else(new_id, str::to_owned);
        match self.leases.get(&path).map(|lease| (lease.state(), lease.has_id(&id))) {
            Some((LeaseState::Leased, true)) => {}
            Some((LeaseState::Breaking, true)) => {
                return Err(conflict(
                    "LeaseIsBreakingAndCannotBeAcquired",
                    "the lease is being broken",
                ));
            }
            Some((LeaseState::Leased | LeaseState::Breaking, false)) => {
                return Err(conflict("LeaseAlreadyPresent", "the blob is leased"));
            }
            _ => {
                self.require_no_write(&path)?;
                self.make_room()?;
            }
        }
        let reply = Reply::new(StatusCode::CREATED).header(LEASE_ID, &id);
        self.leases
            .insert(path, Lease { id, duration, end: Instant::now() + duration, is_broken: false });
        Ok(reply)
    }

    fn renew(&mut self, call: &Call<'_>, path: &BlobPath) -> Result<Reply> {
        match self.held_by(call, path)?.state() {
            LeaseState::Breaking | LeaseState::Broken => {
                return Err(conflict("LeaseIsBrokenAndCannotBeRenewed", "the lease is broken"));
            }
            LeaseState::Expired => self.require_no_write(path)?,
            _ => {}
        }
        let lease = self.held_by(call, path)?;
        lease.end = Instant::now() + lease.duration;
        Ok(Reply::ok().header(LEASE_ID, &lease.id))
    }

    fn require_no_write(&self, path: &BlobPath) -> Result<()> {
        if self.writes.contains_key(path) {
            return Err(ApiError::new(503, "ServerBusy", "the blob is being written"));
        }
        Ok(())
    }

    fn make_room(&mut self) -> Result<()> {
        if self.leases.len() >= MAX_LEASES {
            self.leases.retain(|_, lease| lease.state().is_locked());
        }
        if self.leases.len() >= MAX_LEASES {
            return Err(ApiError::new(503, "ServerBusy", "the server holds too many leases"));
        }
        Ok(())
    }

    fn held_by(&mut self, call: &Call<'_>, path: &BlobPath) -> Result<&mut Lease> {
        let id = call.header(LEASE_ID).ok_or_else(|| ApiError::missing_header(LEASE_ID))?;
        match self.leases.get_mut(path) {
            Some(lease) if lease.has_id(id) => Ok(lease),
            _ => Err(conflict(
                "LeaseIdMismatchWithLeaseOperation",
                "the blob has no lease of this id",
            )),
        }
    }

    fn break_lease(&mut self, call: &Call<'_>, path: &BlobPath) -> Result<Reply> {
        let is_period = |seconds: &u64| *seconds <= 60;
        let period = call
            .read_header("x-ms-lease-break-period", |text| text.parse().ok().filter(is_period))?;
        let lease = self.leases.get_mut(path);
        let lease = lease.ok_or_else(|| {
            conflict("LeaseNotPresentWithLeaseOperation", "the blob has no lease")
        })?;
        let now = Instant::now();
        let left = lease
            .end
            .saturating_duration_since(now)
            .min(period.map_or(Duration::MAX, Duration::from_secs));
        (lease.end, lease.is_broken) = (now + left, true);
        Ok(Reply::new(StatusCode::ACCEPTED).header("x-ms-lease-time", left.as_secs_f64().ceil()))
    }
}

fn conflict(code: &'static str, message: &str) -> ApiError {
    ApiError::new(409, code, message)
}
