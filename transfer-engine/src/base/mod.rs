//! What any program might need: files, hashes, SQLite, ranges, times and threads.

pub(crate) mod cause;
pub mod disk;
pub(crate) mod hash;
pub mod mtime;
pub mod ranges;
pub(crate) mod sha256;

pub mod sqlite;
pub mod threads;
