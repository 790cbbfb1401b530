//! The model and rules of an Azure Import/Export drive manifest. No I/O happens here.
//!
//! Values that have rules are checked types, so a name in hand is a legal name. Rules that span
//! several values are in [`Rules`].
//!
//! ```
//! use manifest_core::{Blob, Content, Extent, Md5, Rules};
//!
//! let mut blob = Blob::new("photos/cat.jpg".parse()?, r"\photos\cat.jpg".parse()?, 4);
//! blob.content = Content::Blocks(vec![Extent::new(0, 3, Md5::of(b"cat"))]);
//!
//! let mut codes = Vec::new();
//! Rules::General.check_content(blob.length, &blob.content, |_, problem| codes.push(problem.code));
//! assert_eq!(codes[0].as_str(), "block-coverage");
//! assert_eq!(blob.path.renamed(2)?.as_str(), "photos/cat (2).jpg");
//! # Ok::<(), manifest_core::InvalidValue>(())
//! ```

mod attributes;
mod blob_path;
mod block_id;
mod block_list;
mod credential;
mod digest;
mod drive_path;
mod extensions;
pub mod limits;
mod model;
mod problem;
mod rules;
mod snapshot;
mod text;
mod tree;

pub use attributes::{Attributes, Metadata, Properties, Property};
pub use blob_path::{BlobPath, ContainerName};
pub use block_id::BlockId;
pub use block_list::{BlockListError, BlockRef, BlockSource, resolve_block_list};
pub use credential::Credential;
pub use digest::Md5;
pub use drive_path::DrivePath;
pub use extensions::{Extensions, Tags};
pub use model::{
    Blob, BlobKind, BlobList, Content, Disposition, DriveId, Extent, Header, SideFile, SideFiles,
};
pub use problem::{Code, InvalidValue, Problem, Severity};
pub use rules::Rules;
pub use snapshot::Snapshot;
pub use text::{printable, steers_terminal};
pub use tree::{FileAttributes, FileTime, Mode, Node, NodeKind, NodePath, Owner};
