//! The list of blobs that an export job selects.

use std::fmt;
use std::io::Read;
use std::str::FromStr;

use manifest_core::{BlobPath, Code, ContainerName, InvalidValue, Problem, Snapshot};

use crate::xml::XmlReader;

/// A set of blobs to export.
///
/// The text form is `CONTAINER` or `CONTAINER/PREFIX`, and selects no snapshots.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Selector {
    /// Every blob whose `container/name` starts with the text. The empty text selects the store.
    Prefix(String, Snapshots),
    /// One blob.
    Blob(BlobPath, Snapshots),
}

/// Which versions of a selected blob are exported.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Snapshots {
    /// The live blob alone.
    None,
    /// The live blob and all its snapshots.
    All,
    /// One snapshot, without the live blob.
    Only(Snapshot),
}

impl FromStr for Selector {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let (container, prefix) = text.split_once('/').unwrap_or((text, ""));
        Ok(Self::Prefix(format!("{}/{prefix}", ContainerName::new(container)?), Snapshots::None))
    }
}

impl fmt::Display for Selector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Prefix(prefix, _) if prefix.is_empty() => f.write_str("/"),
            Self::Prefix(prefix, _) => f.write_str(prefix),
            Self::Blob(path, Snapshots::Only(time)) => write!(f, "{path} at {time}"),
            Self::Blob(path, _) => path.fmt(f),
        }
    }
}

/// Reads a `BlobList` of `BlobPath` and `BlobPathPrefix` elements.
pub fn read_export_list(input: impl Read) -> Result<Vec<Selector>, Problem> {
    let mut xml = XmlReader::open(input, "BlobList")?;
    let mut selectors = Vec::new();
    while xml.next_child()? {
        let line = xml.line();
        selectors.push(read_selector(&mut xml).map_err(|problem| problem.at(line))?);
    }
    xml.finish()?;
    Ok(selectors)
}

fn read_selector(xml: &mut XmlReader<impl Read>) -> Result<Selector, Problem> {
    match xml.name() {
        "BlobPath" => {
            let [include, time] = xml.attributes(["IncludeSnapshots", "SnapshotTime"], |_| {})?;
            let include = include.map(|text| text.trim().to_ascii_lowercase());
            let snapshots = match (time, include.as_deref()) {
                (Some(time), _) => Snapshots::Only(time.trim().parse()?),
                (None, None | Some("true" | "1")) => Snapshots::All,
                (None, Some("false" | "0")) => Snapshots::None,
                (None, Some(other)) => {
                    let message = format!("IncludeSnapshots must be true or false, not {other:?}");
                    return Err(Problem::new(Code::Keyword, message));
                }
            };
            Ok(Selector::Blob(without_slash(xml.text()?).parse()?, snapshots))
        }
        "BlobPathPrefix" => {
            let text = xml.text()?;
            if text.is_empty() {
                let message = "the prefix is empty; write / to select the whole store";
                return Err(Problem::new(Code::Missing, message));
            }
            let prefix = without_slash(text);
            if let Some((container, _)) = prefix.split_once('/') {
                ContainerName::new(container)?;
            }
            Ok(Selector::Prefix(prefix.to_owned(), Snapshots::All))
        }
        // Ignoring a misspelt selector would leave its blobs behind in silence.
        other => {
            let message = format!("<{other}> is neither BlobPath nor BlobPathPrefix");
            Err(Problem::new(Code::Keyword, message))
        }
    }
}

fn without_slash(text: &str) -> &str {
    text.strip_prefix('/').unwrap_or(text)
}
