//! The way back from a store, and the mending of drives and imports.

pub mod export;
mod repair;
