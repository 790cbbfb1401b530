//! The lines of a catalogue as JSON has them.

use std::borrow::Cow;
use std::ops::Not;

use manifest_core::{
    BlobPath, DrivePath, Extensions, FileAttributes, Md5, Mode, Node, NodeKind, NodePath, Owner,
};
use serde::{Deserialize, Serialize};

use super::lines::{
    CatalogueHeader, CatalogueLine, FileFacts, FileLine, NodeLine, Shipped, ShippedLine,
    StoredVersion,
};
use crate::companions::checksums::SourceId;
use crate::companions::handover::Handover;
use crate::companions::history::{Ancestor, Contents, History, MAX_FOLLOWED, Revision};
use crate::companions::ids::{DriveKey, Token, VersionId};
use crate::companions::shipment::ShipmentHeader;
use crate::mtime;

const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
pub(super) struct HeaderText {
    format: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    from: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    note: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    mounts: Vec<String>,
    #[serde(default, skip_serializing_if = "is_zero")]
    bare_files: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    drive: Option<DriveKey>,
    #[serde(skip_serializing_if = "Option::is_none")]
    shipment: Option<ShipmentHeader>,
    #[serde(default, skip_serializing_if = "Handover::is_none")]
    handover: Handover,
}

impl HeaderText {
    pub fn of(header: &CatalogueHeader) -> Self {
        let CatalogueHeader { sender: from, note, mounts, bare_files, drive, shipment, handover } =
            header.clone();
        let mounts = mounts.iter().map(SourceId::to_string).collect();
        Self { format: FORMAT, from, note, mounts, bare_files, drive, shipment, handover }
    }

    pub fn into_header(self) -> Result<CatalogueHeader, String> {
        let Self { format, from: sender, note, mounts, bare_files, drive, shipment, handover } =
            self;
        if format > FORMAT {
            return Err(format!("it has format {format}, from a newer drivelift"));
        }
        let mounts = mounts.iter().map(|mount| SourceId::parse(mount)).collect::<Option<_>>();
        let mounts = mounts.ok_or("a mount is invalid")?;
        if let Some(shipment) = &shipment
            && !(shipment.is_sound() && drive.is_none_or(|key| shipment.drive_with(key).is_some()))
        {
            return Err("its list of drives is invalid".into());
        }
        Ok(CatalogueHeader { sender, note, mounts, bare_files, drive, shipment, handover })
    }
}

/// A line of any type. A reader passes over the types and fields that it does not know.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct LineText<'a> {
    #[serde(borrow)]
    r#type: Cow<'a, str>,
    path: Cow<'a, str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    snapshot: Option<Cow<'a, str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    file: Option<Cow<'a, str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    drive: Option<u32>,
    #[serde(skip_serializing_if = "Not::not")]
    gone: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    target: Option<Cow<'a, str>>,
    #[serde(skip_serializing_if = "Not::not")]
    needs_object: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    time: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    mode: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    owner: Option<(u32, u32)>,
    #[serde(skip_serializing_if = "Option::is_none")]
    link_group: Option<Token>,
    #[serde(borrow)]
    source: Cow<'a, str>,
    #[serde(skip_serializing_if = "Not::not")]
    bare: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    disposition: Option<Cow<'a, str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    etag: Option<Cow<'a, str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    stored_at: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    extensions: Option<Cow<'a, Extensions>>,
    #[serde(skip_serializing_if = "is_zero")]
    listed_at: Revision,
    #[serde(skip_serializing_if = "Option::is_none")]
    contents: Option<ContentsText<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    stamp: Option<Token>,
    #[serde(skip_serializing_if = "Option::is_none")]
    first: Option<VersionId>,
    #[serde(skip_serializing_if = "is_zero")]
    rank: u32,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    follows: Vec<AncestorText<'a>>,
    #[serde(skip_serializing_if = "Not::not")]
    implies_overwrite: bool,
}

impl<'a> LineText<'a> {
    pub fn of_node(NodeLine { node, source, disposition, history }: &'a NodeLine) -> Self {
        let line = Self::new(node.path.as_str(), *source, node.attributes, history);
        Self {
            disposition: disposition.map(|disposition| disposition.as_str().into()),
            ..line.with_kind(&node.kind, ["folder", "link"])
        }
    }

    pub fn of_file(line: &'a FileLine) -> Self {
        let start =
            Self::new(line.path.as_str(), line.source, line.facts.attributes, &line.history);
        Self {
            r#type: "file".into(),
            snapshot: line.snapshot.as_ref().map(|snapshot| snapshot.as_str().into()),
            file: Some(line.file.as_str().into()),
            ..start.with_version(&line.facts, line.contents.as_ref(), line.stamp)
        }
    }

    pub fn of_shipped(line: &'a ShippedLine) -> Self {
        let start = Self {
            snapshot: line.snapshot.as_ref().map(|snapshot| snapshot.as_str().into()),
            drive: Some(line.drive),
            gone: line.is_gone,
            ..Self::new(line.path.as_str(), line.source, line.facts.attributes, &line.history)
        };
        match &line.what {
            Shipped::Node(kind) => start.with_kind(kind, ["shipped-folder", "shipped-link"]),
            Shipped::File { contents, stamp } => Self {
                r#type: "shipped-file".into(),
                ..start.with_version(&line.facts, contents.as_ref(), *stamp)
            },
        }
    }

    fn new(
        path: &'a str,
        source: SourceId,
        attributes: FileAttributes,
        history: &'a History,
    ) -> Self {
        Self {
            path: path.into(),
            time: attributes.modified.and_then(mtime::format),
            mode: attributes.mode.map(|mode| mode.to_string()),
            owner: attributes.owner.map(|owner| (owner.uid, owner.gid)),
            link_group: attributes.link_group.map(Token),
            source: source.to_string().into(),
            listed_at: history.listed_at,
            first: history.first,
            rank: history.rank,
            follows: history.follows.iter().map(AncestorText::of).collect(),
            implies_overwrite: history.implies_overwrite,
            ..Self::default()
        }
    }

    fn with_kind(self, kind: &'a NodeKind, [folder, link]: [&'a str; 2]) -> Self {
        match kind {
            NodeKind::Folder { needs_object } => {
                Self { r#type: folder.into(), needs_object: *needs_object, ..self }
            }
            NodeKind::Link { target } => {
                Self { r#type: link.into(), target: Some(target.into()), ..self }
            }
        }
    }

    fn with_version(
        self,
        facts: &'a FileFacts,
        contents: Option<&'a Contents>,
        stamp: Option<i64>,
    ) -> Self {
        let stored = facts.stored.as_ref();
        Self {
            bare: facts.is_bare,
            extensions: facts.extensions.as_deref().map(Cow::Borrowed),
            etag: stored.map(|stored| stored.etag.as_str().into()),
            stored_at: stored.and_then(|stored| mtime::format(stored.modified)),
            contents: contents.map(ContentsText::of),
            stamp: stamp.map(|stamp| Token(stamp.cast_unsigned())),
            ..self
        }
    }

    /// `None` for a line of a type that a later release has added.
    pub fn into_line(mut self) -> Result<Option<CatalogueLine>, String> {
        let kind = std::mem::take(&mut self.r#type);
        let (is_shipped, kind) = match kind.strip_prefix("shipped-") {
            Some(kind) => (true, kind),
            None => (false, &*kind),
        };
        let what = match kind {
            "file" => Shipped::File {
                contents: self.contents.take().map(ContentsText::into_contents).transpose()?,
                stamp: self.stamp.map(|stamp| stamp.0.cast_signed()),
            },
            "folder" => Shipped::Node(NodeKind::Folder { needs_object: self.needs_object }),
            "link" => match self.target.take() {
                Some(target) if !target.is_empty() && !target.contains('\0') => {
                    Shipped::Node(NodeKind::Link { target: target.into() })
                }
                _ => return Err("its target is invalid".into()),
            },
            _ => return Ok(None),
        };
        let source = SourceId::parse(&self.source).ok_or("its source is invalid")?;
        let (facts, history) = (self.facts()?, self.history()?);
        let snapshot = field("snapshot", &self.snapshot, |text| text.parse().ok())?;
        let path = match what {
            Shipped::Node(NodeKind::Folder { .. }) => self.path.parse(),
            _ => BlobPath::new(self.path).map(NodePath::Inside),
        };
        let path = path.map_err(|invalid| invalid.to_string())?;
        Ok(Some(match (path, what) {
            (NodePath::Inside(path), Shipped::File { contents, stamp }) if !is_shipped => {
                let file = DrivePath::new(self.file.unwrap_or_default());
                let file = file.map_err(|invalid| invalid.to_string())?;
                let line =
                    FileLine { path, snapshot, file, source, facts, contents, stamp, history };
                CatalogueLine::File(line)
            }
            (path, Shipped::Node(kind)) if !is_shipped => {
                let disposition =
                    field("disposition", &self.disposition, |text| text.parse().ok())?;
                let node = Node { path, kind, attributes: facts.attributes };
                CatalogueLine::Node(NodeLine { node, source, disposition, history })
            }
            (path, what) => {
                let (drive, is_gone) = (self.drive.ok_or("it names no drive")?, self.gone);
                let line =
                    ShippedLine { path, snapshot, source, drive, is_gone, what, facts, history };
                CatalogueLine::Shipped(line)
            }
        }))
    }

    fn facts(&mut self) -> Result<FileFacts, String> {
        let mut attributes = FileAttributes::default();
        attributes.modified = field("time", &self.time, mtime::parse_exactly)?;
        attributes.mode =
            field("mode", &self.mode, |text| u32::from_str_radix(text, 8).ok().map(Mode::from))?;
        attributes.owner = self.owner.map(|(uid, gid)| Owner { uid, gid });
        attributes.link_group = self.link_group.map(|group| group.0);
        let modified = field("stored_at", &self.stored_at, mtime::parse_exactly)?;
        let stored = self.etag.take().zip(modified);
        let stored = stored.map(|(etag, modified)| StoredVersion { etag: etag.into(), modified });
        let extensions = self.extensions.take().map(|it| Box::new(it.into_owned()));
        Ok(FileFacts { attributes, stored, is_bare: self.bare, extensions })
    }

    fn history(&mut self) -> Result<History, String> {
        if self.follows.len() > MAX_FOLLOWED {
            return Err(format!("it follows more than {MAX_FOLLOWED} versions"));
        }
        let mut follows = Vec::new();
        for AncestorText { id, contents } in self.follows.drain(..) {
            follows.push(Ancestor { id, contents: contents.into_contents()? });
        }
        let Self { listed_at, first, rank, implies_overwrite, .. } = *self;
        Ok(History { listed_at, first, rank, follows, implies_overwrite })
    }
}

#[derive(Serialize, Deserialize)]
struct ContentsText<'a> {
    length: u64,
    digest: Md5,
    #[serde(skip_serializing_if = "Option::is_none")]
    ranges: Option<Cow<'a, [(u64, u64)]>>,
    #[serde(default, skip_serializing_if = "Not::not")]
    paged: bool,
}

impl<'a> ContentsText<'a> {
    fn of(Contents { length, digest, ranges, is_paged }: &'a Contents) -> Self {
        let ranges = ranges.as_deref().map(Cow::Borrowed);
        Self { length: *length, digest: *digest, ranges, paged: *is_paged }
    }

    fn into_contents(self) -> Result<Contents, String> {
        let Self { length, digest, ranges, paged: is_paged } = self;
        let contents = Contents { length, digest, ranges: ranges.map(Cow::into_owned), is_paged };
        if contents.is_sound() { Ok(contents) } else { Err("its ranges are invalid".into()) }
    }
}

#[derive(Serialize, Deserialize)]
struct AncestorText<'a> {
    id: VersionId,
    contents: ContentsText<'a>,
}

impl<'a> AncestorText<'a> {
    fn of(ancestor: &'a Ancestor) -> Self {
        Self { id: ancestor.id, contents: ContentsText::of(&ancestor.contents) }
    }
}

/// A field that is there must be valid.
fn field<T>(
    name: &str,
    text: &Option<impl AsRef<str>>,
    parse: impl Fn(&str) -> Option<T>,
) -> Result<Option<T>, String> {
    let Some(text) = text else { return Ok(None) };
    parse(text.as_ref()).map(Some).ok_or_else(|| format!("its {name} is invalid"))
}

fn is_zero<T: Default + PartialEq>(number: &T) -> bool {
    *number == T::default()
}
