//! The files that drivelift keeps beside a manifest: its checksums, its seal and a spare.
//!
//! `docs/formats.md`, `docs/seal-format.md` and `docs/spare-format.md` specify them.
#![allow(missing_docs)]

mod catalogue;
mod checksums;
mod creator;
mod handover;
mod history;
mod ids;
mod parity;
pub mod parity_index;
mod seal_record;
mod sha256;
mod shipment;
pub mod spare;
mod sums;

pub use catalogue::{
    CatalogueHeader, CatalogueLine, CatalogueReader, CatalogueWriter, FileFacts, FileLine,
    NodeLine, Shipped, ShippedLine, StoredVersion,
};
pub use checksums::{
    CATALOGUE, CHECKSUMS, Checksums, MANIFEST, MANIFEST_COPY, SIDE_FOLDER, SourceId, Sources,
};
pub use creator::Creator;
pub use handover::Handover;
pub use history::{Ancestor, Contents, History, MAX_FOLLOWED, Revision};
pub use ids::{DriveKey, ShipmentId, Token, VersionId};
pub use parity::{InvalidParity, Parity};
pub use seal_record::{
    Document, DocumentKind, DriveTag, HandoverKind, Place, RecordError, SealRecord, SealedManifest,
};
pub use sha256::Sha256;
pub use shipment::{DriveRecord, DriveState, Left, LeftWork, MAX_DRIVES, ShipmentHeader};
pub use sums::{SumLine, read_sums};
