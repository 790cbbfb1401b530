//! Jobs that rewrite only what is damaged.

mod blob;
mod copies;
mod drive;
mod folders;
mod import;
mod logged;
mod originals;
mod read_back;
mod rebuild;
mod seal;
mod shipment;

pub use drive::RepairDrive;
pub use import::RepairImport;
pub use shipment::RepairShipment;
