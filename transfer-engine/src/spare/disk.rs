//! Finds a spare on its disk, and reads its record and its bundles.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Seek, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use flate2::read::GzDecoder;
use manifest_io::companions::spare::{Bundle, FoldedDrive, SpareRecord};
use manifest_io::companions::{RecordError, Sha256};

use super::guarded::{self, Identity, PARITY_ROWS};
use super::pieces::PieceFolder;
use crate::api::{Failure, FailureKind, Fault, JobError, SpareDrive, SpareReport};
use crate::base::disk::{Tree, if_found};
use crate::drive::read::Drive;

pub(super) const FOLDER: &str = "DriveSpare.files";
pub(super) const PAGE: &str = "DriveSpare.html";
pub(super) const RECORDS: [&str; 2] = ["DriveSpare.files/record.a", "DriveSpare.files/record.b"];
pub(super) const BUNDLES: &str = "DriveSpare.files/bundles";
pub(super) const PIECES: &str = "DriveSpare.files/pieces";
const MAX_RECORD_LENGTH: u64 = 16 << 20;

/// A disk from which any one of the drives that are folded into it can be rebuilt.
///
/// [`Seal::spare`](crate::Seal::spare) and [`DriveSet::spare`](crate::DriveSet::spare) make one.
#[derive(Debug, Clone)]
pub struct Spare {
    pub(crate) tree: Arc<Tree>,
    pub(crate) record: SpareRecord,
    /// The copies of the record that are not as they were written.
    pub(super) damage: Vec<Failure>,
}

/// The bytes of a bundle.
pub(super) struct OpenBundle {
    file: File,
    /// Its files that had to be healed.
    pub healed: Vec<PathBuf>,
}

impl Spare {
    /// Whether a folder holds a spare, in any state.
    pub fn is_at(folder: impl AsRef<Path>) -> bool {
        folder.as_ref().join(FOLDER).is_dir()
    }

    /// Opens the folder where a spare is mounted.
    pub fn open(folder: impl AsRef<Path>) -> Result<Self, JobError> {
        let folder = folder.as_ref();
        let tree = Arc::new(Tree::open(folder).map_err(JobError::io("open the spare", folder))?);
        Self::find_in(&tree)?.ok_or_else(|| JobError::NoSpare { folder: folder.to_owned() })
    }

    /// The spare's folder.
    pub fn path(&self) -> &Path {
        self.tree.path()
    }

    /// What it says that it holds.
    pub fn report(&self) -> SpareReport {
        let mut drives = Vec::from_iter(self.record.drives.iter().map(describe));
        drives.sort_by_key(|drive| drive.number);
        SpareReport { path: self.path().display().to_string(), bytes: self.record.length(), drives }
    }

    /// What messages call one of its drives.
    pub(crate) fn name_of(drive: &FoldedDrive) -> String {
        describe(drive).name()
    }

    /// The error that names the drives which it does not hold whole, if there are any.
    pub(crate) fn require_whole(&self) -> Result<(), JobError> {
        let drives = self.report().drives.into_iter().filter(|drive| !drive.whole);
        let drives = Vec::from_iter(drives.map(|drive| drive.name()));
        if drives.is_empty() {
            return Ok(());
        }
        Err(JobError::FoldAgain { spare: self.path().to_owned(), drives })
    }

    pub(super) fn shares_a_disk_with(&self, drive: &Drive) -> bool {
        self.tree.file_system().shares_a_disk_with(drive.files.tree.file_system())
    }

    pub(super) fn find_in(tree: &Arc<Tree>) -> Result<Option<Self>, JobError> {
        let invalid = |cause| JobError::InvalidSpare { spare: tree.path().to_owned(), cause };
        let (mut records, mut damage, mut missing) = (Vec::new(), Vec::new(), 0);
        for path in RECORDS {
            let identity = Identity { spare: None, number: 0 };
            let found = match guarded::read(tree, path.as_ref(), identity, MAX_RECORD_LENGTH) {
                Ok(found) => found,
                Err(error) => {
                    missing += usize::from(error.kind() == io::ErrorKind::NotFound);
                    damage.push(Failure::io(&tree.path_of(path), &error));
                    continue;
                }
            };
            let record = match SpareRecord::parse(&found.bytes) {
                Err(RecordError::Newer(needs)) => {
                    return Err(invalid(format!("it has {needs}, from a newer drivelift")));
                }
                record => record.ok().filter(|_| found.lost.is_empty()),
            };
            if found.is_damaged || record.is_none() {
                damage.push(damaged(&tree.path_of(path)));
            }
            records.extend(record);
        }
        let has_pieces = !matches!(if_found(tree.metadata(PIECES)), Ok(None));
        match records.into_iter().max_by_key(|record| record.serial) {
            Some(record) => Ok(Some(Self { tree: tree.clone(), record, damage })),
            None if missing == RECORDS.len() && !has_pieces => Ok(None),
            None => Err(invalid(format!("both copies of its record are lost, as {}", damage[0]))),
        }
    }

    pub(crate) fn pieces(&self) -> PieceFolder {
        let SpareRecord { id, piece_length, .. } = self.record;
        PieceFolder {
            tree: self.tree.clone(),
            path: PIECES,
            spare: id,
            piece_length,
            parity_rows: PARITY_ROWS,
            unused: Arc::default(),
        }
    }

    pub(super) fn open_bundle(&self, bundle: &Bundle) -> Result<OpenBundle, Fault> {
        let mut open = OpenBundle {
            file: tempfile::tempfile().map_err(Fault::temporary)?,
            healed: Vec::new(),
        };
        let piece_length = self.record.piece_length;
        for part in 0..bundle.length.div_ceil(piece_length) {
            let path = part_path(bundle.serial, part);
            let shown = self.tree.path_of(&path);
            let identity = Identity { spare: Some(self.record.id), number: part as u32 };
            let found = guarded::read(&self.tree, &path, identity, piece_length)
                .map_err(|error| Failure::io(&shown, &error))?;
            open.file.write_all(&found.bytes).map_err(Fault::temporary)?;
            open.healed.extend(found.is_damaged.then_some(shown));
        }
        open.file.rewind().map_err(Fault::temporary)?;
        if Sha256::of_stream(&open.file).map_err(Fault::temporary)? != bundle.sha256 {
            let first = self.tree.path_of(part_path(bundle.serial, 0));
            return Err(damaged(open.healed.first().unwrap_or(&first)).into());
        }
        open.file.rewind().map_err(Fault::temporary)?;
        Ok(open)
    }

    /// The error of a bundle that has its hash, and makes no sense.
    pub(super) fn invalid(&self, error: io::Error) -> Fault {
        JobError::InvalidSpare { spare: self.path().to_owned(), cause: error.to_string() }.into()
    }
}

impl OpenBundle {
    pub fn unpacked(self) -> impl BufRead {
        BufReader::new(GzDecoder::new(self.file))
    }
}

pub(super) fn part_path(serial: u64, part: u64) -> PathBuf {
    Path::new(BUNDLES).join(format!("{serial:06}.{part}"))
}

pub(super) fn damaged(file: &Path) -> Failure {
    Failure::new(FailureKind::Damaged, format!("{} is damaged", file.display()))
}

fn describe(drive: &FoldedDrive) -> SpareDrive {
    SpareDrive {
        number: drive.place.map(|place| place.number),
        id: drive.id.clone(),
        manifest_md5: drive.manifest,
        blobs: drive.blobs,
        bytes: drive.bytes,
        whole: drive.is_whole(),
        on_spares_disk: drive.on_spares_disk,
    }
}
