//! The names in a container's bookkeeping folder.
//!
//! | Name | Holds |
//! |---|---|
//! | `container` | Nothing. It keeps an empty container in being |
//! | `lists/BLOB/REVISION` | The record of one version of a blob |
//! | `staged/BLOB/GENERATION/ID` | One staged block |
//!
//! `BLOB` is a hash of the blob's name, which leaves room for the rest. All parts are in hex.

use manifest_core::{BlobPath, BlockId, ContainerName};
use manifest_io::companions::Sha256;

use crate::store::backend::{BOOKKEEPING_FOLDER, BackendError, ErrorKind, Result};

/// A folder in the bookkeeping of one container.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Folder {
    pub container: ContainerName,
    /// It ends with the separator.
    pub prefix: String,
}

impl Folder {
    pub fn top(container: ContainerName) -> Self {
        Self { container, prefix: String::new() }.join(BOOKKEEPING_FOLDER)
    }

    pub fn all_lists(container: ContainerName) -> Self {
        Self::top(container).join("lists")
    }

    pub fn all_staged(container: ContainerName) -> Self {
        Self::top(container).join("staged")
    }

    /// The staged blocks of one generation of a blob.
    pub fn staged(blob: &BlobPath, generation: u64) -> Self {
        Self::all_staged(blob.container()).join(&hash_of(blob)).join(&format!("{generation:016x}"))
    }

    /// The folder that holds an object.
    pub fn of(object: &BlobPath) -> Self {
        let (container, name) = (object.container(), object.name());
        let end = name.rfind(separator(&container)).map_or(0, |at| at + 1);
        Self { container, prefix: name[..end].to_owned() }
    }

    fn join(mut self, name: &str) -> Self {
        self.prefix.push_str(name);
        self.prefix.push(separator(&self.container));
        self
    }

    pub fn object(&self, name: &str) -> Result<BlobPath> {
        let path = self.container.blob(&format!("{}{name}", self.prefix));
        path.map_err(|invalid| BackendError::new(ErrorKind::Refused, invalid.to_string()))
    }

    pub fn block(&self, id: &BlockId) -> Result<BlobPath> {
        self.object(&hex::encode(id.to_bytes()))
    }

    /// Undoes [`Folder::block`].
    pub fn id_of(&self, block: &BlobPath) -> Option<BlockId> {
        let bytes = hex::decode(block.name().strip_prefix(&self.prefix)?).ok()?;
        BlockId::from_bytes(&bytes).ok()
    }
}

pub(super) fn container_marker(container: &ContainerName) -> Result<BlobPath> {
    Folder::top(container.clone()).object("container")
}

pub(super) fn record_path(blob: &BlobPath, revision: u64) -> Result<BlobPath> {
    Folder::all_lists(blob.container()).join(&hash_of(blob)).object(&format!("{revision:016x}"))
}

fn hash_of(blob: &BlobPath) -> String {
    hex::encode(Sha256::of(blob.name().as_bytes()).half())
}

/// No name in the root container may have a slash.
fn separator(container: &ContainerName) -> char {
    if container.as_str() == "$root" { '-' } else { '/' }
}
