//! Imports a symbolic link. It follows the disposition as a blob does, but replaces only a link.

use manifest_core::{BlobPath, Disposition, Node, NodeKind, NodePath};
use manifest_io::companions::{Contents, NodeLine, VersionId};

use super::importer::Importer;
use crate::api::{BlobOutcome, Fault, Warning};
use crate::run::client::{Differences, numbered};
use crate::shipment::{StoredLink, VersionMark};
use crate::store::backend::{BackendError, Conditions, ErrorKind};

/// Other imports may get in the way of a write, each of them once.
const TRIES_FOR_A_NAME: u32 = 16;

enum Attempt {
    Done,
    Superseded,
    NameTaken,
    Impossible,
}

impl Importer<'_> {
    pub(super) async fn import_link(&self, line: &NodeLine) -> Result<(), Fault> {
        let (reporter, NodePath::Inside(path)) = (&self.job.reporter, &line.node.path) else {
            return Ok(());
        };
        let disposition = self.disposition.or(line.disposition).unwrap_or_default();
        self.containers.of(&self.job.options, self.store, path.container_str()).await?;
        let rank = if disposition == Disposition::Rename { line.history.rank } else { 0 };
        for number in u64::from(rank) + 1.. {
            let name = numbered(path, number)?;
            let overwrites = disposition == Disposition::Overwrite && name == *path;
            match self.try_name(line, &name, overwrites).await? {
                Attempt::Done => {
                    if name != *path {
                        reporter.warn(Warning::LinkRenamed {
                            link: path.to_string(),
                            name: name.to_string(),
                        });
                    }
                    reporter.record_node(&line.node, Ok(()));
                }
                Attempt::Superseded => reporter.reject(path.as_str(), BlobOutcome::Superseded),
                Attempt::Impossible => reporter.update(|report| report.not_carried.links += 1),
                Attempt::NameTaken if disposition == Disposition::NoOverwrite => {
                    reporter.reject(
                        path.as_str(),
                        BlobOutcome::skipped("the store has something else of this name"),
                    );
                }
                Attempt::NameTaken => continue,
            }
            break;
        }
        Ok(())
    }

    async fn try_name(
        &self,
        line: &NodeLine,
        name: &BlobPath,
        overwrites: bool,
    ) -> Result<Attempt, Fault> {
        let link = &Node { path: NodePath::Inside(name.clone()), ..line.node.clone() };
        for tries in 0..TRIES_FOR_A_NAME {
            let is_tree = self.store.backend.tree().is_some();
            let object = if is_tree { None } else { self.stat_if_allowed(name).await? };
            // In a tree, only a write shows that a file has the name.
            let is_taken = object.is_some() || tries > 0;
            let old = StoredLink::at(self.store, name, object).await?;
            match &old {
                Some(old) => {
                    if let Some(attempt) = self.unless_replaced(line, old, overwrites) {
                        return Ok(attempt);
                    }
                }
                None if is_taken => break,
                None => {}
            }
            if self.job.options.dry_run {
                return Ok(Attempt::Done);
            }
            match self.put_link(link, name, VersionMark::of(&line.history), old).await? {
                Ok(()) => return Ok(Attempt::Done),
                Err(error) => match error.kind() {
                    ErrorKind::Unsupported if is_tree => return Ok(Attempt::Impossible),
                    // Another import may have made it, or our own write whose reply was lost.
                    ErrorKind::AlreadyExists | ErrorKind::ConditionFailed => {}
                    _ => return Err(error.into()),
                },
            }
        }
        Ok(Attempt::NameTaken)
    }

    /// What becomes of a link whose name another has, unless it is to take that one's place.
    fn unless_replaced(
        &self,
        line: &NodeLine,
        old: &StoredLink,
        overwrites: bool,
    ) -> Option<Attempt> {
        let (link, history) = (&line.node, &line.history);
        if self.disposition.is_none() {
            let rank = old.mark.as_ref().map_or(0, |mark| mark.rank);
            if line.disposition.is_none() && rank != history.rank {
                // It is another link of the name, whose later versions will replace it.
                return Some(Attempt::NameTaken);
            }
            if let (Some(mark), Some(shipment), NodeKind::Link { target }) =
                (&old.mark, self.drive.shipment, &link.kind)
                && mark.supersedes(
                    VersionId::of_link(shipment, Contents::of_link(target).digest),
                    history,
                )
            {
                return Some(Attempt::Superseded);
            }
            if line.disposition.is_none() && old.is_followed_by(history) {
                return None;
            }
        }
        if old.node.kind != link.kind {
            return (!overwrites).then_some(Attempt::NameTaken);
        }
        let differences = Differences::between(link.attributes, old.node.attributes);
        // A link that is made anew with the same target has its note before it has its new time.
        let is_half_done = old.mark.is_some() && old.mark == VersionMark::of(history);
        if (overwrites || (is_half_done && old.object.is_none())) && differences.first().is_some() {
            return None;
        }
        self.job.reporter.update(|report| differences.count(&mut report.not_carried));
        Some(Attempt::Done)
    }

    async fn put_link(
        &self,
        link: &Node,
        name: &BlobPath,
        mark: Option<VersionMark>,
        old: Option<StoredLink>,
    ) -> Result<Result<(), BackendError>, Fault> {
        if let Some(tree) = self.store.backend.tree() {
            if let Some(mark) = mark {
                tree.set_link_note(link, &mark.to_string())?;
            }
            return Ok(match old.map(|old| old.node.kind) {
                Some(NodeKind::Link { target }) => tree.replace_link(link, &target),
                _ => tree.create_link(link),
            });
        }
        let (mut target, body) =
            self.store.object_for(name, link, self.nodes.container_mode(name))?;
        target.conditions = match old.and_then(|old| old.object) {
            Some(object) => Conditions::matching(object.version.etag),
            None => Conditions::absent(),
        };
        if let Some(mark) = mark {
            mark.add_to(self.store, &mut target);
        }
        Ok(self.store.put(&target, body).await.map(drop).map_err(|failed_call| failed_call.error))
    }
}
