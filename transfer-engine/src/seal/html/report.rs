//! `DriveReport.html`, which tells whoever holds a drive what is on it and how to check it.

use manifest_core::{DriveId, Md5};
use manifest_io::companions::{DocumentKind, Parity, Place};

use super::folders::FolderTotals;
use super::html::{Html, amount, shortened, size, time};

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

impl DriveReportPage<'_> {
    pub fn to_html(&self) -> String {
        let id = shortened(self.drive_id.as_str());
        let mut html = Html::new("report", &format!("Drive {id}"));
        html.element(
            "p",
            "Before this drive was sealed, every block on it was read back and checked against \
             its manifest.",
        );
        let total = self.folders.total();
        let parity = match self.parity {
            Parity::NONE => "None".to_owned(),
            parity => format!(
                "{parity}, which heals scattered bad sectors, or one run of up to {}",
                size(self.reach)
            ),
        };
        html.facts(&[
            ("Drive id", id),
            ("Contents", amount(total.blobs, total.bytes)),
            ("Manifest MD5", self.manifest_md5.to_string()),
            ("Sealed", time(self.sealed_at)),
            ("Parity", parity),
            ("Signed with", self.key.map_or("No key".to_owned(), |key| format!("The key {key}"))),
        ]);
        self.write_instructions(&mut html);
        html.element("h2", "What is on it");
        self.folders.write(&mut html);
        html.finish()
    }

    fn write_instructions(&self, html: &mut Html) {
        let sums = DocumentKind::Sums.path(self.place);
        html.element("h2", "How to check it");
        html.element("p", "In the drive's top folder, this checks every file:");
        html.element("pre", &format!("sha256sum --quiet -c {sums}"));
        let mut trust = "";
        if self.key.is_some() {
            trust = " --trust ALLOWED_SIGNERS";
            html.element(
                "p",
                "Whoever can change the drive can change this page too. To know who sent it, get \
                 the sender's public key by another way, save it after their name as one line of a \
                 file ALLOWED_SIGNERS, and run:",
            );
            html.element(
                "pre",
                &format!(
                    "ssh-keygen -Y verify -f ALLOWED_SIGNERS -I NAME -n drivelift \\\n    \
                     -s {sums}.sig < {sums}"
                ),
            );
        }
        html.element(
            "p",
            "With drivelift, the first of these checks the drive, and the second copies it to a \
             store. Both say what is damaged, and the second heals what it can on the way.",
        );
        html.element(
            "pre",
            &format!("drivelift verify DRIVE{trust}\ndrivelift import DRIVE STORE{trust}"),
        );
    }
}
