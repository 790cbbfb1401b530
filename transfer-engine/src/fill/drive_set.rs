//! The drives that a job fills, as its caller names them.

use std::path::PathBuf;

use manifest_core::{Credential, DriveId};
use manifest_io::companions::Handover;

use crate::api::CopyReport;
use crate::drive::read::Drive;
use crate::seal::write::SealOptions;

/// The drives that a job fills. Each blob goes whole onto the first that has room for it, and each
/// drive gets a manifest of its own. At the end, what the job wrote is read back, and each drive is
/// sealed.
#[derive(Debug, Clone)]
#[must_use]
pub struct DriveSet {
    pub(crate) folders: Vec<PathBuf>,
    /// Further disks that are to hold the one drive.
    pub(super) copies: Vec<PathBuf>,
    /// The disks that an earlier try of this job has given up.
    pub(super) failed_copies: Vec<CopyReport>,
    pub(super) spare: Option<PathBuf>,
    pub(super) size: Option<u64>,
    pub(super) ids: Vec<DriveId>,
    pub(super) credential: Option<Credential>,
    pub(super) sender: Option<String>,
    pub(super) note: Option<String>,
    /// Earlier drives of the shipment, or just their manifests.
    pub(crate) earlier: Vec<Drive>,
    pub(crate) shipment_file: Option<PathBuf>,
    pub(crate) lost: Vec<u32>,
    pub(crate) large_blocks: bool,
    bagit: bool,
    pub(super) seal: Option<SealOptions>,
}

impl DriveSet {
    /// The folders where the drives are mounted. One that is missing is created.
    pub fn new(folders: impl IntoIterator<Item = impl Into<PathBuf>>) -> Self {
        let folders = folders.into_iter().map(Into::into).collect();
        Self {
            folders,
            copies: Vec::new(),
            failed_copies: Vec::new(),
            spare: None,
            size: None,
            ids: Vec::new(),
            credential: None,
            sender: None,
            note: None,
            earlier: Vec::new(),
            shipment_file: None,
            lost: Vec::new(),
            large_blocks: false,
            bagit: false,
            seal: Some(SealOptions::default()),
        }
    }

    /// Gives this folder the same contents as the set's one drive, from the same read. Each copy is a
    /// whole drive, and is read back and sealed by itself. If one fails the others are finished, and
    /// [`Report::copies`](crate::Report::copies) says which are good.
    pub fn copy(mut self, folder: impl Into<PathBuf>) -> Self {
        self.copies.push(folder.into());
        self
    }

    /// Folds each drive into the [`Spare`](crate::Spare) in this folder, as it is read back.
    pub fn spare(mut self, folder: impl Into<PathBuf>) -> Self {
        self.spare = Some(folder.into());
        self
    }

    /// Puts at most this many bytes on each drive, even if it has room for more.
    /// A dry run then adds as many drives as are needed.
    pub fn size(mut self, bytes: u64) -> Self {
        self.size = Some(bytes);
        self
    }

    /// The drives' ids, in order. A drive without one keeps that of its manifest, or gets its
    /// disk's serial number, or else its folder's name. The system disk's number is never used.
    pub fn ids(mut self, ids: impl IntoIterator<Item = DriveId>) -> Self {
        self.ids = ids.into_iter().collect();
        self
    }

    /// Makes the drives the next ones of the shipment that this file records, and leaves out what
    /// its other drives have. A drive that the file knows is carried on with, and one of another
    /// shipment is refused. A file that is missing is made, of what the job's drives know.
    pub fn shipment(mut self, file: impl Into<PathBuf>) -> Self {
        self.shipment_file = Some(file.into());
        self
    }

    /// Gives up the shipment's drive with this number, and ships its files again. One that the
    /// sources no longer have fails.
    pub fn lost(mut self, number: u32) -> Self {
        self.lost.push(number);
        self
    }

    /// Writes a credential into each manifest. Whoever finds a drive can then use it. A job that is
    /// given none takes an earlier one out.
    pub fn credential(mut self, credential: Credential) -> Self {
        self.credential = Some(credential);
        self
    }

    /// Says on each drive's page who sends it. A later job keeps that, unless it is given another
    /// name or an empty one. It may have up to 4,000 characters, and so may the note.
    pub fn sender(mut self, name: impl Into<String>) -> Self {
        self.sender = Some(name.into());
        self
    }

    /// Puts a note for the recipient on each drive's page. It is kept like the sender's name.
    pub fn note(mut self, text: impl Into<String>) -> Self {
        self.note = Some(text.into());
        self
    }

    /// Allows blocks of up to 100 MiB, for blobs over 195 GiB. That is beyond the 2014 format.
    pub fn large_blocks(mut self, allowed: bool) -> Self {
        self.large_blocks = allowed;
        self
    }

    /// Makes each drive a BagIt bag, with its files under `data/`. Later jobs keep it one.
    pub fn bagit(mut self) -> Self {
        self.bagit = true;
        self
    }

    /// Sets the parity of each drive's seal, or has it signed.
    pub fn seal(mut self, options: SealOptions) -> Self {
        self.seal = Some(options);
        self
    }

    /// Only copies. Nothing is read back, and the new files get no parity.
    pub fn no_seal(mut self) -> Self {
        self.seal = None;
        self
    }

    /// Every folder that the job writes to.
    pub(crate) fn all_folders(&self) -> impl Iterator<Item = &PathBuf> {
        let failed = self.failed_copies.iter().filter_map(|copy| copy.drive.path.as_ref());
        self.folders.iter().chain(&self.copies).chain(failed).chain(&self.spare)
    }

    /// The formats that the job asks for.
    pub(crate) fn handover(&self) -> Handover {
        let of_seal = self.seal.as_ref().map(SealOptions::handover).unwrap_or_default();
        Handover { bagit: self.bagit, ..of_seal }
    }

    pub(crate) fn has_spare(&self) -> bool {
        self.spare.is_some()
    }

    /// Whether the job is to leave its one drive on several disks.
    pub(super) fn has_copies(&self) -> bool {
        self.copies.len() + self.failed_copies.len() > 0
    }

    /// Whether what is on drives that are not mounted is left out.
    pub(crate) fn builds_on_others(&self) -> bool {
        self.shipment_file.is_some() || !self.earlier.is_empty()
    }
}

/// Whether the blobs' files have to be brought onto the drive.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Mode {
    Copy,
    InPlace,
    /// Nothing is added.
    Remove,
}
