//! Azure Blob Storage.

mod attributes;
mod auth;
mod block_ids;
mod block_upload;
mod blocks;
mod builder;
mod client;
mod endpoint;
mod facts;
mod listing;
mod pages;
mod request;
mod store;
mod tier;

pub use builder::AzureBuilder;
pub use store::AzureStore;
pub use tier::Tier;
