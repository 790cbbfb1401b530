//! `DriveReport.html`, which tells whoever holds a drive what is on it and how to check it.

use askama::Template;
use manifest_core::{DriveId, Md5};
use manifest_io::companions::{DriveRecord, LeftWork, Parity, ShipmentHeader};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::folders::{FolderTotals, Total};
use super::text::{count, left, number, shortened, size, time};

#[derive(Template)]
#[template(path = "report.html")]
pub(crate) struct DriveReportPage<'a> {
    pub sender: Option<&'a str>,
    pub note: Option<&'a str>,
    /// The drive's shipment, and its own record there.
    pub shipment: Option<(&'a ShipmentHeader, &'a DriveRecord)>,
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

    /// "drive 2 of 3", unless the drive is all of its shipment.
    fn place_in_shipment(&self) -> Option<String> {
        let (shipment, drive) = self.shipment?;
        let mut place = match shipment.left_work() {
            Some(_) => format!("drive {} of a shipment", drive.number),
            None if shipment.drives.len() == 1 => return None,
            None => format!("drive {} of {}", drive.number, shipment.last_number()),
        };
        place.extend(
            drive.stands_in_for.iter().map(|lost| format!(", in place of the lost drive {lost}")),
        );
        Some(place)
    }

    fn left_work(&self) -> Option<LeftWork> {
        self.shipment?.0.left_work()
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
