//! Deletes from a store what a shipment has delivered, and its sender has since deleted.
//!
//! Only a blob that still has the bytes of a delivered version goes, and only under the tag with
//! which those were read.

use std::rc::Rc;

use futures::{StreamExt, stream};
use manifest_core::{Node, NodeKind, NodePath};
use manifest_io::companions::ShippedLine;

use crate::api::{BlobOutcome, BlobReport, Fault, Warning};
use crate::drive::read::{ChosenNodes, Order};
use crate::run::Job;
use crate::run::client::{ObjectKind, Original, Store};
use crate::shipment::{Check, Shipment, Version, find_followed, has_version, stored_link};
use crate::store::backend::{BlobInfo, Conditions, ErrorKind, ListQuery};

/// What an import does with a blob whose file the sender has deleted.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum IfDeleted {
    Count,
    Prune,
}

pub(crate) struct Pruner<'a> {
    pub job: &'a Job,
    pub store: &'a Rc<Store>,
    pub shipment: &'a Shipment,
    pub if_deleted: IfDeleted,
}

impl Pruner<'_> {
    /// `folders` are those of the newest drive, which stay even if they are left empty.
    pub async fn run(&self, folders: &ChosenNodes) -> Result<(), Fault> {
        let Self { job, store, shipment, .. } = *self;
        let prune = async |version: Result<Version, Fault>| match version {
            Ok(Version { line, .. }) if job.options.filter.admits(line.path.as_str()) => {
                self.record(&line, self.prune(&line).await)
            }
            Ok(_) => {}
            Err(fault) => job.reporter.stop(fault),
        };
        let deletions = stream::iter(shipment.versions.deletions());
        job.reporter.unless_halted(deletions.for_each_concurrent(store.most_calls(), prune)).await;

        if !self.deletes() {
            return Ok(());
        }
        for line in shipment.versions.deleted_nodes().take_while(|_| !job.reporter.is_halted()) {
            let line = line?;
            if let Some(folder @ Node { kind: NodeKind::Folder { .. }, .. }) = line.node()
                && job.options.filter.admits(line.path.as_str())
            {
                // One that holds something else, or that the store cannot hold, just stays.
                if let Err(fault @ Fault::Job(_)) = self.prune_folder(&folder).await {
                    return Err(fault);
                }
            }
        }
        let Some(tree) = store.backend.tree() else { return Ok(()) };
        if job.reporter.report().removed > 0 {
            // A store drops the folders that a deletion leaves empty, and moves the others' times.
            for line in folders.folders(Order::Down) {
                let _ = tree.open_folder(&line?.node);
            }
            for line in folders.folders(Order::Up) {
                let mut folder = line?.node;
                folder.attributes.owner = None;
                let _ = tree.close_folder(&folder);
            }
        }
        Ok(tree.sync()?)
    }

    async fn prune_folder(&self, folder: &Node) -> Result<bool, Fault> {
        let store = self.store;
        let path = match (store.backend.tree(), &folder.path) {
            (Some(tree), _) => return Ok(tree.remove_node(folder)?),
            (None, NodePath::Inside(path)) => path,
            (None, NodePath::Container(_)) => return Ok(false),
        };
        let object = store.stat(&store.object_name(path, &folder.kind)?).await?;
        let Some(object) = object.filter(|it| Original::of(it).kind == ObjectKind::Folder) else {
            return Ok(false);
        };
        let mut query = ListQuery::new(path.container(), format!("{}/", path.name()));
        query.limit = 2;
        let page = store.call(0, async || store.backend.list(&query).await).await?;
        let is_empty =
            page.next.is_none() && page.entries.iter().all(|it| it.name() == object.path.name());
        Ok(is_empty && self.delete(&object).await?)
    }

    fn deletes(&self) -> bool {
        self.if_deleted == IfDeleted::Prune
            && !self.job.options.dry_run
            && !self.job.reporter.is_halted()
    }

    fn record(&self, line: &ShippedLine, result: Result<Option<BlobReport>, Fault>) {
        // A count is no reason to fail, as it would with a credential that may not look.
        let is_news = self.if_deleted == IfDeleted::Prune || result.is_ok();
        if let Some(result) = result.transpose().filter(|_| is_news) {
            self.job.reporter.plan(1, 0);
            self.job.reporter.record(line.path.as_str(), 0, result);
        }
    }

    /// `None` if the store has nothing of it.
    async fn prune(&self, line: &ShippedLine) -> Result<Option<BlobReport>, Fault> {
        let Self { job, store, .. } = *self;
        let (check, outcome) = match self.if_deleted {
            IfDeleted::Count => (Check::Glance, BlobOutcome::Gone),
            IfDeleted::Prune => (Check::Bytes, BlobOutcome::Removed),
        };
        let report = |name: &str, outcome| Some(BlobReport::new(name, line.length(), outcome));
        match line.node() {
            None => {
                let Some(stored) = find_followed(job, store, line, check).await? else {
                    return Ok(None);
                };
                if check == Check::Bytes && self.is_only_copy(line).await? {
                    return Ok(report(stored.path.as_str(), BlobOutcome::Gone));
                }
                let is_done = self.delete(&stored).await?;
                Ok(report(stored.path.as_str(), outcome).filter(|_| is_done))
            }
            Some(Node { kind: NodeKind::Link { .. }, path, .. }) => {
                let found = stored_link(store, &path, line.history.rank, |link| {
                    link.is_followed_by(&line.history)
                });
                let Some(link) = found.await? else { return Ok(None) };
                let is_done = match (store.backend.tree(), &link.object) {
                    (Some(tree), _) => !self.deletes() || tree.remove_node(&link.node)?,
                    (None, Some(object)) => self.delete(object).await?,
                    (None, None) => false,
                };
                Ok(report(link.node.path.as_str(), outcome).filter(|_| is_done))
            }
            Some(_) => Ok(None),
        }
    }

    /// Whether the file was renamed, and the drive with its new name has not been imported.
    async fn is_only_copy(&self, line: &ShippedLine) -> Result<bool, Fault> {
        let moved = self.shipment.versions.with_digest(line)?;
        for Version { line: other, .. } in &moved {
            if has_version(self.job, self.store, other, Check::Bytes).await? {
                return Ok(false);
            }
        }
        let Some(Version { line: other, .. }) = moved.first() else { return Ok(false) };
        self.job.reporter.warn(Warning::MovedBlobKept {
            blob: line.path.as_str().to_owned(),
            name: other.path.as_str().to_owned(),
            drive: other.drive,
        });
        Ok(true)
    }

    /// Returns `false` if the blob has changed since it was looked at.
    async fn delete(&self, stored: &BlobInfo) -> Result<bool, Fault> {
        if !self.deletes() {
            return Ok(true);
        }
        let (store, unchanged) = (self.store, Conditions::matching(stored.version.etag.clone()));
        match store.call(0, async || store.backend.delete(&stored.path, &unchanged).await).await {
            Ok(()) => Ok(true),
            Err(failed_call) => match failed_call.error.kind() {
                ErrorKind::NotFound | ErrorKind::ConditionFailed => Ok(false),
                _ => Err(failed_call.into()),
            },
        }
    }
}
