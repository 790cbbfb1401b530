//! Imports a symbolic link. It follows the disposition as a blob does, but replaces only a link.

use manifest_core::{BlobPath, Disposition, Node, NodeKind, NodePath};

use super::importer::Importer;
use crate::api::{BlobOutcome, Fault, Warning};
use crate::run::client::Differences;
use crate::store::backend::{BackendError, Conditions, ErrorKind};

/// What has a link's name in the store.
#[derive(PartialEq)]
enum Holder {
    /// In a tree, that may be a file, which only the write shows.
    Unknown,
    SameLink,
    OtherLink,
    Other,
}

enum Attempt {
    Done,
    NameTaken,
    Impossible,
}

impl Importer<'_> {
    pub(super) async fn import_link(
        &self,
        link: &Node,
        listed: Option<Disposition>,
    ) -> Result<(), Fault> {
        let (reporter, NodePath::Inside(path)) = (&self.job.reporter, &link.path) else {
            return Ok(());
        };
        let disposition = self.disposition.or(listed).unwrap_or_default();
        self.containers.of(&self.job.options, self.store, path.container_str()).await?;
        let mut name = path.clone();
        for number in 2.. {
            let may_replace = disposition == Disposition::Overwrite && name == *path;
            match self.try_name(link, &name, may_replace).await? {
                Attempt::Done => {
                    if name != *path {
                        reporter.warn(Warning::LinkRenamed {
                            link: path.to_string(),
                            name: name.to_string(),
                        });
                    }
                    reporter.record_node(link, Ok(()));
                }
                Attempt::Impossible => reporter.update(|report| report.not_carried.links += 1),
                Attempt::NameTaken if disposition == Disposition::NoOverwrite => {
                    reporter.reject(
                        path.as_str(),
                        BlobOutcome::skipped("the store has something else of this name"),
                    );
                }
                Attempt::NameTaken => {
                    name = path.renamed(number)?;
                    continue;
                }
            }
            break;
        }
        Ok(())
    }

    async fn try_name(
        &self,
        link: &Node,
        name: &BlobPath,
        may_replace: bool,
    ) -> Result<Attempt, Fault> {
        let link = &Node { path: NodePath::Inside(name.clone()), ..link.clone() };
        let (holder, found) = self.holder_of(link, name).await?;
        let differences =
            found.map(|found| Differences::between(link.attributes, found.attributes));
        let replaces = match holder {
            Holder::Unknown => false,
            Holder::OtherLink if may_replace => true,
            Holder::SameLink
                if may_replace && differences.as_ref().is_some_and(|it| it.first().is_some()) =>
            {
                true
            }
            Holder::SameLink => {
                self.job.reporter.update(|report| {
                    differences.iter().for_each(|it| it.count(&mut report.not_carried))
                });
                return Ok(Attempt::Done);
            }
            Holder::OtherLink | Holder::Other => return Ok(Attempt::NameTaken),
        };
        if self.job.options.dry_run {
            return Ok(Attempt::Done);
        }
        let put = match self.store.backend.tree() {
            Some(tree) if replaces => tree.replace_link(link),
            Some(tree) => tree.create_link(link),
            None => self.put_link_object(link, name, replaces).await?,
        };
        match put {
            Ok(()) => Ok(Attempt::Done),
            Err(error) if error.kind() == ErrorKind::Unsupported => Ok(Attempt::Impossible),
            // Another import may have made it, or our own write whose reply was lost.
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                match self.holder_of(link, name).await? {
                    (Holder::SameLink, _) => Ok(Attempt::Done),
                    _ => Ok(Attempt::NameTaken),
                }
            }
            Err(error) => Err(error.into()),
        }
    }

    async fn put_link_object(
        &self,
        link: &Node,
        name: &BlobPath,
        replaces: bool,
    ) -> Result<Result<(), BackendError>, Fault> {
        let (mut target, body) =
            self.store.object_for(name, link, self.nodes.container_mode(name))?;
        if !replaces {
            target.conditions = Conditions::absent();
        }
        match self.store.put(&target, body).await {
            Ok(_) => Ok(Ok(())),
            Err(failed_call) if failed_call.error.kind() == ErrorKind::AlreadyExists => {
                Ok(Err(failed_call.error))
            }
            Err(failed_call) => Err(failed_call.into()),
        }
    }

    async fn holder_of(
        &self,
        link: &Node,
        name: &BlobPath,
    ) -> Result<(Holder, Option<Node>), Fault> {
        let found = match self.store.backend.tree() {
            Some(tree) => tree.node(&link.path)?,
            None => match self.stat_if_allowed(name).await? {
                Some(object) => match self.store.node_of(&object).await? {
                    Some(node) => Some(node),
                    None => return Ok((Holder::Other, None)),
                },
                None => None,
            },
        };
        let holder = match found.as_ref().map(|found| &found.kind) {
            None => Holder::Unknown,
            Some(kind) if *kind == link.kind => Holder::SameLink,
            Some(NodeKind::Link { .. }) => Holder::OtherLink,
            Some(NodeKind::Folder { .. }) => Holder::Other,
        };
        Ok((holder, found))
    }
}
