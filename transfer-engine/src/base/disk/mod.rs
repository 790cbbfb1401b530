//! Files and folders, and the system calls under them.

mod dead_sectors;
mod file_system;
mod folder_modes;
mod helpers;
mod reading_order;
mod sorted_names;
mod stamp;
mod syncer;
pub mod system;
mod system_names;
mod tree;

pub(crate) use dead_sectors::{SECTOR, read_around_dead_sectors, read_what_is_left};
pub use file_system::{DiskType, FileSystem};
pub use folder_modes::{close_folder, open_folder};
pub(crate) use helpers::{NameSum, read_limited};
pub use helpers::{if_found, is_zero, nanoseconds};
pub(crate) use reading_order::reading_order;
pub use sorted_names::SortedNames;
pub use stamp::FileStamp;
pub use system::{Access, Dir, DirEntry, FileType, Metadata, real_path};
pub use system_names::is_system_name;
pub use tree::{
    Cursor, Tree, create_new, future_path, open_or_create, open_regular, open_writable,
    reopen_regular,
};
