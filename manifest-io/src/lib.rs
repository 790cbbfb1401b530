//! Streaming readers and writers for drive manifests and the files around them.
//!
//! Every reader takes untrusted bytes in any common encoding, and answers bad input with a
//! [`Problem`](manifest_core::Problem) that has a code and a line. Every writer writes UTF-8.
//!
//! ```
//! use manifest_core::{Blob, BlobList, Content, Extent, Header, Md5, Rules};
//! use manifest_io::{ManifestItem, ManifestReader, ManifestWriter};
//!
//! let mut blob = Blob::new("notes/a.txt".parse()?, "notes/a.txt".parse()?, 2);
//! blob.content = Content::Blocks(vec![Extent::new(0, 2, Md5::of(b"hi"))]);
//!
//! let mut writer = ManifestWriter::new(Vec::new(), &Header::new("WD-1".parse()?))?;
//! writer.list(&BlobList::default())?;
//! writer.blob(&blob)?;
//! let xml = writer.finish()?;
//!
//! let last = ManifestReader::new(&xml[..], Rules::General).last();
//! assert_eq!(last, Some(ManifestItem::Blob(blob)));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod allowed_signers;
pub mod azure_order;
pub mod bagit;
mod block_list;
mod checksum_list;
pub mod companions;
mod dataset;
mod drive_set;
mod encoding;
mod export_list;
mod file_hash;
mod lines;
mod log;
mod manifest;
pub mod mhl;
pub mod mtime;
mod path_map;
mod side_files;
mod table;
mod xml;

pub use allowed_signers::read_allowed_signers;
pub use block_list::{read_block_list, write_block_list};
pub use checksum_list::{ChecksumList, ListedChecksum, read_checksum_list};
pub use dataset::{DatasetRow, read_dataset};
pub use drive_set::{DriveSetRow, read_drive_set};
pub use export_list::{Selector, Snapshots, read_export_list};
pub use file_hash::{FileHash, HashKind, Hasher};
pub use lines::{Line, read_lines};
pub use log::{Effect, LogEntry, LogRange, LogReader, LogWriter, Status, is_log};
#[doc(hidden)]
pub use manifest::read_blob_element;
pub use manifest::{ManifestItem, ManifestReader, ManifestWriter, UntilOverlong};
pub use path_map::{read_path_map, write_path_map};
pub use side_files::{
    ExportFacts, MAX_SIDE_FILE_LENGTH, read_etag, read_metadata, read_properties, write_metadata,
    write_properties,
};
