//! The exit status.

use std::process::ExitCode;

use transfer_engine::{Report, StopReason};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Exit {
    Done = 0,
    Failed = 1,
    CouldNotStart = 2,
    Interrupted = 130,
    /// No status: the user has mounted the next disk, and the command is to run once more.
    Again = -1,
}

impl Exit {
    pub fn of(report: &Report) -> Self {
        let has_done_nothing = report.blobs + report.unchanged + report.bytes_transferred == 0;
        match report.stopped.as_ref().map(|stop| stop.reason) {
            Some(StopReason::Interrupted) => Self::Interrupted,
            Some(StopReason::Denied) if has_done_nothing => Self::CouldNotStart,
            Some(StopReason::Unavailable) if has_done_nothing && report.failed == 0 => {
                Self::CouldNotStart
            }
            _ if report.is_success() => Self::Done,
            _ => Self::Failed,
        }
    }
}

impl From<Exit> for ExitCode {
    fn from(exit: Exit) -> Self {
        Self::from(exit as u8)
    }
}
