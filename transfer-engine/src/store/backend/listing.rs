//! Listings, which come page by page.

use manifest_core::{BlobPath, ContainerName};

use super::info::{BlobInfo, Version};

/// What to list.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ListQuery {
    /// The container.
    pub container: ContainerName,
    /// Only names that start with this text.
    pub prefix: String,
    /// If set, names that have this text after the prefix are folded into [`Listed::Prefix`].
    pub delimiter: Option<String>,
    /// Whether to include snapshots, each before its live blob.
    pub snapshots: bool,
    /// Whether the store may answer with [`Listed::Sized`].
    pub lengths: bool,
    /// The most entries in one page.
    pub limit: usize,
    /// The [`Page::next`] of the page before.
    pub marker: Option<String>,
    /// Names below this one are not wanted. It is a hint, and a store may list them all the same.
    pub start: Option<String>,
}

impl ListQuery {
    /// The first page of the live blobs under `prefix`.
    pub fn new(container: ContainerName, prefix: impl Into<String>) -> Self {
        let prefix = prefix.into();
        Self {
            container,
            prefix,
            delimiter: None,
            snapshots: false,
            lengths: false,
            limit: 1000,
            marker: None,
            start: None,
        }
    }

    /// The prefix that the delimiter folds `name` into, if it does.
    pub fn folded<'a>(&self, name: &'a str) -> Option<&'a str> {
        let delimiter = self.delimiter.as_deref().filter(|text| !text.is_empty())?;
        let at = name.strip_prefix(&self.prefix)?.find(delimiter)?;
        Some(&name[..self.prefix.len() + at + delimiter.len()])
    }
}

/// A part of a listing.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Page {
    /// The entries, in order.
    pub entries: Vec<Listed>,
    /// The marker for the next page, or `None` at the end.
    pub next: Option<String>,
}

/// An entry of a listing.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Listed {
    /// A blob, with all that `stat` would say of it.
    Blob(Box<BlobInfo>),
    /// A blob of which the listing tells too little, so that `stat` must be asked.
    Path(BlobPath),
    /// The same with its length, from a store that has
    /// [`stat_and_read`](super::BlobBackend::stat_and_read).
    Sized(BlobPath, u64),
    /// The common start of some names, up to and with the delimiter.
    Prefix(String),
    /// Something that is stored but cannot be a blob. It is reported, and the listing goes on.
    Unusable {
        /// Its name within the container, as nearly as text can show it.
        name: String,
        /// Why it cannot be a blob.
        reason: String,
    },
}

impl Listed {
    /// The name within the container.
    pub fn name(&self) -> &str {
        match self {
            Self::Blob(blob) => blob.path.name(),
            Self::Path(path) | Self::Sized(path, _) => path.name(),
            Self::Prefix(name) | Self::Unusable { name, .. } => name,
        }
    }
}

/// An entry at the top of a store.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum ContainerEntry {
    /// A container, with its version where the store keeps one.
    Container(ContainerName, Option<Version>),
    /// Something that is stored but cannot be a container.
    Unusable {
        /// Its name, as nearly as text can show it.
        name: String,
        /// Why it cannot be a container.
        reason: String,
    },
}

impl ContainerEntry {
    /// A container if `name` is legal for one, or else an unusable entry.
    pub fn new(name: &str, version: Option<Version>) -> Self {
        match ContainerName::new(name) {
            Ok(name) => Self::Container(name, version),
            Err(error) => Self::Unusable { name: name.to_owned(), reason: error.to_string() },
        }
    }
}
