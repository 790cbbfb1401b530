//! Files onto drives.

mod attributes;
mod cards;
mod dataset;
mod erased;
mod expect;
mod files_from;
mod gone;
mod inventory;
mod item;
mod job;
mod last_look;
mod lists;
mod look_ahead;
mod nodes;
mod open_source;
mod source;
mod source_files;
mod survey;
mod trees;
mod walk;

pub use job::Prepare;
pub use source::{Destination, Source};
