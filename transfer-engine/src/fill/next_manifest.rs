//! What a drive's next manifest starts from, beside the entries of its ledger.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;

use manifest_core::{Credential, DriveId, Header, Md5};
use manifest_io::companions::SourceId;

use crate::api::{DriveReport, JobError};
use crate::drive::read::Drive;
use crate::drive::write::CurrentManifest;

pub(super) struct NextManifest {
    pub header: Header,
    /// The one that it follows.
    pub current: RefCell<Option<CurrentManifest>>,
    /// The volumes that this run or an earlier one found mounted in its sources.
    pub mounts: RefCell<BTreeSet<SourceId>>,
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
        credential: Option<Credential>,
        id: impl FnOnce(Option<&DriveId>) -> Result<DriveId, JobError>,
    ) -> Result<Self, JobError> {
        let old = match &current {
            Some(current) => current.drive.header()?,
            None => None,
        };
        let mut header = Header::new(id(old.as_ref().map(|old| &old.drive_id))?);
        header.credential = credential;
        header.creator = Some("drivelift".to_owned());
        let old_credential = old.as_ref().and_then(|old| old.credential.as_ref());
        Ok(Self {
            mounts: RefCell::new(
                current.iter().flat_map(|it| &it.sources.mounts).copied().collect(),
            ),
            drops_credential: old_credential.is_some()
                && old_credential != header.credential.as_ref(),
            is_due: current
                .as_ref()
                .is_some_and(|it| !it.is_complete || old.as_ref() != Some(&header)),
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

    /// What it takes to write the current manifest and its copy once more.
    pub fn room_needed(&self) -> u64 {
        let Some(current) = &*self.current.borrow() else { return 0 };
        current.drive.manifest_path().metadata().map_or(0, |found| 2 * found.len())
    }
}
