//! Importing into each kind of store.

mod adapter;
mod azure;
mod defaults;
mod delta;
mod distant;
pub mod import;
pub mod network;
mod s3;
mod services;
