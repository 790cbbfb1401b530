//! The public jobs, each with its builder. No job uses another.

mod export;
pub(crate) mod import;
mod list;
pub(crate) mod prepare;
mod remove;
pub(crate) mod repair;
mod seal;
mod status;
pub(crate) mod verify;

pub use export::Export;
pub use list::List;
pub use remove::Remove;
pub use seal::Seal;
pub use status::Status;
