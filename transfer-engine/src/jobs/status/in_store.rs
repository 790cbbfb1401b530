//! Looks for the newest version of each of a shipment's files in a store.

use std::cell::RefCell;
use std::rc::Rc;

use futures::{StreamExt, stream};
use manifest_io::companions::LeftWork;

use crate::api::{
    BlobOutcome, BlobReport, Event, Failure, FailureKind, Fault, Phase, ShipmentReport,
};
use crate::run::client::Store;
use crate::run::{Job, Progress, Work, each_blob};
use crate::shipment::{Check, Finding, Shipment, Version, find_followed, has_version};

impl Work for Version {
    fn name(&self) -> &str {
        self.line.path.as_str()
    }

    fn length(&self) -> u64 {
        self.line.length()
    }

    fn extent_count(&self) -> usize {
        self.line.contents().and_then(|it| it.ranges.as_ref()).map_or(0, Vec::len)
    }
}

/// Each version that is there is noted as present.
pub(super) async fn check(
    job: &Job,
    store: &Rc<Store>,
    shipment: &Shipment,
    summary: &mut ShipmentReport,
) {
    if let Some(LeftWork { blobs, failed, .. }) = summary.left {
        let message = match blobs.saturating_add(failed) {
            0 => "the sender's job stopped before its end".to_owned(),
            files => format!("the sender's job left {files} files, which no known drive has"),
        };
        job.reporter.reject(
            "the shipment",
            BlobOutcome::Failed(Failure::new(FailureKind::Missing, message)),
        );
    }
    let checker = Checker { job, store, shipment, summary: RefCell::new(summary) };
    let chosen = |is_file: bool| {
        let versions = shipment
            .versions
            .newest()
            .map_while(|it| it.map_err(|fault| job.reporter.stop(fault)).ok());
        versions.filter(move |it| {
            it.line.is_file() == is_file && job.filter.admits(it.line.path.as_str())
        })
    };
    job.reporter.emit(Event::Phase { phase: Phase::Checking, bytes: None });
    let files = chosen(true).filter(|file| !file.line.is_gone);
    let files = files.inspect(|file| job.reporter.plan(1, file.line.length()));
    each_blob(job, stream::iter(files), async |file: &Version, _: &Progress<'_>| {
        checker.require(file).await?;
        let mut report =
            BlobReport::new(file.line.path.as_str(), file.line.length(), BlobOutcome::Verified);
        report.drive = Some(file.line.drive as usize);
        Ok(report)
    })
    .await;

    let nodes = chosen(false).filter(|node| !node.line.is_gone);
    let deleted = shipment.versions.deletions().flatten().filter(|it| it.line.is_file());
    let deleted = deleted.filter(|it| job.options.filter.admits(it.line.path.as_str()));
    let check_other = async |version: Version| match version.line.node() {
        Some(node) => job.reporter.record_node(&node, checker.require(&version).await),
        // It may have been pruned, or its drive may never have come.
        None => {
            if !matches!(find_followed(job, store, &version.line, Check::Glance).await, Ok(Some(_)))
            {
                job.reporter.reject(version.line.path.as_str(), BlobOutcome::Gone);
            }
        }
    };
    let others = stream::iter(nodes.chain(deleted));
    let checked = others.for_each_concurrent(store.most_calls(), check_other);
    job.reporter.unless_halted(checked).await;
}

struct Checker<'a> {
    job: &'a Job,
    store: &'a Rc<Store>,
    shipment: &'a Shipment,
    summary: RefCell<&'a mut ShipmentReport>,
}

impl Checker<'_> {
    async fn require(&self, version: &Version) -> Result<(), Fault> {
        let line = &version.line;
        if has_version(self.job, self.store, line, Check::Bytes).await? {
            return self.shipment.versions.save(&version.clone().with(Finding::Present));
        }
        self.summary.borrow_mut().add_missing(line.drive, line.path.as_str());
        let message =
            format!("its newest version is on drive {}, and not in the store", line.drive);
        Err(Failure::new(FailureKind::Missing, message).into())
    }
}
