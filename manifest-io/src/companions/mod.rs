//! The files that drivelift keeps beside a manifest: its checksums, and its seal.
//!
//! `docs/formats.md` and `docs/seal-format.md` specify them, field by field.
#![allow(missing_docs)]

mod catalogue;
mod checksums;
mod parity;
pub mod parity_index;
mod seal_record;
mod sha256;
mod sums;

pub use catalogue::{
    CATALOGUE, CatalogueHeader, CatalogueLine, CatalogueReader, CatalogueWriter, FileFacts,
    FileLine, NodeLine, StoredVersion, catalogue_named_by, creator_naming,
};
pub use checksums::{
    CHECKSUMS, Checksums, MANIFEST, MANIFEST_COPY, SIDE_FOLDER, SourceId, Sources,
};
pub use parity::{InvalidParity, Parity};
pub use seal_record::{
    Document, DocumentKind, DriveTag, Place, RecordError, SealRecord, SealedManifest,
};
pub use sha256::Sha256;
pub use sums::{SumLine, read_sums};
