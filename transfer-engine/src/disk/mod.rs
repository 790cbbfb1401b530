//! Files and folders, and the system calls under them.

mod sorted_names;
pub mod system;
mod tree;

pub use sorted_names::SortedNames;
pub use tree::{Cursor, FileStamp, Tree, open_regular, open_writable, reopen_regular};

/// Whether every byte is zero, so that a hole can stand for them.
pub fn is_zero(data: &[u8]) -> bool {
    data.chunks(4096).all(|page| page == &[0; 4096][..page.len()])
}
