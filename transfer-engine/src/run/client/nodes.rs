//! Links and folders as a store has them: as they are in a tree of files, and else as objects.

use manifest_core::{Attributes, BlobPath, Mode, Node, NodeKind, NodePath, Property};

use super::file_metadata::{ObjectKind, Original, RCLONE_LINK};
use super::store::Store;
use crate::api::Fault;
use crate::store::backend::{BlobInfo, FOLDER_METADATA, FOLDER_TYPE, Payload, Target};

impl Store {
    /// The folder or the link at a path. A name that the store cannot hold is refused.
    pub async fn node(&self, path: &NodePath, kind: &NodeKind) -> Result<Option<Node>, Fault> {
        if let Some(tree) = self.backend.tree() {
            return Ok(tree.node(path)?);
        }
        let NodePath::Inside(path) = path else { return Ok(None) };
        let (name, _) = self.bare_object(path, kind)?;
        match self.stat(&name).await? {
            Some(object) => self.node_of(&object).await,
            None => Ok(None),
        }
    }

    /// What an object stands for, unless that is a file.
    pub async fn node_of(&self, object: &BlobInfo) -> Result<Option<Node>, Fault> {
        let Original { kind, attributes, .. } = Original::of(object);
        let path = object.path.as_str();
        let (path, kind) = match kind {
            ObjectKind::File => return Ok(None),
            ObjectKind::Folder => {
                (path.strip_suffix('/').unwrap_or(path), NodeKind::Folder { needs_object: true })
            }
            ObjectKind::Link => {
                let body =
                    self.fetch(object, std::iter::once(0..object.length).collect()).await?.concat();
                // Bytes that are no path stay a file, whatever marks them.
                let Some(target) = String::from_utf8(body).ok().filter(|it| !it.contains('\0'))
                else {
                    return Ok(None);
                };
                // Our own link may have such a name too, and its mode starts with a zero.
                let is_ours = object
                    .attributes
                    .metadata
                    .get("mode")
                    .is_some_and(|mode| mode.starts_with('0'));
                (
                    path.strip_suffix(RCLONE_LINK).filter(|_| !is_ours).unwrap_or(path),
                    NodeKind::Link { target },
                )
            }
        };
        Ok(Some(Node { path: path.parse()?, kind, attributes }))
    }

    /// The write of the object that stands for a node at `path`.
    pub fn object_for(
        &self,
        path: &BlobPath,
        node: &Node,
        container_mode: Option<Mode>,
    ) -> Result<(Target, Payload), Fault> {
        let (name, mut attributes) = self.bare_object(path, &node.kind)?;
        let (kind, body) = match &node.kind {
            NodeKind::Link { target } => (ObjectKind::Link, target.as_bytes().to_vec()),
            NodeKind::Folder { .. } => (ObjectKind::Folder, Vec::new()),
        };
        self.add_file_metadata(
            &name,
            &mut attributes,
            Original { kind, attributes: node.attributes, container_mode },
        );
        Ok((Target::new(name).with_attributes(attributes), body.into()))
    }

    /// The name of a node's object, and what marks it as a folder. A store may take no other object
    /// under such a name.
    fn bare_object(
        &self,
        path: &BlobPath,
        kind: &NodeKind,
    ) -> Result<(BlobPath, Attributes), Fault> {
        let (name, mut attributes) = (self.object_name(path, kind)?, Attributes::default());
        match kind {
            NodeKind::Link { .. } => {}
            _ if self.capabilities.folder_blobs() => {
                attributes.metadata.set(FOLDER_METADATA, "true")?
            }
            _ => attributes.properties.set(Property::ContentType, FOLDER_TYPE)?,
        }
        self.backend.check(&name, &attributes)?;
        Ok((name, attributes))
    }

    pub fn object_name(&self, path: &BlobPath, kind: &NodeKind) -> Result<BlobPath, Fault> {
        match kind {
            NodeKind::Folder { .. } if !self.capabilities.folder_blobs() => {
                Ok(format!("{path}/").parse()?)
            }
            _ => Ok(path.clone()),
        }
    }
}

/// Whether a store without folders has an object for this one.
pub(crate) fn has_object(folder: &Node) -> bool {
    let is_unusual = folder.attributes.mode.is_some_and(|mode| mode != Mode::USUAL_FOLDER);
    matches!(folder.path, NodePath::Inside(_))
        && (is_unusual || folder.kind == NodeKind::Folder { needs_object: true })
}
