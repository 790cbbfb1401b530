//! The pages that people read: a drive's report, a spare's page, and the receipt of a job.
//!
//! A page is one HTML file with no script, and no link that leaves the drive. Its length does not
//! grow with the drive: folders are summed up, only the first failures are named, and the map has a
//! fixed number of cells.

mod folders;
mod map;
mod receipt;
mod report;
mod spare;
mod text;

pub(crate) use folders::FolderTotals;
pub(crate) use receipt::Receipt;
pub(crate) use report::DriveReportPage;
pub(crate) use spare::SparePage;
