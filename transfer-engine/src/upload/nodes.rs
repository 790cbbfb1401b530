//! The stages of an import around its blobs, which bring a drive's folders and links.
//!
//! In a tree, the folders come first, so that no file ever lies behind one that is too open. The
//! links come after the blobs, so that a blob never loses its name to one. The folders' times are
//! set last, since all else moves them.

use std::cell::RefCell;

use futures::{StreamExt, stream};
use manifest_core::{BlobPath, Mode, Node, NodeKind, NodePath};
use manifest_io::companions::NodeLine;
use tokio::sync::Notify;

use super::importer::Importer;
use crate::api::{Fault, JobError, Warning};
use crate::drive::read::Order;
use crate::run::client::{ObjectKind, Original, Owners, has_object};
use crate::store::backend::{BlobInfo, Conditions, ErrorKind, TreeBackend};

/// The folders that are being written. A store with real folders makes those above a new one, which
/// can undo a write to them at that moment.
#[derive(Default)]
struct UnderWay {
    paths: RefCell<Vec<String>>,
    has_fewer: Notify,
}

impl UnderWay {
    /// The folders in it must have been started.
    async fn after_those_in<T>(&self, path: &str, write: impl Future<Output = T>) -> T {
        let is_in_it =
            |other: &String| other.strip_prefix(path).is_some_and(|it| it.starts_with('/'));
        self.paths.borrow_mut().push(path.to_owned());
        while self.paths.borrow().iter().any(is_in_it) {
            self.has_fewer.notified().await;
        }
        let result = write.await;
        self.paths.borrow_mut().retain(|other| other != path);
        self.has_fewer.notify_waiters();
        result
    }
}

impl Importer<'_> {
    /// Comes before the drive's blobs.
    pub fn open_folders(&self) -> Result<(), Fault> {
        let Some(tree) = self.writable_tree() else { return Ok(()) };
        for line in self.nodes.folders(Order::Down).take_while(|_| !self.job.reporter.is_halted()) {
            let folder = line?.node;
            let is_too_open = |mode: &Mode| {
                let found = || tree.node(&folder.path).ok().flatten()?.attributes.mode;
                Mode::USUAL_FOLDER.is_more_readable_than(*mode)
                    && found().is_some_and(|found| found.is_more_readable_than(*mode))
            };
            let (restriction, name) =
                (folder.attributes.mode.filter(is_too_open), folder.path.as_str().to_owned());
            let opened = tree.open_folder(&folder);
            match (opened, restriction.filter(|_| self.store.keeps_modes())) {
                (Ok(()), Some(mode)) => {
                    self.job.reporter.warn(Warning::FolderRestricted { folder: name, mode })
                }
                (Err(cause), Some(_)) => {
                    return Err(JobError::FolderTooOpen { folder: name, cause }.into());
                }
                // Any other failure comes again when the folder is closed, and is reported then.
                (_, None) => {}
            }
        }
        Ok(())
    }

    /// Comes after the drive's blobs.
    pub async fn finish_tree(&self) -> Result<(), Fault> {
        self.hard_links.join_all(self.job, self.store)?;
        self.each_node(self.nodes.links(), async |line| self.import_link(line).await).await;
        let under_way = UnderWay::default();
        self.each_node(self.nodes.folders(Order::Up), async |line| {
            under_way.after_those_in(line.node.path.as_str(), self.import_folder(&line.node)).await
        })
        .await;
        match self.writable_tree() {
            Some(tree) => tree.sync().map_err(|error| Fault::from(error).of_job()),
            None => Ok(()),
        }
    }

    fn writable_tree(&self) -> Option<&dyn TreeBackend> {
        self.store.backend.tree().filter(|_| !self.job.options.dry_run)
    }

    async fn each_node(
        &self,
        lines: impl Iterator<Item = Result<NodeLine, Fault>>,
        import: impl AsyncFn(&NodeLine) -> Result<(), Fault>,
    ) {
        let (reporter, is_tree) = (&self.job.reporter, self.store.backend.tree().is_some());
        let import = async |line: Result<NodeLine, Fault>| {
            let Ok(mut line) = line.map_err(|fault| reporter.stop(fault)) else { return };
            if is_tree && self.owners == Owners::Dropped {
                line.node.attributes.owner = None;
            }
            if let Err(fault) = import(&line).await {
                reporter.record_node(&line.node, Err(fault));
            }
        };
        let lines = stream::iter(lines.take_while(|_| !reporter.is_halted()));
        let at_once = if is_tree { 1 } else { self.store.most_calls() };
        reporter.unless_halted(lines.for_each_concurrent(at_once, import)).await;
    }

    async fn import_folder(&self, folder: &Node) -> Result<(), Fault> {
        let reporter = &self.job.reporter;
        let is_there = match (self.store.backend.tree(), &folder.path) {
            (Some(_), _) if self.job.options.dry_run => true,
            (Some(tree), _) => self.close_folder(tree, folder)?,
            (None, NodePath::Inside(path)) if has_object(folder) => {
                self.put_folder_object(folder, path).await?
            }
            (None, path) => {
                if folder.kind == (NodeKind::Folder { needs_object: true }) {
                    self.containers.of(&self.job.options, self.store, path.as_str()).await?;
                }
                reporter.update(|report| {
                    report.not_carried.times += u64::from(folder.attributes.modified.is_some())
                });
                true
            }
        };
        if is_there {
            reporter.record_node(folder, Ok(()));
        } else {
            reporter.update(|report| report.not_carried.folders += 1);
        }
        Ok(())
    }

    /// Returns whether the store has the folder.
    fn close_folder(&self, tree: &dyn TreeBackend, folder: &Node) -> Result<bool, Fault> {
        let reporter = &self.job.reporter;
        if folder.attributes.mode.is_some() && !self.store.keeps_modes() {
            reporter.update(|report| report.not_carried.modes += 1);
        }
        let error = match tree.close_folder(folder) {
            Ok(()) => return Ok(true),
            Err(error) if error.kind() == ErrorKind::Refused => error,
            Err(error) => return Err(error.into()),
        };
        match tree.node(&folder.path).ok().flatten().map(|found| found.kind) {
            Some(NodeKind::Folder { .. }) if folder.attributes.owner.is_some() => Err(error.into()),
            Some(NodeKind::Folder { .. }) => {
                reporter.update(|report| report.not_carried.times += 1);
                Ok(true)
            }
            // It was never made, and this says why.
            _ => match tree.open_folder(folder) {
                Err(error) if error.kind() != ErrorKind::Refused => Err(error.into()),
                _ => Ok(false),
            },
        }
    }

    /// Returns whether the store has the folder.
    async fn put_folder_object(&self, folder: &Node, path: &BlobPath) -> Result<bool, Fault> {
        let store = self.store;
        self.containers.of(&self.job.options, store, path.container_str()).await?;
        let Ok((mut target, body)) =
            store.object_for(path, folder, self.nodes.container_mode(path))
        else {
            return Ok(false);
        };
        let found = self.stat_if_allowed(&target.path).await?;
        if let Some(found) = &found {
            let original = Original::of(found);
            if original.kind != ObjectKind::Folder {
                return Ok(false);
            }
            // A store with real folders has made this one for the blobs in it, with no mode.
            let is_as_private = |mode| {
                original.attributes.mode.is_some_and(|found| !found.is_more_readable_than(mode))
            };
            if folder.attributes.mode.is_none_or(is_as_private) {
                return Ok(true);
            }
            for (name, value) in found.attributes.metadata.iter() {
                // Ours are there already, and stay.
                let _ = target.attributes.metadata.add(name, value);
            }
        }
        match found {
            _ if self.job.options.dry_run => {}
            Some(_) if store.capabilities.folder_blobs() => {
                let (metadata, always) = (&target.attributes.metadata, Conditions::default());
                store
                    .call(0, async || {
                        store.backend.set_metadata(&target.path, metadata, &always).await
                    })
                    .await?;
            }
            Some(_) => drop(store.put(&target, body).await?),
            None => match store.put(&target.with_conditions(Conditions::absent()), body).await {
                Err(failed_call) if failed_call.error.kind() == ErrorKind::AlreadyExists => {}
                put => drop(put?),
            },
        }
        Ok(true)
    }

    /// With a credential that may not look, the write's condition is the only guard.
    pub(super) async fn stat_if_allowed(&self, name: &BlobPath) -> Result<Option<BlobInfo>, Fault> {
        match self.store.stat(name).await {
            Err(failed_call) if failed_call.error.kind() == ErrorKind::Denied => Ok(None),
            found => Ok(found?),
        }
    }
}
