//! What a drive's next manifest starts from, beside the entries of its ledger.

use std::cell::{Cell, RefCell};
use std::path::Path;

use manifest_core::{DriveId, Header, Md5};
use manifest_io::companions::{CATALOGUE, CatalogueHeader, DriveKey, Handover, Revision};

use super::drive_set::DriveSet;
use crate::api::{DriveReport, JobError};
use crate::drive::read::{Drive, FoundCatalogue};
use crate::drive::write::CurrentManifest;
use crate::shipment::Account;

pub(super) struct NextManifest {
    /// Its creator is still that of the current one.
    pub header: Header,
    pub key: DriveKey,
    /// What the drive said of its shipment when it was opened.
    pub account: Option<Account>,
    /// How recent the news of the shipment in the current one's catalogue is.
    pub shipment_revision: Cell<Option<Revision>>,
    /// The one that it follows.
    pub current: RefCell<Option<CurrentManifest>>,
    /// That of its catalogue.
    pub catalogue: RefCell<CatalogueHeader>,
    /// Set if the manifest had a credential that the next one lacks.
    pub drops_credential: bool,
    /// Set if the current one has another header, or lacks its copy or its checksum.
    pub is_due: bool,
    /// Whether it is due even if it lists nothing.
    pub may_be_empty: Cell<bool>,
    /// What the manifest that this run last wrote holds.
    pub totals: RefCell<Option<DriveReport>>,
}

impl NextManifest {
    /// `id` gives the drive's id, from the one that it has so far.
    pub fn after(
        current: Option<CurrentManifest>,
        account: Option<Account>,
        catalogue: &FoundCatalogue,
        (set, handover): (&DriveSet, Handover),
        id: impl FnOnce(Option<&DriveId>) -> Result<DriveId, JobError>,
    ) -> Result<Self, JobError> {
        let old = match &current {
            Some(current) => current.drive.header()?,
            None => None,
        };
        let mut header = Header::new(id(old.as_ref().map(|old| &old.drive_id))?);
        header.credential = set.credential.clone();
        header.creator = old.as_ref().and_then(|old| old.creator.clone());

        let old_catalogue = catalogue.get().map(|old| &old.header);
        let mut next_catalogue = old_catalogue.cloned().unwrap_or_default();
        next_catalogue.handover = handover;
        next_catalogue.mounts.extend(current.iter().flat_map(|it| &it.sources.mounts));
        for (given, kept) in
            [(&set.sender, &mut next_catalogue.sender), (&set.note, &mut next_catalogue.note)]
        {
            if let Some(text) = given {
                *kept = Some(text.clone()).filter(|text| !text.trim().is_empty());
            }
        }
        let is_catalogue_due = match catalogue {
            FoundCatalogue::Absent => set.sender.is_some() || set.note.is_some(),
            FoundCatalogue::Whole(old) => old.header != next_catalogue,
            FoundCatalogue::Healed(..) | FoundCatalogue::Lost(_) => true,
        };

        let old_credential = old.as_ref().and_then(|old| old.credential.as_ref());
        let key = account.as_ref().and_then(Account::key);
        Ok(Self {
            key: key.unwrap_or_else(|| DriveKey(fastrand::u64(..))),
            shipment_revision: Cell::new(next_catalogue.shipment.as_ref().map(|it| it.revision)),
            account,
            catalogue: RefCell::new(next_catalogue),
            drops_credential: old_credential.is_some()
                && old_credential != header.credential.as_ref(),
            is_due: current.as_ref().is_some_and(|it| {
                !it.is_complete || is_catalogue_due || old.as_ref() != Some(&header)
            }),
            header,
            current: RefCell::new(current),
            may_be_empty: Cell::new(false),
            totals: RefCell::default(),
        })
    }

    /// The drive as its current manifest describes it, and the hash of that.
    pub fn current_drive(&self) -> Option<(Drive, Md5)> {
        self.current.borrow().as_ref().map(|it| (it.drive.clone(), it.md5))
    }

    /// What it takes to write the current manifest, its copy and its catalogue once more.
    pub fn room_needed(&self) -> u64 {
        let Some(current) = &*self.current.borrow() else { return 0 };
        let length = |path: &Path| path.metadata().map_or(0, |found| found.len());
        // No handover's files are longer than the manifest, and they get as much parity.
        let copies = if self.catalogue.borrow().handover.is_none() { 2 } else { 4 };
        copies * length(current.drive.manifest_path()) + length(&current.drive.path_of(CATALOGUE))
    }
}
