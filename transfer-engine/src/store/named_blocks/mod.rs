//! Gives named blocks to a store that has none.
//!
//! A committed blob is one plain object under its own name. All else is objects in the container's
//! bookkeeping folder (`names`), so no process holds any state that another would need.
//!
//! Each write puts a new stamp in the object's metadata (`stamp`). The stamp names the object's block
//! list (`record`) and the folder of its staged blocks (`staging`). So the one write that lands the
//! object also switches to its list and drops the staged blocks, and what the old stamp named is only
//! garbage (`write`, `collect`). An object is put together from the store's own copies of chunks
//! where that is possible (`assemble`, `upload`).

mod assemble;
mod calls;
mod collect;
mod containers;
mod listing;
mod names;
mod record;
mod rewrite;
mod segment;
mod shared;
mod staging;
mod stamp;
mod upload;
mod wrapper;
mod write;

pub use wrapper::NamedBlocks;
