//! The account of a job: what it saw, and how each item ended.
//!
//! An item is opened when the job first sees it, and closed by its one outcome. The report is
//! built from outcomes alone, never from progress. Whatever is still open at the end is therefore
//! noticed: it is left over if the job stopped early, and a failure if the job claims to be done.

use crate::api::{BlobOutcome, BlobReport, JobError, Report, Stop};

#[derive(Default)]
pub(super) struct Outcomes {
    pub report: Report,
    /// The items without an outcome. It goes below zero if one ends that was never seen.
    open_items: i64,
    pub open_bytes: u64,
}

impl Outcomes {
    pub fn open(&mut self, items: u64, bytes: u64) {
        self.open_items = self.open_items.saturating_add_unsigned(items);
        self.open_bytes = self.open_bytes.saturating_add(bytes);
    }

    /// Ends an item that had `opened_length` when it was seen.
    pub fn close(&mut self, blob: &BlobReport, opened_length: u64) {
        self.open_items -= 1;
        self.open_bytes = self.open_bytes.saturating_sub(opened_length);
        let report = &mut self.report;
        match &blob.outcome {
            BlobOutcome::Failed(failure) => {
                report.failed += 1;
                report.healable += u64::from(failure.healable);
            }
            BlobOutcome::Skipped { .. } => report.skipped += 1,
            BlobOutcome::Unchanged => {
                report.skipped += 1;
                report.unchanged += 1;
            }
            BlobOutcome::Gone => report.gone += 1,
            BlobOutcome::Safe => {
                report.safe += 1;
                report.safe_bytes = report.safe_bytes.saturating_add(blob.length);
            }
            BlobOutcome::Superseded => report.superseded += 1,
            BlobOutcome::Removed => {
                report.removed += 1;
                report.removed_bytes = report.removed_bytes.saturating_add(blob.length);
            }
            BlobOutcome::Remaining => {
                report.remaining += 1;
                report.remaining_bytes = report.remaining_bytes.saturating_add(blob.length);
            }
            _ => {
                report.blobs += 1;
                report.bytes = report.bytes.saturating_add(blob.length);
                report.renamed += u64::from(blob.renamed_to.is_some());
                report.duplicates += u64::from(blob.duplicate_of.is_some());
                report.identical += u64::from(blob.outcome == BlobOutcome::Identical);
                report.overwritten += u64::from(blob.outcome == BlobOutcome::Overwritten);
                report.stored_elsewhere += u64::from(blob.stored_at.is_some());
                report.changed += u64::from(blob.changed);
                report.unverified += u64::from(blob.unverified);
                report.healed += u64::from(blob.healed);
                report.repaired += u64::from(blob.outcome == BlobOutcome::Repaired);
            }
        }
    }

    /// Takes back the outcome of a blob that was written, so that it can get another.
    pub fn reopen(&mut self, length: u64) {
        self.report.blobs = self.report.blobs.saturating_sub(1);
        self.report.bytes = self.report.bytes.saturating_sub(length);
        self.open(1, length);
    }

    /// The first cause is the one reported.
    pub fn stop(&mut self, stop: Stop) {
        self.report.stopped.get_or_insert(stop);
    }

    /// The account so far, in which the open items count as remaining.
    pub fn so_far(&self) -> Report {
        let mut report = self.report.clone();
        report.remaining = report.remaining.saturating_add_signed(self.open_items.max(0));
        report.remaining_bytes = report.remaining_bytes.saturating_add(self.open_bytes);
        report
    }

    /// The final account.
    pub fn settle(&mut self) -> Report {
        if self.report.stopped.is_none() && self.open_items != 0 {
            let count = self.open_items.unsigned_abs();
            self.report.failed += count;
            self.open_items = 0;
            self.open_bytes = 0;
            self.stop(JobError::Unaccounted { blobs: count }.into());
        }
        self.so_far()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_one_of(items: u64) -> Outcomes {
        let mut outcomes = Outcomes::default();
        outcomes.open(items, 10 * items);
        outcomes.close(&BlobReport::new("box/a", 12, BlobOutcome::Written), 10);
        outcomes
    }

    #[test]
    fn success_needs_exactly_one_outcome_for_each_item() {
        let report = with_one_of(1).settle();
        assert!(report.is_success() && report.bytes == 12 && report.remaining_bytes == 0);
        assert_eq!(with_one_of(3).settle().failed, 2);
        assert!(!with_one_of(0).settle().is_success());
    }

    #[test]
    fn what_a_stopped_job_did_not_reach_remains() {
        let mut outcomes = with_one_of(3);
        outcomes.stop(JobError::Interrupted.into());
        let report = outcomes.settle();
        assert_eq!((report.failed, report.remaining, report.remaining_bytes), (0, 2, 20));
    }

    #[test]
    fn a_blob_without_room_is_no_success() {
        let mut outcomes = with_one_of(1);
        outcomes.reopen(12);
        outcomes.close(&BlobReport::new("box/a", 12, BlobOutcome::Remaining), 12);
        let report = outcomes.settle();
        assert!(!report.is_success() && report.blobs == 0 && report.remaining_bytes == 12);
    }
}
