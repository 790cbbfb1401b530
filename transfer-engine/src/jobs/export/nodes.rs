//! Finds a store's links and folders, and enters them in the drives' catalogues.
//!
//! A folder is entered before any blob in it is copied, since its mode may keep others from that.

use std::cell::RefCell;
use std::collections::HashMap;

use manifest_core::{BlobPath, ContainerName, FileAttributes, Mode, Node, NodeKind, NodePath};
use manifest_io::Selector;

use crate::api::Fault;
use crate::fill::{Drives, Group};
use crate::run::Job;
use crate::run::client::{ObjectKind, Original, Store};
use crate::store::backend::{BlobInfo, FOLDER_METADATA};

const HOLDER: NodeKind = NodeKind::Folder { needs_object: false };

pub(super) struct NodeExporter<'a> {
    pub job: &'a Job,
    pub store: &'a Store,
    pub drives: &'a Drives,
    pub group: &'a Group,
    pub selectors: &'a [Selector],
    /// The last path whose folders were looked for. A listing keeps those of one folder together.
    pub last_path: RefCell<String>,
    pub container_modes: RefCell<HashMap<ContainerName, Mode>>,
}

impl NodeExporter<'_> {
    pub fn add(&self, node: Node) {
        self.drives.add_node(&self.job.reporter, self.group, node);
    }

    /// Enters the folders of these blobs that the job's listings do not come to.
    pub async fn add_folders_of(&self, paths: impl Iterator<Item = &str>) -> Result<(), Fault> {
        let mut unknown = Vec::new();
        for path in paths {
            let last = self.last_path.replace(path.to_owned());
            for (end, _) in
                path.match_indices('/').filter(|(end, _)| !last.starts_with(&path[..=*end]))
            {
                let folder = &path[..end];
                if !self.is_listed(folder) && !self.drives.has_node(folder, self.group.source)? {
                    unknown.extend(folder.parse::<NodePath>());
                }
            }
        }
        for found in
            futures::future::join_all(unknown.iter().map(|path| self.store.node(path, &HOLDER)))
                .await
        {
            match found {
                Ok(Some(folder)) if matches!(folder.kind, NodeKind::Folder { .. }) => {
                    self.add(Node { kind: HOLDER, ..folder })
                }
                // A blob's name need not be a path, and a credential may reach only its prefix.
                Ok(_) | Err(Fault::Blob(_)) => {}
                Err(fault) => return Err(fault),
            }
        }
        Ok(())
    }

    fn is_listed(&self, folder: &str) -> bool {
        let covers = |selector: &Selector| matches!(selector, Selector::Prefix(prefix, _) if folder.starts_with(prefix));
        self.job.options.filter.is_empty() && self.selectors.iter().any(covers)
    }

    /// Enters what an object says of links and folders. Returns whether that is all that it is.
    pub async fn take(&self, object: &BlobInfo) -> Result<bool, Fault> {
        if object.snapshot.is_some() || self.store.backend.tree().is_some() {
            return Ok(false);
        }
        let original = Original::of(object);
        if let Some(mode) = original.container_mode {
            self.restrict_container(&object.path, mode);
        }
        let Some(mut node) = self.store.node_of(object).await? else { return Ok(false) };
        if original.kind == ObjectKind::Folder {
            // Another program's folder stays a blob as well, which keeps its metadata.
            let mut rest = original.rest_of(&object.attributes.metadata);
            rest.remove(FOLDER_METADATA);
            if !rest.is_empty() || original.attributes.mode.is_none() {
                node.kind = HOLDER;
                self.add(node);
                return Ok(false);
            }
        }
        self.add(node);
        Ok(true)
    }

    fn restrict_container(&self, blob: &BlobPath, mode: Mode) {
        let mut modes = self.container_modes.borrow_mut();
        let known = modes.get(&blob.container()).copied();
        let mut attributes = FileAttributes::default();
        attributes.mode = Some(known.map_or(mode, |known| known.and(mode)));
        if attributes.mode != known {
            modes.extend(attributes.mode.map(|mode| (blob.container(), mode)));
            self.add(Node {
                path: NodePath::Container(blob.container()),
                kind: HOLDER,
                attributes,
            });
        }
    }
}
