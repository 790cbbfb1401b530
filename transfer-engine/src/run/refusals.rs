//! Tells a store that refuses some blobs from one that refuses them all.
//!
//! A denial may concern one path or one key, so it fails only its blob. But a credential that may do
//! nothing looks the same, and so does a store that has throttled for longer than the job waits.

use crate::api::{BlobOutcome, Failure, JobError, Report};
use crate::store::backend::Action;

const MAX_IN_A_ROW: u64 = 100;

#[derive(Default)]
pub(super) struct Refusals {
    in_a_row: u64,
    denied: u64,
    last_denial: Option<Failure>,
}

impl Refusals {
    /// Notes how a blob ended. Returns why the job must stop, if it must.
    pub fn note(&mut self, outcome: &BlobOutcome) -> Option<JobError> {
        let BlobOutcome::Failed(failure) = outcome else {
            self.in_a_row = 0;
            return None;
        };
        if failure.is_denied_by_store() {
            self.denied += 1;
            self.last_denial = Some(failure.clone());
        } else if failure.store_error()?.action() != Action::SlowDown {
            return None;
        }
        self.in_a_row += 1;
        if self.in_a_row < MAX_IN_A_ROW {
            return None;
        }
        Some(JobError::FailedInARow { blobs: MAX_IN_A_ROW, failure: Box::new(failure.clone()) })
    }

    /// A job that met nothing but denials has the wrong credential, however few its blobs.
    pub fn verdict(&self, report: &Report) -> Option<JobError> {
        let has_done_nothing = report.blobs + report.skipped + report.bytes_transferred == 0;
        if has_done_nothing && self.denied == report.failed {
            return self.last_denial.clone().map(JobError::from);
        }
        None
    }
}
