//! What all jobs share: their options, their events and report, and the thread that they run on.

mod error;
mod event;
mod filter;
mod journal;
mod options;
mod report;
mod runner;

pub(crate) use error::Fault;
pub use error::{Failure, FailureKind, JobError, Stop, StopReason};
pub use event::{BlobOutcome, BlobReport, Event};
pub use filter::Filter;
pub(crate) use journal::Journal;
pub use options::{Interrupt, JobOptions};
pub use report::{DriveReport, Incomplete, Report};
pub(crate) use runner::{Job, Progress, Traffic};
