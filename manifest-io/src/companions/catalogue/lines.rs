//! What the lines of a catalogue say.

use std::collections::BTreeSet;

use manifest_core::{
    BlobPath, Disposition, DrivePath, Extensions, FileAttributes, FileTime, Node, NodeKind,
    NodePath, Snapshot,
};
use serde::{Deserialize, Serialize};

use crate::companions::checksums::SourceId;
use crate::companions::handover::Handover;
use crate::companions::history::{Contents, History};
use crate::companions::ids::DriveKey;
use crate::companions::shipment::ShipmentHeader;

/// What the catalogue says of the drive as a whole.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct CatalogueHeader {
    pub sender: Option<String>,
    pub note: Option<String>,
    /// The folders of sources at which a volume was mounted, each with that volume.
    pub mounts: BTreeSet<SourceId>,
    /// How many files have [`FileFacts::is_bare`].
    pub bare_files: u64,
    /// Which of the shipment's drives this is.
    pub drive: Option<DriveKey>,
    pub shipment: Option<ShipmentHeader>,
    pub handover: Handover,
}

#[derive(Debug, Clone, PartialEq)]
pub enum CatalogueLine {
    Node(NodeLine),
    File(FileLine),
    Shipped(ShippedLine),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct NodeLine {
    pub node: Node,
    pub source: SourceId,
    /// What an import does if a link's name is taken.
    pub disposition: Option<Disposition>,
    pub history: History,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct FileLine {
    pub path: BlobPath,
    pub snapshot: Option<Snapshot>,
    /// Ties the line to its entry of the manifest.
    pub file: DrivePath,
    pub source: SourceId,
    pub facts: FileFacts,
    pub contents: Option<Contents>,
    /// It is the same in a later job only if the source's file has not been touched.
    pub stamp: Option<i64>,
    pub history: History,
}

/// A file, a link or a folder on any drive of the shipment, or one that the sender has deleted.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ShippedLine {
    pub path: NodePath,
    pub snapshot: Option<Snapshot>,
    pub source: SourceId,
    /// The number of the drive that holds it, or that last did.
    pub drive: u32,
    pub is_gone: bool,
    pub what: Shipped,
    pub facts: FileFacts,
    pub history: History,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Shipped {
    File { contents: Option<Contents>, stamp: Option<i64> },
    Node(NodeKind),
}

impl ShippedLine {
    pub fn is_file(&self) -> bool {
        matches!(self.what, Shipped::File { .. })
    }

    pub fn is_folder(&self) -> bool {
        matches!(self.what, Shipped::Node(NodeKind::Folder { .. }))
    }

    /// Those of a file, if they are known.
    pub fn contents(&self) -> Option<&Contents> {
        if let Shipped::File { contents, .. } = &self.what { contents.as_ref() } else { None }
    }

    pub fn length(&self) -> u64 {
        self.contents().map_or(0, |contents| contents.length)
    }

    pub fn node(&self) -> Option<Node> {
        let Shipped::Node(kind) = &self.what else { return None };
        Some(Node {
            path: self.path.clone(),
            kind: kind.clone(),
            attributes: self.facts.attributes,
        })
    }
}

impl NodeLine {
    pub fn on_drive(self, drive: u32) -> ShippedLine {
        let Self { node: Node { path, kind, attributes }, source, history, .. } = self;
        let (what, facts) = (Shipped::Node(kind), FileFacts::of(attributes));
        ShippedLine { path, snapshot: None, source, drive, is_gone: false, what, facts, history }
    }
}

impl FileLine {
    pub fn on_drive(self, drive: u32) -> ShippedLine {
        let Self { path, snapshot, source, facts, contents, stamp, history, .. } = self;
        let (path, what) = (NodePath::Inside(path), Shipped::File { contents, stamp });
        ShippedLine { path, snapshot, source, drive, is_gone: false, what, facts, history }
    }
}

/// What is known of a blob's original.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct FileFacts {
    pub attributes: FileAttributes,
    /// Set for a blob that was exported.
    pub stored: Option<StoredVersion>,
    /// Set if the folders and links of its source were lost with an earlier catalogue.
    pub is_bare: bool,
    /// Set for an exported blob that had any.
    pub extensions: Option<Box<Extensions>>,
}

impl FileFacts {
    pub fn of(attributes: FileAttributes) -> Self {
        Self { attributes, ..Self::default() }
    }

    /// What a file of it is to have. A blob that never was a file has the time of its last write.
    pub fn for_file(&self) -> FileAttributes {
        let mut attributes = self.attributes;
        attributes.modified = attributes.modified.or(self.stored.as_ref().map(|it| it.modified));
        attributes
    }
}

/// The version of a blob that its store had.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct StoredVersion {
    pub etag: String,
    pub modified: FileTime,
}
