//! The format's limits. Its "MB", "GB" and "TB" are binary units.

/// The longest block or page range of the 2014 format.
pub const MAX_EXTENT_LENGTH: u64 = 4 << 20;
/// The longest block that Put Block List takes, and that drivelift reads from a drive.
pub const MAX_LARGE_BLOCK_LENGTH: u64 = 100 << 20;
/// The most blocks in a blob.
pub const MAX_BLOCKS: usize = 50_000;
/// The most blocks that may be staged for one blob.
pub const MAX_STAGED_BLOCKS: usize = 100_000;
/// The longest block blob of the 2014 format.
pub const MAX_BLOCK_BLOB_LENGTH: u64 = 200 << 30;
/// The longest block blob made of large blocks.
pub const MAX_LARGE_BLOCK_BLOB_LENGTH: u64 = MAX_LARGE_BLOCK_LENGTH * MAX_BLOCKS as u64;
/// The longest block blob whose blocks may go without ids.
pub const MAX_UNNAMED_BLOB_LENGTH: u64 = 64 << 20;
/// The longest page blob.
pub const MAX_PAGE_BLOB_LENGTH: u64 = 1 << 40;
/// The unit of a page blob's length and ranges.
pub const PAGE_LENGTH: u64 = 512;
/// The most page ranges that drivelift reads for one blob.
pub const MAX_PAGE_RANGES: usize = 4_000_000;
/// The most bytes in a blob's metadata, names and values together.
pub const MAX_METADATA_LENGTH: usize = 8 << 10;
