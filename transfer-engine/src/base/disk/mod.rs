//! Files and folders, and the system calls under them.

mod dead_sectors;
mod file_system;
mod reading_order;
mod sorted_names;
mod syncer;
pub mod system;
mod system_names;
mod tree;

use std::fs::File;
use std::io::{self, Read};

pub(crate) use dead_sectors::{SECTOR, read_around_dead_sectors};
pub use file_system::{DiskType, FileSystem};
pub(crate) use reading_order::reading_order;
pub use sorted_names::SortedNames;
pub use system::{Access, Dir, DirEntry, FileType, Metadata, real_path};
pub use system_names::is_system_name;
pub use tree::{Cursor, FileStamp, Tree, create_new, open_regular, open_writable, reopen_regular};

/// Whether every byte is zero, so that a hole can stand for them.
pub fn is_zero(data: &[u8]) -> bool {
    data.chunks(4096).all(|page| page == &[0; 4096][..page.len()])
}

/// `None` if the thing does not exist. Any other error stays one, since it proves no absence.
pub fn if_found<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Ok(value) => Ok(Some(value)),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error),
    }
}

/// Reads at most `limit` bytes and one more, so that the caller can tell a file that is too long.
pub(crate) fn read_limited(file: File, limit: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(1024);
    file.take(limit + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}
