//! The warnings that the command gives itself, beside those of a job.

use serde::Serialize;
use strum::{EnumIter, EnumMessage};

#[derive(Clone, Copy, Serialize, EnumIter, EnumMessage)]
#[serde(rename_all = "kebab-case")]
pub enum Remark {
    /// The SAS has expired, or soon will.
    SasExpiry,
    /// `serve` can be reached from other machines without TLS.
    NoTls,
    /// `serve` cannot list its store, or tidy it.
    StoreTrouble,
    /// A secret is on the command line, or goes into the manifest.
    ExposedSecret,
    /// One of WAImportExport's flags has no effect.
    UnusedFlag,
    /// The journal of `/j:` is new, cannot be saved, or has an unfinished session.
    Journal,
    /// No order that `inspect` prints has been sent to Microsoft.
    UntestedOrder,
}
