//! Parts that drivelift's own crates share. They are not public API, and change without notice.

pub mod database;
pub mod mtime;
pub mod ranges;
mod sorted_names;
pub mod system;
mod tree;

pub use sorted_names::SortedNames;
pub use tree::{Cursor, FileStamp, Tree, open_regular, open_writable, reopen_regular};

pub use crate::pipeline::blocking;

/// Whether every byte is zero.
pub fn is_zero(data: &[u8]) -> bool {
    data.chunks(4096).all(|page| page == &[0; 4096][..page.len()])
}
