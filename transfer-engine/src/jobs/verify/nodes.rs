//! Checks that a store has a drive's links and folders.
//!
//! A folder's time is not compared, since anything that is put in the folder moves it.

use futures::{StreamExt, stream};
use manifest_core::{BlobPath, Node, NodeKind, NodePath};
use manifest_io::companions::NodeLine;

use crate::api::{BlobOutcome, Failure, FailureKind, Fault};
use crate::drive::read::{ChosenNodes, Order};
use crate::run::Job;
use crate::run::client::{Differences, MAX_MISSING_RENAMES, Owners, Store, has_object, numbered};
use crate::seal::html::Receipt;
use crate::store::backend::ErrorKind;
use crate::upload::HardLinks;

pub(super) struct NodeVerifier<'a> {
    pub job: &'a Job,
    pub store: &'a Store,
    pub owners: Owners,
    pub receipt: Option<&'a Receipt>,
}

impl NodeVerifier<'_> {
    /// `fate_of` says what has become of one that the store lacks, if it need not be there.
    pub async fn run(
        &self,
        nodes: &ChosenNodes,
        hard_links: &HardLinks,
        fate_of: impl AsyncFn(&NodeLine) -> Result<Option<BlobOutcome>, Fault>,
    ) -> Result<(), Fault> {
        let Self { job, store, .. } = *self;
        let check = async |line: Result<NodeLine, Fault>| {
            let Ok(line) = line.map_err(|fault| job.reporter.stop(fault)) else { return };
            let node = &line.node;
            match self.check(node.clone(), line.history.rank).await {
                Ok(Checked::Compared) => job.reporter.record_node(node, Ok(())),
                Ok(Checked::NotCarried) => job.reporter.update(|report| match node.kind {
                    NodeKind::Link { .. } => report.not_carried.links += 1,
                    NodeKind::Folder { .. } => report.not_carried.folders += 1,
                }),
                Err(fault) => match fate_of(&line).await {
                    Ok(Some(fate)) if matches!(fault, Fault::Blob(_)) => {
                        job.reporter.reject(node.path.as_str(), fate)
                    }
                    _ => job.reporter.record_node(node, Err(self.noted(node.path.as_str(), fault))),
                },
            }
        };
        let lines = nodes.links().chain(nodes.folders(Order::Down));
        let lines = stream::iter(lines.take_while(|_| !job.reporter.is_halted()));
        job.reporter.unless_halted(lines.for_each_concurrent(store.most_calls(), check)).await;

        hard_links.each_pair(job, store, |first, other| {
            if store.backend.tree().map(|tree| tree.are_joined(&first, &other)).transpose()?
                == Some(false)
            {
                let failure = damaged(format!(
                    "it is a file of its own in the store, and no further name of {first}"
                ));
                return Err(self.noted(other.as_str(), failure));
            }
            Ok(())
        })
    }

    fn noted(&self, name: &str, fault: Fault) -> Fault {
        if let (Some(receipt), Fault::Blob(failure)) = (self.receipt, &fault) {
            receipt.add_file(name, failure);
        }
        fault
    }

    async fn check(&self, mut node: Node, rank: u32) -> Result<Checked, Fault> {
        let tree = self.store.backend.tree();
        if tree.is_some() && self.owners == Owners::Dropped {
            node.attributes.owner = None;
        }
        match (&node.kind, &node.path) {
            (NodeKind::Link { .. }, _) if tree.is_some_and(|tree| !tree.makes_links()) => {
                Ok(Checked::NotCarried)
            }
            (NodeKind::Link { .. }, NodePath::Inside(path)) => {
                match self.check_link(&node, path, rank).await {
                    // Under another disposition than `rename`, it has its own name.
                    Err(Fault::Blob(_)) if rank > 0 => self.check_link(&node, path, 0).await,
                    checked => checked,
                }
            }
            _ if tree.is_none() && !has_object(&node) => Ok(Checked::Compared),
            _ => self.check_folder(&node).await,
        }
    }

    /// An import renames a link whose name is taken.
    async fn check_link(&self, link: &Node, path: &BlobPath, rank: u32) -> Result<Checked, Fault> {
        let mut failure =
            Fault::from(Failure::new(FailureKind::Missing, "the store has no such link"));
        let mut missing = 0;
        for number in u64::from(rank) + 1.. {
            let Some(name) = numbered(path, number).ok().filter(|_| missing < MAX_MISSING_RENAMES)
            else {
                break;
            };
            match self.store.node(&NodePath::Inside(name.clone()), &link.kind).await? {
                Some(found) if found.kind == link.kind => {
                    return match Differences::between(link.attributes, found.attributes).first() {
                        Some(what) => Err(damaged(format!("the store's link has another {what}"))),
                        None => Ok(Checked::Compared),
                    };
                }
                Some(Node { kind: NodeKind::Link { target }, .. }) if name == *path => {
                    failure = damaged(format!("the store's link leads to {target}"));
                }
                Some(_) => missing = 0,
                None => missing += 1,
            }
        }
        Err(failure)
    }

    async fn check_folder(&self, folder: &Node) -> Result<Checked, Fault> {
        let found = match self.store.node(&folder.path, &folder.kind).await {
            Ok(Some(found @ Node { kind: NodeKind::Folder { .. }, .. })) => found.attributes,
            Ok(_) if folder.kind == (NodeKind::Folder { needs_object: true }) => {
                return Err(
                    Failure::new(FailureKind::Missing, "the store has no such folder").into()
                );
            }
            // Its blobs are checked, wherever the store keeps them.
            Ok(_) => return Ok(Checked::NotCarried),
            Err(Fault::Blob(failure))
                if failure
                    .store_error()
                    .is_some_and(|error| error.kind() == ErrorKind::Refused) =>
            {
                return Ok(Checked::NotCarried);
            }
            Err(fault) => return Err(fault),
        };
        let is_tree = self.store.backend.tree().is_some();
        if let (Some(found), Some(mode)) = (found.mode, folder.attributes.mode)
            && found.is_more_readable_than(mode)
            && (!is_tree || self.store.keeps_modes())
        {
            return Err(damaged(format!(
                "the store's folder has the mode {found}, and its original {mode}"
            )));
        }
        if is_tree && folder.attributes.owner.is_some_and(|owner| found.owner != Some(owner)) {
            return Err(damaged("the store's folder has another owner".to_owned()));
        }
        Ok(Checked::Compared)
    }
}

enum Checked {
    Compared,
    /// The store cannot hold it.
    NotCarried,
}

fn damaged(message: String) -> Fault {
    Failure::new(FailureKind::Damaged, message).into()
}
