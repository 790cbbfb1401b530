//! Jobs that rewrite only what is damaged.

mod blob;
mod drive;
mod import;
mod logged;
mod originals;
mod read_back;
mod rebuild;
mod seal;

pub use drive::RepairDrive;
pub use import::RepairImport;
