//! The drive manifest.

mod blob;
mod findings;
mod overlong;
mod reader;
mod writer;

pub use blob::read_blob_element;
pub use overlong::UntilOverlong;
pub use reader::{ManifestItem, ManifestReader};
pub use writer::ManifestWriter;
