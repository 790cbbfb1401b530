//! A file or folder to prepare, and the names that its blobs get.

use std::path::PathBuf;
use std::str::FromStr;

use manifest_core::{BlobKind, ContainerName, Disposition, InvalidValue, Md5};
use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

use crate::fill::{DriveSet, Mode};

const SHORTEST_CONTAINER: usize = 3;
const LONGEST_CONTAINER: usize = 63;

/// A container and a folder within it, written `CONTAINER` or `CONTAINER/PREFIX`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Destination {
    pub(super) container: ContainerName,
    /// Empty, or ending in a slash.
    pub(super) prefix: String,
}

impl Destination {
    pub(super) fn new(container: ContainerName, prefix: &str) -> Result<Self, InvalidValue> {
        let prefix = prefix.trim_end_matches('/');
        let prefix = if prefix.is_empty() { String::new() } else { format!("{prefix}/") };
        container.blob(&format!("{prefix}x"))?;
        Ok(Self { container, prefix })
    }

    /// The container that has a folder's name, made legal: `My Photos` gives `my-photos`.
    pub fn named_after(folder: &str) -> Self {
        let plain = folder
            .nfkd()
            .filter(|&letter| !is_combining_mark(letter))
            .collect::<String>()
            .to_ascii_lowercase();
        let words = plain
            .split(|letter: char| !letter.is_ascii_alphanumeric())
            .filter(|word| !word.is_empty());
        let mut name = words.collect::<Vec<_>>().join("-");
        name.truncate(LONGEST_CONTAINER);
        let name = match name.trim_end_matches('-') {
            // Names in another script must not all come to share a container.
            "" => format!(
                "files-{:.8}",
                Md5::of(folder.nfc().collect::<String>().as_bytes()).to_string().to_lowercase()
            ),
            short if short.len() < SHORTEST_CONTAINER => format!("{short}-files"),
            name => name.to_owned(),
        };
        Self { container: name.parse().expect("the name follows the rules"), prefix: String::new() }
    }

    /// The container.
    pub fn container(&self) -> &ContainerName {
        &self.container
    }

    /// What the paths of its blobs start with, which ends in a slash.
    pub(super) fn folder(&self) -> String {
        format!("{}/{}", self.container, self.prefix)
    }
}

impl FromStr for Destination {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let (container, prefix) = text.split_once('/').unwrap_or((text, ""));
        Self::new(container.parse()?, prefix)
    }
}

/// A file or folder to prepare.
#[derive(Debug, Clone)]
pub struct Source {
    pub(super) path: PathBuf,
    pub(super) destination: Destination,
    /// For a single file, the whole name of its blob in place of the file's own.
    pub(super) name: Option<String>,
    pub(super) settings: Settings,
}

/// What a dataset row may set for its source, and a job for all.
#[derive(Debug, Clone, Default)]
pub(super) struct Settings {
    pub kind: Option<BlobKind>,
    pub disposition: Option<Disposition>,
    pub metadata: Option<PathBuf>,
    pub properties: Option<PathBuf>,
}

/// What a job has chosen for all of its sources.
#[derive(Debug, Clone)]
pub(super) struct Choices {
    pub drives: DriveSet,
    pub mode: Mode,
    pub defaults: Settings,
    pub follow_links: bool,
    pub content_md5: bool,
    pub preserve_mtime: bool,
}

impl Source {
    /// A folder's contents go under the destination without the folder's own name.
    /// A file goes there under its name.
    pub fn new(path: impl Into<PathBuf>, destination: Destination) -> Self {
        Self { path: path.into(), destination, name: None, settings: Settings::default() }
    }

    /// Gives the blob of a single file this name, under the destination, in place of the file's.
    #[must_use]
    pub fn named(mut self, name: impl Into<String>) -> Self {
        self.name = Some(name.into());
        self
    }

    /// Where the source's blobs go.
    pub fn destination(&self) -> &Destination {
        &self.destination
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_folder_gives_a_legal_container() {
        let name = |folder: &str| Destination::named_after(folder).container.to_string();
        assert_eq!(name("My Photos (2024)"), "my-photos-2024");
        assert_eq!(name("_Überraschung_"), "uberraschung");
        assert_eq!(name("A"), "a-files");
        assert_eq!(name(&"ab ".repeat(40)), "ab-".repeat(20) + "ab");
        assert!(name("写真").starts_with("files-"));
        assert_ne!(name("写真"), name("動画"));
    }
}
