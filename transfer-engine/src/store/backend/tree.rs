//! What a store can do if its blobs are real files.

use manifest_core::{BlobPath, ContainerName, Mode, Node, NodePath};

use super::error::Result;

/// A store that gives each blob's file the attributes of its [`Target`](super::Target), and that
/// has real folders and links.
///
/// No call follows a link. The calls block, and what they change is durable after
/// [`sync`](Self::sync). A name that the file system cannot hold as it is, or that lies behind a
/// file or a link, is [`Refused`](super::ErrorKind::Refused).
pub trait TreeBackend: Send + Sync {
    /// Whether its files keep their modes.
    fn keeps_modes(&self) -> bool;

    /// Whether it can make symbolic and hard links.
    fn makes_links(&self) -> bool;

    /// The folder or the link at a path.
    fn node(&self, path: &NodePath) -> Result<Option<Node>>;

    /// Visits the links and folders whose names start with a prefix and the folders that hold those,
    /// until `visit` returns `false`. One that cannot be described comes as an error with its path.
    fn each_node(
        &self,
        container: &ContainerName,
        prefix: &str,
        visit: &mut dyn FnMut(&str, Result<Node>) -> bool,
    ) -> Result<()>;

    /// Takes from a blob's file the rights of its group and of others that `mode` lacks.
    fn restrict(&self, blob: &BlobPath, mode: Mode) -> Result<()>;

    /// Makes a folder ready to be filled. One that exists becomes no more readable than `folder`,
    /// and never more so than it was.
    fn open_folder(&self, folder: &Node) -> Result<()>;

    /// Gives a folder that is filled its time, its owner and the rest of its mode. Another user's
    /// folder is `Refused`.
    fn close_folder(&self, folder: &Node) -> Result<()>;

    /// Makes a link. A name that is taken is [`AlreadyExists`](super::ErrorKind::AlreadyExists),
    /// and a file system without links is [`Unsupported`](super::ErrorKind::Unsupported).
    fn create_link(&self, link: &Node) -> Result<()>;

    /// Like [`create_link`](Self::create_link), where a link to `old_target` may have the name.
    fn replace_link(&self, link: &Node, old_target: &str) -> Result<()>;

    /// Durably keeps a text for the link with this name and this target, since a link has no metadata.
    fn set_link_note(&self, link: &Node, note: &str) -> Result<()>;

    /// The text that was last kept for a link.
    fn link_note(&self, link: &Node) -> Result<Option<String>>;

    /// Removes a link that still has this target, or a folder that is empty. Returns whether it did.
    fn remove_node(&self, node: &Node) -> Result<bool>;

    /// Makes `other` a second name of the file of `first`. It is refused unless both have the same
    /// bytes and attributes already.
    fn join(&self, first: &BlobPath, other: &BlobPath) -> Result<()>;

    /// Whether two blobs are names of one file.
    fn are_joined(&self, first: &BlobPath, other: &BlobPath) -> Result<bool>;

    /// Makes the earlier calls durable.
    fn sync(&self) -> Result<()>;
}
