//! The tag files of a bag, by RFC 8493. Bags since version 0.93 are read, and 1.0 is written.
//!
//! A line may have 64 KiB, and the declaration 1 KiB.

use std::fmt;
use std::io::Read;

use encoding_rs::Encoding;
use manifest_core::{Code, Problem};

use crate::file_hash::{FileHash, HashKind};
use crate::lines::{Line, Lines};

/// The folder of the payload.
pub const PAYLOAD: &str = "data";
/// The file that makes a folder a bag.
pub const DECLARATION: &str = "bagit.txt";
/// What [`DECLARATION`] holds in a new bag.
pub const DECLARATION_TEXT: &str = "BagIt-Version: 1.0\nTag-File-Character-Encoding: UTF-8\n";
/// The file that describes a bag.
pub const INFO: &str = "bag-info.txt";
/// The file that says where to download some of the payload.
pub const FETCH: &str = "fetch.txt";
/// The manifest of a new bag.
pub const MANIFEST: &str = "manifest-sha256.txt";
/// Its tag manifest.
pub const TAG_MANIFEST: &str = "tagmanifest-sha256.txt";

const MAX_DECLARATION_LENGTH: u64 = 1 << 10;

/// What a bag's declaration says.
#[derive(Debug, Clone, Copy)]
pub struct Declaration {
    /// Whether it is older than 1.0. It then does not escape `%`, and a file need be in only one of
    /// its manifests, where it may stand twice.
    pub is_draft: bool,
    encoding: &'static Encoding,
}

/// Which files a manifest lists.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Part {
    /// Those in [`PAYLOAD`].
    Payload,
    /// Any others.
    Tags,
}

/// One line of a manifest.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct BagEntry {
    /// Its number, counted from 1.
    pub line: u64,
    /// The path within the bag, as it is written.
    pub written: String,
    /// The same without its escapes.
    pub path: String,
    /// The file's hash.
    pub hash: FileHash,
}

/// What a file of this name lists, and its function's label, if it is a manifest.
pub fn manifest_named(name: &str) -> Option<(Part, &str)> {
    let (part, name) =
        name.strip_prefix("tag").map_or((Part::Payload, name), |it| (Part::Tags, it));
    Some((part, name.strip_prefix("manifest-")?.strip_suffix(".txt")?))
}

impl Declaration {
    /// Reads a `bagit.txt`.
    pub fn read(input: impl Read) -> Result<Self, Problem> {
        let mut text = String::new();
        let read = input.take(MAX_DECLARATION_LENGTH).read_to_string(&mut text);
        read.map_err(|error| {
            Problem::new(Code::Unreadable, format!("it cannot be read: {error}"))
        })?;
        if text.starts_with('\u{feff}') {
            let message = "it starts with a byte-order mark, which BagIt forbids here";
            return Err(Problem::new(Code::Encoding, message).at(1));
        }
        let mut lines = text.split(['\r', '\n']).filter(|line| !line.trim().is_empty());
        let mut value = |label: &str, line| {
            let value = lines.next().and_then(|line| line.strip_prefix(label));
            let missing = || Problem::new(Code::Missing, format!("expected `{label}`")).at(line);
            value.map(str::trim).ok_or_else(missing)
        };
        let (version, name) =
            (value("BagIt-Version:", 1)?, value("Tag-File-Character-Encoding:", 2)?);
        if lines.next().is_some() {
            return Err(Problem::new(Code::Syntax, "it may have only two lines").at(3));
        }
        if !["0.93", "0.94", "0.95", "0.96", "0.97", "1.0"].contains(&version) {
            return Err(
                Problem::new(Code::Version, format!("the version {version} is unknown")).at(1)
            );
        }
        let Some(encoding) = Encoding::for_label_no_replacement(name.as_bytes()) else {
            return Err(Problem::new(
                Code::Encoding,
                format!("the encoding {name} is not supported"),
            )
            .at(2));
        };
        Ok(Self { is_draft: version != "1.0", encoding })
    }

    /// Reads a manifest. No path that it gives leaves its part of the bag.
    pub fn read_manifest<R: Read>(
        self,
        input: R,
        part: Part,
        kind: HashKind,
    ) -> Result<impl Iterator<Item = Result<BagEntry, Problem>>, Problem> {
        let read = move |Line { number: line, text }| {
            let (hash, rest) = text.trim_start().split_once([' ', '\t']).unwrap_or_default();
            let Some(hash) = FileHash::from_hex(kind, hash) else {
                return Err(
                    Problem::new(Code::Hash, format!("expected a path after its {kind}")).at(line)
                );
            };
            // The star is md5sum's.
            let rest = rest.trim_start_matches([' ', '\t']);
            let written =
                within(rest.strip_prefix('*').unwrap_or(rest), part).map_err(|it| it.at(line))?;
            let path = if self.is_draft { with_line_ends(&written) } else { unescaped(&written) };
            Ok(BagEntry { line, written, path, hash })
        };
        Ok(Lines::new(input, self.encoding)?.map(move |line| read(line?)))
    }

    /// The paths of a `fetch.txt`, each with its line.
    pub fn read_fetch<R: Read>(
        self,
        input: R,
    ) -> Result<impl Iterator<Item = Result<Line, Problem>>, Problem> {
        let read = |Line { number, text }| {
            let mut path = text.trim_start();
            for _ in ["address", "length"] {
                path = path.split_once([' ', '\t']).unwrap_or_default().1.trim_start();
            }
            let path = within(path, Part::Payload).map_err(|it| it.at(number))?;
            Ok(Line { number, text: unescaped(&path) })
        };
        Ok(Lines::new(input, self.encoding)?.map(move |line| read(line?)))
    }
}

/// The path without its `.` segments.
fn within(path: &str, part: Part) -> Result<String, Problem> {
    let is_absolute = path.starts_with(['/', '\\', '~']) || path.get(1..2) == Some(":");
    if is_absolute || path.split(['/', '\\']).any(|segment| segment == "..") {
        return Err(Problem::new(Code::FilePath, format!("the path {path} leaves the bag")));
    }
    let segments = Vec::from_iter(path.split('/').filter(|it| !matches!(*it, "" | ".")));
    let path = segments.join("/");
    let is_payload = path.strip_prefix(PAYLOAD).is_some_and(|it| it.starts_with(['/', '\\']));
    let message = match (part, is_payload) {
        _ if path.is_empty() => "the line has no path".to_owned(),
        (Part::Payload, false) => format!("the path {path} is outside the payload"),
        (Part::Tags, true) => format!("a tag manifest may not list the payload's {path}"),
        _ => return Ok(path),
    };
    Err(Problem::new(Code::FilePath, message))
}

fn with_line_ends(path: &str) -> String {
    path.replace("%0A", "\n").replace("%0a", "\n").replace("%0D", "\r").replace("%0d", "\r")
}

/// A path from a manifest, in which line ends and `%` are escaped, and nothing else.
pub fn unescaped(path: &str) -> String {
    with_line_ends(path).replace("%25", "%")
}

/// A manifest's line, with its end.
pub fn manifest_line(hash: &[u8], path: &str) -> String {
    let path = path.replace('%', "%25").replace('\n', "%0A").replace('\r', "%0D");
    format!("{}  {path}\n", hex::encode(hash))
}

/// What a new bag's [`INFO`] says. It is shown as that file.
#[derive(Debug)]
pub struct BagInfo<'a> {
    /// Who sends it.
    pub sender: Option<&'a str>,
    /// The sender's note.
    pub note: Option<&'a str>,
    /// What the sender calls it.
    pub identifier: &'a str,
    /// The day on which it was made.
    pub date: jiff::civil::Date,
    /// The files of the payload.
    pub files: u64,
    /// Their total length.
    pub bytes: u64,
    /// The bags that it belongs with.
    pub group: Option<BagGroup>,
}

/// A bag's place among others.
#[derive(Debug)]
pub struct BagGroup {
    /// What they all say.
    pub identifier: String,
    /// Its number, from 1.
    pub number: u32,
    /// How many they are, if that is known.
    pub total: Option<u32>,
}

impl fmt::Display for BagInfo<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut add = |label: &str, value: &str| {
            // An indented line belongs to the one above, so no text can become a label.
            let lines = value.split(['\r', '\n']).map(str::trim).filter(|line| !line.is_empty());
            writeln!(f, "{label}: {}", Vec::from_iter(lines).join("\n  "))
        };
        self.sender.map_or(Ok(()), |name| add("Source-Organization", name))?;
        self.note.map_or(Ok(()), |note| add("External-Description", note))?;
        add("External-Identifier", self.identifier)?;
        add("Bagging-Date", &self.date.to_string())?;
        add("Bag-Software-Agent", concat!("drivelift ", env!("CARGO_PKG_VERSION")))?;
        add("Payload-Oxum", &format!("{}.{}", self.bytes, self.files))?;
        if let Some(BagGroup { identifier, number, total }) = &self.group {
            add("Bag-Group-Identifier", identifier)?;
            add(
                "Bag-Count",
                &format!("{number} of {}", total.map_or("?".into(), |it| it.to_string())),
            )?;
        }
        Ok(())
    }
}
