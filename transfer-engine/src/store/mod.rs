//! What a blob store is: the contract, its conformance suite, and a wrapper that adds named blocks.

pub mod backend;
#[cfg(feature = "conformance")]
pub mod conformance;
pub(crate) mod named_blocks;
