//! The catalogue: what a drive's manifest cannot say, as JSON Lines in gzip form.
//!
//! A header comes first, then the drive's folders and links, then a line for each blob in the
//! manifest's order, and last what the shipment's other drives hold. The manifest names its
//! catalogue by SHA-256, so whatever vouches for the one vouches for the other, and a catalogue that
//! is missing is noticed. A shipment file is a catalogue without a drive of its own.

mod lines;
mod stream;
mod text;

pub use lines::{
    CatalogueHeader, CatalogueLine, FileFacts, FileLine, NodeLine, Shipped, ShippedLine,
    StoredVersion,
};
pub use stream::{CatalogueReader, CatalogueWriter};
