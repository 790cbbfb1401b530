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
//! | [`List`] | Says what a store holds |
//! | [`RepairDrive`], [`RepairImport`] | Rewrite only what is damaged |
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

// The hidden modules serve drivelift's own crates. They are not public API.
pub mod backend;
mod batcher;
mod cause;
#[cfg(feature = "conformance")]
pub mod conformance;
#[doc(hidden)]
pub mod database;
#[doc(hidden)]
pub mod disk;
mod drive;
mod erasure;
mod export;
mod hash;
mod import;
mod job;
mod journal;
mod list;
#[doc(hidden)]
pub mod mtime;
mod named_blocks;
mod pack;
mod page;
mod parity;
mod pipeline;
mod prepare;
#[doc(hidden)]
pub mod ranges;
mod remove;
mod repair;
mod run;
mod seal;
mod sealed;
mod sealer;
mod sha256;
#[doc(hidden)]
pub mod shell;
#[doc(hidden)]
pub mod threads;
mod upload;
mod verify;

pub use disk::DiskType;
pub use drive::Drive;
pub use export::Export;
pub use hash::md5_each;
pub use import::{Import, LogDetail};
pub use job::{
    BlobOutcome, BlobReport, DriveReport, Event, Failure, FailureKind, Filter, FilterTally,
    Findings, Incomplete, Interrupt, InvalidParity, JobError, JobOptions, Parity, Phase, Report,
    SealReport, Signer, Stop, StopReason,
};
pub use list::List;
pub use manifest_io::{Selector, Snapshots};
pub use named_blocks::NamedBlocks;
pub use pack::{Disposal, DriveSet};
pub use prepare::{Destination, Prepare, Source};
pub use remove::Remove;
pub use repair::{RepairDrive, RepairImport};
pub use seal::Seal;
pub use sealer::SealOptions;
pub use verify::Verify;
