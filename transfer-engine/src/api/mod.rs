//! The plain data of every job: its options, events, errors and report.

mod error;
mod event;
mod failure;
mod fault;
mod filter;
mod options;
mod proof;
mod report;
mod shipment;
mod spare;
mod stop;
mod warning;

pub use error::{DriveName, ErrorCode, JobError};
pub use event::{BlobOutcome, BlobReport, Event, Phase};
pub use failure::{Failure, FailureKind, Remedy};
pub(crate) use fault::Fault;
pub use filter::{Filter, FilterTally};
pub use options::{Interrupt, JobOptions};
pub use proof::{Proof, ProofKind};
pub use report::{
    CopyReport, DriveReport, Findings, Incomplete, NotCarried, Report, SealReport, Signer,
};
pub use shipment::{ShipmentDrive, ShipmentReport};
pub use spare::{SpareDrive, SpareReport};
pub use stop::{Stop, StopReason};
pub use warning::{Notice, SetAsideCause, Warning, WarningCode};
