//! Looks for a shipment's versions in a store.

use std::rc::Rc;

use manifest_core::{BlobPath, Node, NodeKind, NodePath};
use manifest_io::companions::{Contents, History, ShippedLine};

use super::bytes::which_has;
use super::mark::VersionMark;
use super::versions::first_name;
use crate::api::{Failure, FailureKind, Fault};
use crate::run::client::{MAX_MISSING_RENAMES, Store, has_object, numbered};
use crate::run::{Job, Origin};
use crate::store::backend::{Availability, BlobInfo, ErrorKind};

/// How closely a stored blob is looked at.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Check {
    /// Its length and its mark will do for a hint.
    Glance,
    Bytes,
}

/// Whether the store has this version, under its name or a renamed one.
pub(crate) async fn has_version(
    job: &Job,
    store: &Rc<Store>,
    line: &ShippedLine,
    check: Check,
) -> Result<bool, Fault> {
    if let Some(node) = line.node() {
        let rank = line.history.rank;
        return Ok(
            has_node(store, &node, rank).await? || (rank > 0 && has_node(store, &node, 0).await?)
        );
    }
    let Some(contents) = line.contents() else {
        let message = "its manifest has no hashes by which to know it";
        return Err(Failure::refused(message).into());
    };
    let look = async |stored: BlobInfo| {
        let is_outdated = !line.history.follows.is_empty()
            && VersionMark::may_precede(VersionMark::on(&stored).as_ref(), &line.history);
        let has_it = match check {
            Check::Glance => !is_outdated && stored.length == contents.length,
            Check::Bytes => holds_any(job, store, &stored, &[contents]).await?,
        };
        Ok(has_it.then_some(()))
    };
    let (name, rank) = (first_name(line)?, line.history.rank);
    // A store that Microsoft's service has filled knows no ranks.
    Ok(store.search(&name, rank, &look).await?.is_some()
        || (rank > 0 && check == Check::Bytes && store.search(&name, 0, &look).await?.is_some()))
}

/// The stored blob that a deletion follows.
pub(crate) async fn find_followed(
    job: &Job,
    store: &Rc<Store>,
    line: &ShippedLine,
    check: Check,
) -> Result<Option<BlobInfo>, Fault> {
    let look = async |stored: BlobInfo| {
        Ok(is_followed_by(job, store, &stored, &line.history, check).await?.then_some(stored))
    };
    store.search(&first_name(line)?, line.history.rank, look).await
}

/// Whether a stored blob is, unchanged, a version that `history` follows.
pub(crate) async fn is_followed_by(
    job: &Job,
    store: &Rc<Store>,
    stored: &BlobInfo,
    history: &History,
    check: Check,
) -> Result<bool, Fault> {
    if !VersionMark::may_precede(VersionMark::on(stored).as_ref(), history) {
        return Ok(false);
    }
    let versions = Vec::from_iter(history.follows.iter().map(|ancestor| &ancestor.contents));
    if check == Check::Glance {
        return Ok(versions.iter().any(|version| version.length == stored.length));
    }
    match holds_any(job, store, stored, &versions).await {
        // What cannot be read may be anybody's.
        Err(fault) if fault.is(FailureKind::Archived) || fault.is(FailureKind::Denied) => Ok(false),
        result => result,
    }
}

async fn holds_any(
    job: &Job,
    store: &Rc<Store>,
    stored: &BlobInfo,
    versions: &[&Contents],
) -> Result<bool, Fault> {
    if matches!(stored.availability, Availability::Incomplete(_)) {
        return Ok(false);
    }
    let origin = Origin::Blob(store.clone(), Rc::new(stored.clone()));
    Ok(Box::pin(which_has(&job.workers, 0, &origin, stored.length, versions)).await?.is_some())
}

/// A link in a store.
pub(crate) struct StoredLink {
    pub node: Node,
    pub mark: Option<VersionMark>,
    /// What stands for it, unless the store is a tree.
    pub object: Option<BlobInfo>,
}

impl StoredLink {
    pub fn is_followed_by(&self, history: &History) -> bool {
        let NodeKind::Link { target } = &self.node.kind else { return false };
        let contents = Contents::of_link(target);
        VersionMark::may_precede(self.mark.as_ref(), history)
            && history.follows.iter().any(|ancestor| ancestor.contents == contents)
    }

    /// `object` has this name, in a store that is no tree.
    pub async fn at(
        store: &Store,
        name: &BlobPath,
        object: Option<BlobInfo>,
    ) -> Result<Option<Self>, Fault> {
        let (node, mark) = match (store.backend.tree(), &object) {
            (Some(tree), _) => match tree.node(&NodePath::Inside(name.clone()))? {
                Some(node) => {
                    let note = tree.link_note(&node)?;
                    (Some(node), note.as_deref().and_then(VersionMark::parse))
                }
                None => (None, None),
            },
            (None, Some(object)) => (store.node_of(object).await?, VersionMark::on(object)),
            (None, None) => (None, None),
        };
        let link = node.filter(|node| matches!(node.kind, NodeKind::Link { .. }));
        Ok(link.map(|node| Self { node, mark, object }))
    }
}

/// The first link that `is_wanted` takes, under the name of this rank or a later one.
pub(crate) async fn stored_link(
    store: &Store,
    path: &NodePath,
    rank: u32,
    is_wanted: impl Fn(&StoredLink) -> bool,
) -> Result<Option<StoredLink>, Fault> {
    let NodePath::Inside(path) = path else { return Ok(None) };
    let mut missing = 0;
    for number in u64::from(rank) + 1.. {
        let Ok(name) = numbered(path, number) else { break };
        let object = if store.backend.tree().is_some() { None } else { store.stat(&name).await? };
        match StoredLink::at(store, &name, object).await? {
            Some(link) if is_wanted(&link) => return Ok(Some(link)),
            Some(_) => missing = 0,
            None if missing == MAX_MISSING_RENAMES => break,
            None => missing += 1,
        }
    }
    Ok(None)
}

/// A folder that holds something is there if its contents are.
async fn has_node(store: &Store, node: &Node, rank: u32) -> Result<bool, Fault> {
    let found = match &node.kind {
        NodeKind::Link { .. } => {
            stored_link(store, &node.path, rank, |link| link.node.kind == node.kind)
                .await
                .map(|it| it.is_some())
        }
        NodeKind::Folder { needs_object: false } => Ok(true),
        NodeKind::Folder { .. } if store.backend.tree().is_none() && !has_object(node) => Ok(true),
        NodeKind::Folder { .. } => store
            .node(&node.path, &node.kind)
            .await
            .map(|found| found.is_some_and(|found| matches!(found.kind, NodeKind::Folder { .. }))),
    };
    match found {
        Err(Fault::Blob(failure))
            if failure.store_error().is_some_and(|error| error.kind() == ErrorKind::Refused) =>
        {
            Ok(false)
        }
        found => found,
    }
}
