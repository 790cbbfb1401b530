//! The plain data of every job: its options, events, errors and report.

mod error;
mod event;
mod filter;
mod options;
mod parity;
mod report;

pub(crate) use error::Fault;
pub use error::{Failure, FailureKind, JobError, Stop, StopReason};
pub use event::{BlobOutcome, BlobReport, Event, Phase};
pub use filter::{Filter, FilterTally};
pub use options::{Interrupt, JobOptions};
pub use parity::{InvalidParity, Parity};
pub use report::{DriveReport, Findings, Incomplete, Report, SealReport, Signer};
