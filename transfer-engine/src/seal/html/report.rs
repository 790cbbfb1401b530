//! `DriveReport.html`, which tells whoever holds a drive what is on it and how to check it.

use askama::Template;
use manifest_core::{DriveId, Md5};
use manifest_io::companions::{DocumentKind, Parity, Place};

use super::folders::FolderTotals;
use super::text::{amount, number, shortened, size, time};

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
    pub place: Place,
}

#[derive(Template)]
#[template(path = "report.html")]
struct ReportTemplate<'a> {
    title: String,
    facts: [(&'a str, String); 6],
    sums: &'a str,
    is_signed: bool,
    folders: &'a FolderTotals,
}

impl DriveReportPage<'_> {
    pub fn to_html(&self) -> String {
        let (id, total) = (shortened(self.drive_id.as_str()), self.folders.total());
        let parity = match self.parity {
            Parity::NONE => "None".to_owned(),
            parity => format!(
                "{parity}, which heals scattered bad sectors, or one run of up to {}",
                size(self.reach)
            ),
        };
        let template = ReportTemplate {
            title: format!("Drive {id}"),
            facts: [
                ("Drive id", id),
                ("Contents", amount(total.blobs, total.bytes)),
                ("Manifest MD5", self.manifest_md5.to_string()),
                ("Sealed", time(self.sealed_at)),
                ("Parity", parity),
                (
                    "Signed with",
                    self.key.map_or("No key".to_owned(), |key| format!("The key {key}")),
                ),
            ],
            sums: DocumentKind::Sums.path(self.place),
            is_signed: self.key.is_some(),
            folders: self.folders,
        };
        template.to_string()
    }
}
