//! Any store of the `object_store` crate as a backend.

mod attributes;
mod errors;
mod objects;
mod store;
mod upload;

pub use store::ObjectStoreAdapter;
