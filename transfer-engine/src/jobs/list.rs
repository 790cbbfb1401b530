//! What a store holds.

use std::sync::Arc;

use futures::future::join_all;
use manifest_io::{Selector, Snapshots};

use crate::api::{BlobOutcome, BlobReport, Event, Fault, JobError, JobOptions, Report};
use crate::run::client::{Candidate, Selection, Store};
use crate::run::{Job, Reporter, Traffic};
use crate::store::backend::{BlobBackend, BlobInfo};

/// The job that lists the blobs that an [`Export`](crate::Export) would take. It reads no data.
///
/// Each blob comes as an [`Event::Listed`], in the store's order.
#[derive(Debug)]
#[must_use]
pub struct List {
    store: Arc<dyn BlobBackend>,
    selectors: Vec<Selector>,
}

impl List {
    /// Lists every live blob, unless some are selected.
    pub fn new(store: Arc<dyn BlobBackend>) -> Self {
        Self { store, selectors: Vec::new() }
    }

    /// Adds blobs to the selection. A selector that finds none counts as a failure.
    pub fn select(mut self, selectors: impl IntoIterator<Item = Selector>) -> Self {
        self.selectors.extend(selectors);
        self
    }

    /// Runs the job.
    pub async fn run(self, options: JobOptions) -> Result<Report, JobError> {
        Job::run("list", Traffic::Fetching, options, async move |job| self.list(job).await).await
    }

    async fn list(mut self, job: &Job) -> Result<(), JobError> {
        job.options.filter.require_globs()?;
        if self.selectors.is_empty() {
            self.selectors.push(Selector::Prefix(String::new(), Snapshots::None));
        }
        let store = Store::new(job, self.store.clone());
        let announce = async |candidates: Vec<Candidate>| {
            let found = join_all(candidates.iter().map(|it| it.describe(&store))).await;
            for (candidate, found) in candidates.iter().zip(found) {
                // A blob that was deleted meanwhile is simply not there.
                if let Some(found) = found.transpose() {
                    record(&job.reporter, candidate.path().as_str(), found);
                }
            }
        };
        let selection = Selection::new(job, &store, &self.selectors);
        if let Some(Err(fault)) = job.reporter.unless_halted(selection.run(announce)).await {
            job.reporter.stop(fault);
        }
        Ok(())
    }
}

fn record(reporter: &Reporter, name: &str, found: Result<BlobInfo, Fault>) {
    let length = found.as_ref().map_or(0, |blob| blob.length);
    reporter.plan(1, length);
    if let Ok(blob) = &found {
        reporter.emit(Event::Listed(blob));
    }
    reporter.record(
        name,
        length,
        found.map(|_| BlobReport::new(name, length, BlobOutcome::Listed)),
    );
}
