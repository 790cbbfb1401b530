//! `DriveReport.html`, which tells whoever holds a drive what is on it and how to check it.

use askama::Template;
use manifest_core::{DriveId, Md5};
use manifest_io::companions::Parity;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::folders::{FolderTotals, Total};
use super::text::{count, number, shortened, size, time};

#[derive(Template)]
#[template(path = "report.html")]
pub(crate) struct DriveReportPage<'a> {
    pub sender: Option<&'a str>,
    pub note: Option<&'a str>,
    /// The way from the page to the top of the drive.
    pub top: &'a str,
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

/// A longer address would make the page long, and no system opens it.
const MAX_LINK_LENGTH: usize = 1024;

/// What is left means nothing to HTML or in an address.
const ENCODED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

impl DriveReportPage<'_> {
    fn title(&self) -> String {
        match self.sender {
            Some(sender) => format!("Files from {}", shortened(sender)),
            None => "Files on this drive".to_owned(),
        }
    }

    /// The address of a folder of the drive, or of the nearest one above it that has a short one.
    fn link(&self, folder: &str) -> String {
        let mut link = self.top.to_owned();
        for name in folder.split('/').filter(|name| !name.is_empty()) {
            let name = utf8_percent_encode(name, ENCODED).to_string();
            if link.len() + name.len() > MAX_LINK_LENGTH {
                break;
            }
            link.extend([&name, "/"]);
        }
        link
    }

    /// Each row, with the length of its bar as a percentage of the longest.
    fn bars(&self) -> Vec<(Option<String>, Total, String)> {
        let rows = self.folders.rows();
        let most = rows.iter().map(|(_, total)| total.bytes).max().unwrap_or(0).max(1);
        let width =
            |total: Total| format!("{:.1}", (total.bytes as f64 * 100.0 / most as f64).max(0.5));
        rows.into_iter().map(|(name, total)| (name, total, width(total))).collect()
    }
}
