//! The jobs of drivelift, against any blob store.
//!
//! | Job | Does |
//! |---|---|
//! | [`Prepare`] | Files onto drives, with a manifest for each |
//! | [`Remove`] | Takes blobs off a drive |
//! | [`Seal`] | Adds parity, SHA-256 sums, a signature and a report to drives |
//! | [`Verify`] | Hashes a drive, or a store's copy of it |
//! | [`Import`] | Drives into a store |
//! | [`Export`] | A store onto drives |
//! | [`Status`] | Says where a shipment stands, and whether its source may be erased |
//! | [`List`] | Says what a store holds |
//! | [`RepairDrive`], [`RepairImport`] | Rewrite only what is damaged |
//! | [`RepairShipment`] | Rebuilds a lost drive from a [`Spare`] and the others |
//!
//! A store is anything that implements [`backend::BlobBackend`], and [`NamedBlocks`] adds Put Block
//! List to one that lacks it. A job returns `Err` only if it could not start. Otherwise its
//! [`Report`] says how it went, and [`JobOptions::on_event`] hears of each blob. Jobs need a Tokio
//! runtime with its timer enabled.
//!
//! ```
//! use transfer_engine::{Drive, DriveSet, JobOptions, Prepare, Source, Verify};
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let scratch = tempfile::tempdir()?;
//! # let (photos, drive) = (scratch.path().join("photos"), scratch.path().join("drive"));
//! # std::fs::create_dir(&photos)?;
//! # std::fs::write(photos.join("cat.jpg"), "meow")?;
//! let source = Source::new(photos, "photos/2024".parse()?);
//! Prepare::new([source], DriveSet::new([&drive])).run(JobOptions::default()).await?;
//!
//! let report = Verify::new(Drive::open(drive)?).run(JobOptions::default()).await?;
//! assert!(report.is_success() && report.blobs == 1);
//! # Ok(()) }
//! ```

mod api;
/// What drivelift's own crates share. It is no public API.
#[doc(hidden)]
pub mod base;
mod drive;
mod fill;
mod jobs;
mod run;
mod seal;
mod shipment;
mod spare;
mod store;
mod upload;

pub use api::{
    BlobOutcome, BlobReport, CopyReport, DriveName, DriveReport, ErrorCode, Event, Failure,
    FailureKind, Filter, FilterTally, Findings, Incomplete, Interrupt, JobError, JobOptions,
    NotCarried, Notice, Phase, Proof, ProofKind, Remedy, Report, SealReport, SetAsideCause,
    ShipmentDrive, ShipmentReport, Signer, SpareDrive, SpareReport, Stop, StopReason, Warning,
    WarningCode,
};
pub use base::disk::DiskType;
pub use base::hash::md5_each;
pub use drive::read::Drive;
pub use fill::{Disposal, DriveSet};
pub use jobs::import::{Import, LogDetail};
pub use jobs::prepare::{Destination, Prepare, Source};
pub use jobs::repair::{RepairDrive, RepairImport, RepairShipment};
pub use jobs::verify::Verify;
pub use jobs::{Export, List, Remove, Seal, Status};
pub use manifest_io::companions::{InvalidParity, LeftWork, Parity};
pub use manifest_io::{Selector, Snapshots};
pub use seal::write::SealOptions;
pub use spare::Spare;
pub use store::backend;
#[cfg(feature = "conformance")]
pub use store::conformance;
pub use store::named_blocks::NamedBlocks;
