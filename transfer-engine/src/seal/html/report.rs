//! `DriveReport.html`, which tells whoever holds a drive what is on it and how to check it.

use askama::Template;
use manifest_core::{DriveId, Md5};
use manifest_io::companions::Parity;

use super::folders::FolderTotals;
use super::text::{amount, number, shortened, size, time};

#[derive(Template)]
#[template(path = "report.html")]
pub(crate) struct DriveReportPage<'a> {
    pub drive_id: &'a DriveId,
    pub manifest_md5: Md5,
    pub folders: &'a FolderTotals,
    pub sealed_at: jiff::Timestamp,
    pub parity: Parity,
    /// The longest run of damage that is sure to heal.
    pub reach: u64,
    /// The fingerprint of the signing key.
    pub key: Option<&'a str>,
    /// The path of `SHA256SUMS`.
    pub sums: &'a str,
}
