//! Lists the blobs that selectors choose, each once.

use std::collections::HashMap;

use manifest_core::{BlobPath, ContainerName, Node, NodeKind, Snapshot};
use manifest_io::{Selector, Snapshots};

use super::store::Store;
use crate::api::{BlobOutcome, Failure, FailureKind, Fault};
use crate::run::job::Job;
use crate::store::backend::{
    BlobInfo, ContainerEntry, ErrorKind, ListQuery, Listed, is_bookkeeping,
};

/// A listed blob.
pub(crate) enum Candidate {
    Blob(Box<BlobInfo>),
    /// With its length, if the store can describe and read it with one call.
    Path(BlobPath, Option<u64>),
}

impl Candidate {
    pub fn path(&self) -> &BlobPath {
        match self {
            Self::Blob(blob) => &blob.path,
            Self::Path(path, _) => path,
        }
    }

    pub fn is_snapshot(&self) -> bool {
        self.snapshot().is_some()
    }

    pub fn snapshot(&self) -> Option<&Snapshot> {
        match self {
            Self::Blob(blob) => blob.snapshot.as_ref(),
            Self::Path(..) => None,
        }
    }

    /// `None` if the blob has been deleted since it was listed.
    pub async fn describe(&self, store: &Store) -> Result<Option<BlobInfo>, Fault> {
        match self {
            Self::Blob(blob) => Ok(Some((**blob).clone())),
            Self::Path(path, _) => Ok(store.stat(path).await?),
        }
    }
}

pub(crate) struct Selection<'a> {
    job: &'a Job,
    store: &'a Store,
    selectors: &'a [Selector],
    take_node: Option<&'a dyn Fn(Node)>,
    /// The selectors that are done, whose blobs later ones pass over.
    done_prefixes: Vec<(&'a str, &'a Snapshots)>,
    done_blobs: HashMap<&'a str, Vec<&'a Snapshots>>,
}

impl<'a> Selection<'a> {
    pub fn new(job: &'a Job, store: &'a Store, selectors: &'a [Selector]) -> Self {
        Self {
            job,
            store,
            selectors,
            take_node: None,
            done_prefixes: Vec::new(),
            done_blobs: HashMap::new(),
        }
    }

    /// Also chooses the links and folders of a store that is a tree, each with the folders that hold it.
    pub fn with_nodes(self, take_node: &'a dyn Fn(Node)) -> Self {
        Self { take_node: Some(take_node), ..self }
    }

    /// Hands the chosen blobs to `take`, a page at a time and in order. Returns whether every
    /// listing ran to its end.
    pub async fn run(mut self, mut take: impl AsyncFnMut(Vec<Candidate>)) -> Result<bool, Fault> {
        let mut is_whole = true;
        for selector in self.selectors {
            let (text, snapshots, is_exact) = match selector {
                Selector::Blob(path, snapshots) => (path.as_str(), snapshots, true),
                Selector::Prefix(prefix, snapshots) => (prefix.as_str(), snapshots, false),
                _ => continue,
            };
            let mut found = Ok(false);
            for (container, prefix) in self.containers(text).await? {
                let listed = self.list(container, prefix, snapshots, is_exact, &mut take).await;
                found = match listed {
                    Err(fault @ Fault::Job(_)) => return Err(fault),
                    listed => found.and_then(|before| Ok(before | listed?)),
                };
            }
            is_whole &= found.is_ok();
            let failure = match found {
                Ok(false) if !text.is_empty() => {
                    Some(Failure::new(FailureKind::Missing, "it selects no blob"))
                }
                // A listing that was cut short must never pass for a whole one.
                Err(Fault::Blob(failure)) => Some(failure),
                _ => None,
            };
            if let Some(failure) = failure {
                self.job.reporter.reject(&selector.to_string(), BlobOutcome::Failed(failure));
            }
            if is_exact {
                self.done_blobs.entry(text).or_default().push(snapshots);
            } else {
                self.done_prefixes.push((text, snapshots));
            }
        }
        Ok(is_whole)
    }

    /// The containers that a selector's text reaches, each with the prefix within it.
    async fn containers(&self, text: &'a str) -> Result<Vec<(ContainerName, &'a str)>, Fault> {
        if let Some((container, prefix)) = text.split_once('/') {
            return Ok(vec![(container.parse()?, prefix)]);
        }
        let mut containers = Vec::new();
        for entry in self.store.call(0, async || self.store.backend.containers().await).await? {
            match entry {
                ContainerEntry::Container(name, _) if name.as_str().starts_with(text) => {
                    containers.push((name, ""))
                }
                ContainerEntry::Unusable { name, reason } if name.starts_with(text) => {
                    self.reject(&name, reason)
                }
                _ => {}
            }
        }
        Ok(containers)
    }

    /// Returns whether anything was selected, even if it was then filtered out or seen before.
    async fn list(
        &self,
        container: ContainerName,
        prefix: &str,
        snapshots: &Snapshots,
        is_exact: bool,
        take: &mut impl AsyncFnMut(Vec<Candidate>),
    ) -> Result<bool, Fault> {
        let mut has_found = self.list_nodes(&container, prefix, is_exact)?;
        let mut query = ListQuery::new(container, prefix);
        query.snapshots = *snapshots != Snapshots::None && self.store.capabilities.snapshots();
        query.lengths = true;

        loop {
            let page =
                match self.store.call(0, async || self.store.backend.list(&query).await).await {
                    Err(failed_call)
                        if failed_call.error.kind() == ErrorKind::ContainerNotFound
                            && !has_found =>
                    {
                        return Ok(false);
                    }
                    page => page?,
                };
            let is_past = is_exact && page.entries.last().is_some_and(|last| last.name() != prefix);
            let mut chosen = Vec::new();
            for entry in
                page.entries.into_iter().filter(|entry| !is_exact || entry.name() == prefix)
            {
                if !self.store.capabilities.named_blocks() && is_bookkeeping(entry.name()) {
                    continue;
                }
                let candidate = match entry {
                    Listed::Blob(blob) => Candidate::Blob(blob),
                    Listed::Path(path) => Candidate::Path(path, None),
                    Listed::Sized(path, length) => Candidate::Path(path, Some(length)),
                    Listed::Unusable { name, reason } => {
                        has_found = true;
                        self.reject(&format!("{}/{name}", query.container), reason);
                        continue;
                    }
                    _ => continue,
                };
                if !admits(snapshots, candidate.snapshot()) {
                    continue;
                }
                has_found = true;
                let path = candidate.path().as_str();
                let is_admitted = self.job.filter.admits(path);
                if let Some(error) = self.job.filter.ambiguity() {
                    return Err(error.into());
                }
                if is_admitted && !self.was_seen(path, candidate.snapshot()) {
                    chosen.push(candidate);
                }
            }
            take(chosen).await;
            query.marker = page.next;
            if query.marker.is_none() || is_past {
                return Ok(has_found);
            }
        }
    }

    /// Returns whether any was selected.
    fn list_nodes(
        &self,
        container: &ContainerName,
        prefix: &str,
        is_exact: bool,
    ) -> Result<bool, Fault> {
        let (Some(tree), Some(take)) = (self.store.backend.tree(), self.take_node) else {
            return Ok(false);
        };
        let wanted = format!("{container}/{prefix}");
        // Whoever names a folder as a blob means what it holds, and must be told that none was found.
        let stands_alone = |node: Node| node.kind != (NodeKind::Folder { needs_object: false });
        if is_exact && !tree.node(&wanted.parse()?).is_ok_and(|node| node.is_some_and(stands_alone))
        {
            return Ok(false);
        }
        // The folders around the place that the walk has come to, which are not taken yet.
        let mut holders: Vec<Node> = Vec::new();
        let mut has_found = false;
        tree.each_node(container, prefix, &mut |path, node| {
            let holds = |folder: &Node| {
                path.strip_prefix(folder.path.as_str()).is_some_and(|rest| rest.starts_with('/'))
            };
            holders.retain(holds);
            let is_within = if is_exact { path == wanted } else { path.starts_with(&wanted) };
            let is_selected = is_within || (prefix.is_empty() && path == container.as_str());
            has_found |= is_within;
            match node {
                Ok(node) if is_selected && self.admits(&node) => {
                    holders.drain(..).chain([node]).for_each(take)
                }
                Ok(node) => holders.push(node),
                Err(error) if is_selected => self.reject(path, error.to_string()),
                Err(_) => {}
            }
            !self.job.reporter.is_halted()
        })?;
        Ok(has_found)
    }

    /// A folder that holds something does not count as a match of a pattern.
    fn admits(&self, node: &Node) -> bool {
        match node.kind {
            NodeKind::Folder { needs_object: false } => {
                self.job.options.filter.admits(node.path.as_str())
            }
            _ => self.job.filter.admits(node.path.as_str()),
        }
    }

    fn was_seen(&self, path: &str, snapshot: Option<&Snapshot>) -> bool {
        let by_prefix = self.done_prefixes.iter().filter(|(prefix, _)| path.starts_with(prefix));
        let by_name = self.done_blobs.get(path).into_iter().flatten();
        by_prefix.map(|(_, wanted)| wanted).chain(by_name).any(|wanted| admits(wanted, snapshot))
    }

    fn reject(&self, name: &str, reason: String) {
        if self.job.filter.admits(name) && !self.was_seen(name, None) {
            self.job.reporter.reject(name, BlobOutcome::Failed(Failure::refused(reason)));
        }
    }
}

/// Whether any of the selectors would choose such a blob.
pub(crate) fn is_selected(
    selectors: &[Selector],
    path: &BlobPath,
    snapshot: Option<&Snapshot>,
) -> bool {
    selectors.iter().any(|selector| match selector {
        Selector::Blob(only, wanted) => path == only && admits(wanted, snapshot),
        Selector::Prefix(prefix, wanted) => {
            path.as_str().starts_with(prefix) && admits(wanted, snapshot)
        }
        _ => false,
    })
}

fn admits(wanted: &Snapshots, snapshot: Option<&Snapshot>) -> bool {
    match wanted {
        Snapshots::All => true,
        Snapshots::Only(time) => snapshot.is_some_and(|snapshot| snapshot.is_same_time(time)),
        _ => snapshot.is_none(),
    }
}
