//! Media hash lists: the generations and the chain of an ASC MHL history, and lists of version 1.
//!
//! Elements may nest 32 deep, and a value may have 64 KiB. A list may have any length, and its
//! patterns 16 MiB. A chain may have 10,000 generations.

mod chain;
mod folder_hash;
mod model;
mod reader;
mod version_1;
mod writer;

pub use chain::{CHAIN, FOLDER, Link, read_chain, write_chain};
pub use folder_hash::FolderHasher;
pub use model::{Action, FileRecord, FolderHash, Head, Process, Record};
pub use reader::{HashListReader, is_xml};
pub use writer::HashListWriter;
