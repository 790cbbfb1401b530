//! The drive manifest.

mod blob;
mod findings;
mod reader;
mod writer;

pub use reader::{ManifestItem, ManifestReader};
pub use writer::ManifestWriter;
