//! What any program might need: files, hashes, SQLite, ranges and threads.

pub(crate) mod cause;
pub mod disk;
pub(crate) mod file_count;
pub(crate) mod file_hasher;
pub(crate) mod hash;

pub(crate) mod allowance;
pub(crate) mod name_locks;
pub mod ranges;
pub(crate) mod records;
pub mod sqlite;
pub mod threads;
