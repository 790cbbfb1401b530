//! A drive that is to be sealed, and what is known of it before anything is written.

use manifest_core::Mode;
use manifest_io::companions::{DocumentKind, Handover, Parity, Place, SealRecord};

use super::files::Files;
use super::histories::Histories;
use super::options::Occasion;
use crate::api::Fault;
use crate::drive::read::{Catalogue, Drive, Survey, has_intact};
use crate::seal::html::DriveReportPage;
use crate::seal::read::SigningKey;

pub(super) struct Subject {
    pub drive: Drive,
    pub survey: Survey,
    pub catalogue: Option<Catalogue>,
    pub files: Files,
    pub parity: Parity,
    pub key: Option<SigningKey>,
    /// The record of the seal that is there, stale or not.
    pub old: Option<SealRecord>,
    pub occasion: Occasion,
    pub handover: Handover,
    /// It has none until a new seal is planned.
    pub histories: Histories,
}

impl Subject {
    /// Whether the manifest names a file at the root by this name.
    pub fn lists(&self, name: &str) -> Result<bool, Fault> {
        self.files.table.any("SELECT 1 FROM files WHERE path = ? COLLATE NOCASE", [name])
    }

    /// Whether the old seal has this document at the root, as it was written.
    pub fn has_own_at_root(&self, kind: DocumentKind) -> bool {
        self.old
            .as_ref()
            .is_some_and(|old| old.place == Place::Root && has_intact(old, &self.drive.files, kind))
    }

    /// Whether some file, or a folder on the way to one, is closed to other users.
    pub fn has_private_files(&self) -> Result<bool, Fault> {
        let nodes = self.catalogue.as_ref().map(Catalogue::nodes).transpose()?;
        for line in nodes.into_iter().flatten() {
            if line?
                .node
                .attributes
                .mode
                .is_some_and(|mode| Mode::USUAL_FOLDER.is_more_readable_than(mode))
            {
                return Ok(true);
            }
        }
        Ok(self.files.has_private_file)
    }

    pub fn report_page(
        &self,
        sealed_at: jiff::Timestamp,
        reach: u64,
        key: Option<&str>,
        place: Place,
    ) -> String {
        let header = self.catalogue.as_ref().map(|catalogue| &catalogue.header);
        let page = DriveReportPage {
            sender: header.and_then(|header| header.sender.as_deref()),
            note: header.and_then(|header| header.note.as_deref()),
            shipment: header.and_then(|header| {
                let shipment = header.shipment.as_ref()?;
                Some((shipment, shipment.drive_with(header.drive?)?))
            }),
            top: if place == Place::Root { "./" } else { "../" },
            drive_id: &self.survey.header.drive_id,
            manifest_md5: self.survey.md5,
            folders: &self.files.folders,
            sealed_at,
            parity: self.parity,
            reach,
            key,
            sums: DocumentKind::Sums.path(place),
        };
        page.to_string()
    }
}
