//! Amazon S3 and compatible stores.

mod address;
mod attributes;
mod auth;
mod builder;
mod chain;
mod client;
mod conditions;
mod config_file;
mod containers;
mod folder_markers;
mod listing;
mod profile;
mod provider;
mod store;
mod token_client;
mod upload;
mod versions;
mod write;

pub use builder::S3Builder;
pub use client::Encryption;
pub use store::S3Store;
