//! The catalogue: what a drive's manifest cannot say, as JSON Lines in gzip form.
//!
//! A header comes first, then the folders and links, and then a line for each blob, in the
//! manifest's order. The manifest names its catalogue by SHA-256, so whatever vouches for the one
//! vouches for the other, and a catalogue that is missing is noticed.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};

use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;
use manifest_core::{
    BlobPath, Disposition, DrivePath, FileAttributes, FileTime, Header, Mode, Node, NodeKind,
    NodePath, Owner,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::checksums::SourceId;
use super::sha256::Sha256;
use crate::mtime;

pub const CATALOGUE: &str = "DriveManifest.files/catalogue.jsonl.gz";

const FORMAT: u32 = 1;
const MAX_LINE_LENGTH: u64 = 1 << 20;
const CREATOR: &str = "drivelift, with the catalogue ";

/// The `ClientCreator` of a manifest whose catalogue has this hash.
pub fn creator_naming(catalogue: Sha256) -> String {
    format!("{CREATOR}{catalogue}")
}

/// The hash of a manifest's catalogue, if it has one.
pub fn catalogue_named_by(header: &Header) -> Option<Sha256> {
    Sha256::parse(header.creator.as_deref()?.trim().strip_prefix(CREATOR)?).ok()
}

/// What the catalogue says of the drive as a whole.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct CatalogueHeader {
    pub sender: Option<String>,
    pub note: Option<String>,
    /// The folders of sources at which a volume was mounted, each with that volume.
    pub mounts: BTreeSet<SourceId>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum CatalogueLine {
    Node(NodeLine),
    File(FileLine),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct NodeLine {
    pub node: Node,
    pub source: SourceId,
    /// What an import does if a link's name is taken.
    pub disposition: Option<Disposition>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct FileLine {
    pub path: BlobPath,
    /// Ties the line to its entry of the manifest.
    pub file: DrivePath,
    pub source: SourceId,
    pub facts: FileFacts,
}

/// What is known of a blob's original.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct FileFacts {
    pub attributes: FileAttributes,
    /// Set for a blob that was exported.
    pub stored: Option<StoredVersion>,
}

impl FileFacts {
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

#[derive(Serialize, Deserialize)]
struct HeaderText {
    format: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    from: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    note: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    mounts: Vec<String>,
}

/// A line of any type. A reader passes over the types and fields that it does not know.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct LineText<'a> {
    r#type: Cow<'a, str>,
    path: Cow<'a, str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    file: Option<Cow<'a, str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    target: Option<Cow<'a, str>>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    needs_object: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    time: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    mode: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    owner: Option<(u32, u32)>,
    #[serde(skip_serializing_if = "Option::is_none")]
    link_group: Option<String>,
    source: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    disposition: Option<Cow<'a, str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    etag: Option<Cow<'a, str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    stored_at: Option<String>,
}

impl<'a> LineText<'a> {
    fn new(kind: &'a str, path: &'a str, source: SourceId, attributes: FileAttributes) -> Self {
        Self {
            r#type: kind.into(),
            path: path.into(),
            time: attributes.modified.and_then(mtime::format),
            mode: attributes.mode.map(|mode| mode.to_string()),
            owner: attributes.owner.map(|owner| (owner.uid, owner.gid)),
            link_group: attributes.link_group.map(|group| format!("{group:016x}")),
            source: source.to_string(),
            ..Self::default()
        }
    }

    /// `None` for a line of a type that a later release has added.
    fn into_line(self) -> Result<Option<CatalogueLine>, String> {
        if !matches!(&*self.r#type, "file" | "folder" | "link") {
            return Ok(None);
        }
        let source = SourceId::parse(&self.source).ok_or("its source is invalid")?;
        let attributes = self.attributes()?;
        let kind = match &*self.r#type {
            "file" => {
                let modified = field("stored_at", &self.stored_at, mtime::parse_exactly)?;
                let stored = self.etag.zip(modified);
                let stored =
                    stored.map(|(etag, modified)| StoredVersion { etag: etag.into(), modified });
                return Ok(Some(CatalogueLine::File(FileLine {
                    path: BlobPath::new(self.path).map_err(|invalid| invalid.to_string())?,
                    file: DrivePath::new(self.file.unwrap_or_default())
                        .map_err(|invalid| invalid.to_string())?,
                    source,
                    facts: FileFacts { attributes, stored },
                })));
            }
            "folder" => NodeKind::Folder { needs_object: self.needs_object },
            _ => match self.target {
                Some(target) if !target.is_empty() && !target.contains('\0') => {
                    NodeKind::Link { target: target.into() }
                }
                _ => return Err("its target is invalid".into()),
            },
        };
        let path = self.path.parse::<NodePath>().map_err(|invalid| invalid.to_string())?;
        if matches!((&path, &kind), (NodePath::Container(_), NodeKind::Link { .. })) {
            return Err("a container cannot be a link".into());
        }
        let disposition = field("disposition", &self.disposition, |text| text.parse().ok())?;
        let node = Node { path, kind, attributes };
        Ok(Some(CatalogueLine::Node(NodeLine { node, source, disposition })))
    }

    fn attributes(&self) -> Result<FileAttributes, String> {
        let mut attributes = FileAttributes::default();
        attributes.modified = field("time", &self.time, mtime::parse_exactly)?;
        attributes.mode =
            field("mode", &self.mode, |text| u32::from_str_radix(text, 8).ok().map(Mode::from))?;
        attributes.owner = self.owner.map(|(uid, gid)| Owner { uid, gid });
        attributes.link_group =
            field("link_group", &self.link_group, |text| u64::from_str_radix(text, 16).ok())?;
        Ok(attributes)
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

/// The same lines always give the same bytes.
#[derive(Debug)]
pub struct CatalogueWriter<W: Write> {
    output: BufWriter<GzEncoder<W>>,
}

impl<W: Write> CatalogueWriter<W> {
    pub fn new(output: W, header: &CatalogueHeader) -> io::Result<Self> {
        let packed = GzEncoder::new(output, Compression::fast());
        let mut writer = Self { output: BufWriter::with_capacity(1 << 16, packed) };
        writer.write(&HeaderText {
            format: FORMAT,
            from: header.sender.clone(),
            note: header.note.clone(),
            mounts: header.mounts.iter().map(SourceId::to_string).collect(),
        })?;
        Ok(writer)
    }

    /// All of these must come before the first file.
    pub fn node(&mut self, NodeLine { node, source, disposition }: &NodeLine) -> io::Result<()> {
        let start = |kind| LineText::new(kind, node.path.as_str(), *source, node.attributes);
        self.write(&match &node.kind {
            NodeKind::Folder { needs_object } => {
                LineText { needs_object: *needs_object, ..start("folder") }
            }
            NodeKind::Link { target } => LineText {
                target: Some(target.into()),
                disposition: disposition.map(|disposition| disposition.as_str().into()),
                ..start("link")
            },
        })
    }

    pub fn file(&mut self, FileLine { path, file, source, facts }: &FileLine) -> io::Result<()> {
        let stored = facts.stored.as_ref();
        self.write(&LineText {
            file: Some(file.as_str().into()),
            etag: stored.map(|stored| stored.etag.as_str().into()),
            stored_at: stored.and_then(|stored| mtime::format(stored.modified)),
            ..LineText::new("file", path.as_str(), *source, facts.attributes)
        })
    }

    pub fn finish(self) -> io::Result<W> {
        self.output.into_inner()?.finish()
    }

    fn write(&mut self, line: &impl Serialize) -> io::Result<()> {
        serde_json::to_writer(&mut self.output, line)?;
        self.output.write_all(b"\n")
    }
}

/// An error of the kind `InvalidData` names the line and what is wrong with it.
#[derive(Debug)]
pub struct CatalogueReader<R> {
    input: BufReader<GzDecoder<R>>,
    text: Vec<u8>,
    number: u64,
}

impl<R: Read> CatalogueReader<R> {
    pub fn new(input: R) -> io::Result<(CatalogueHeader, Self)> {
        let input = BufReader::with_capacity(1 << 16, GzDecoder::new(input));
        let mut reader = Self { input, text: Vec::new(), number: 0 };
        let header: HeaderText = reader.read()?.ok_or_else(|| reader.invalid("it is missing"))?;
        if header.format > FORMAT {
            let why = format!("it has format {}, from a newer drivelift", header.format);
            return Err(reader.invalid(&why));
        }
        let mounts =
            header.mounts.iter().map(|mount| SourceId::parse(mount)).collect::<Option<_>>();
        let mounts = mounts.ok_or_else(|| reader.invalid("a mount is invalid"))?;
        Ok((CatalogueHeader { sender: header.from, note: header.note, mounts }, reader))
    }

    fn next_line(&mut self) -> io::Result<Option<CatalogueLine>> {
        while let Some(text) = self.read::<LineText<'_>>()? {
            if let Some(line) = text.into_line().map_err(|why| self.invalid(&why))? {
                return Ok(Some(line));
            }
        }
        Ok(None)
    }

    fn read<T: DeserializeOwned>(&mut self) -> io::Result<Option<T>> {
        self.text.clear();
        self.number += 1;
        if self.input.by_ref().take(MAX_LINE_LENGTH).read_until(b'\n', &mut self.text)? == 0 {
            return Ok(None);
        }
        if !self.text.ends_with(b"\n") {
            return Err(self.invalid("it is cut short, or over 1 MiB"));
        }
        serde_json::from_slice(&self.text)
            .map(Some)
            .map_err(|error| self.invalid(&error.to_string()))
    }

    fn invalid(&self, why: &str) -> io::Error {
        io::Error::new(io::ErrorKind::InvalidData, format!("line {}: {why}", self.number))
    }
}

impl<R: Read> Iterator for CatalogueReader<R> {
    type Item = io::Result<CatalogueLine>;

    fn next(&mut self) -> Option<Self::Item> {
        self.next_line().transpose()
    }
}
