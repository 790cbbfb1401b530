//! The one way to change a spare's record, its bundles and its page.
//!
//! The record is the spare's claim. So it is written before a piece loses anything, and after a
//! piece has gained something.

use std::fs::{File, TryLockError};
use std::io::{self, BufWriter, Read, Seek};
use std::num::NonZeroU64;
use std::path::Path;
use std::sync::Arc;

use flate2::Compression;
use flate2::write::GzEncoder;
use manifest_core::Mode;
use manifest_io::companions::spare::{Bundle, FoldedDrive, PIECE_LENGTHS, SpareRecord};
use manifest_io::companions::{DriveKey, DriveTag, Sha256};

use super::disk::{BUNDLES, FOLDER, PAGE, RECORDS, Spare, part_path};
use super::guarded::{self, Identity, PARITY_ROWS};
use super::pieces::{partial, take_place};
use crate::api::{Fault, JobError};
use crate::base::disk::system::FolderLock;
use crate::base::disk::{Tree, create_new, if_found, open_folder, system};
use crate::seal::html::SparePage;

pub(super) type BundleOutput = BufWriter<GzEncoder<File>>;

pub(super) struct SpareWriter {
    pub spare: Spare,
    /// What both copies of the record hold, if they are whole.
    saved: Option<SpareRecord>,
    _lock: Option<FolderLock>,
}

impl SpareWriter {
    /// Takes the spare's lock, and writes nothing. A new spare gets pieces that suit `memory`.
    pub fn open(tree: Tree, memory: u64) -> Result<Self, JobError> {
        let lock = match system::lock_folder(tree.root()) {
            Err(TryLockError::WouldBlock) => {
                return Err(JobError::InUse { path: tree.path().to_owned(), action: "writing to" });
            }
            lock => lock.ok(),
        };
        let tree = Arc::new(tree);
        let found = Spare::find_in(&tree)?;
        let saved = found.as_ref().filter(|it| it.damage.is_empty()).map(|it| it.record.clone());
        let spare = found.unwrap_or_else(|| {
            let record = SpareRecord {
                format: SpareRecord::FORMAT,
                id: DriveTag(NonZeroU64::MIN.saturating_add(fastrand::u64(..))),
                serial: 0,
                piece_length: (1 << (memory / 8).ilog2())
                    .clamp(PIECE_LENGTHS.start, PIECE_LENGTHS.end - 1),
                drives: Vec::new(),
            };
            Spare { tree, record, damage: Vec::new() }
        });
        Ok(Self { spare, saved, _lock: lock })
    }

    /// Changes a drive's entry, which the next [`SpareWriter::save`] writes.
    pub fn update(&mut self, key: DriveKey, change: impl FnOnce(&mut FoldedDrive)) {
        if let Some(drive) = self.spare.record.drives.iter_mut().find(|drive| drive.key == key) {
            change(drive);
        }
    }

    /// Keeps others from the pieces, from which they could read a private file.
    pub fn hide(&self) -> Result<(), Fault> {
        let hidden = open_folder(&self.spare.tree, FOLDER.as_ref(), Some(Mode::PRIVATE_FOLDER));
        hidden.map_err(self.failed(FOLDER.as_ref()))
    }

    /// It is durable, and no longer a leftover, once a record that names it is saved.
    pub fn write_bundle(
        &mut self,
        write: impl FnOnce(&mut BundleOutput) -> Result<(), Fault>,
    ) -> Result<Bundle, Fault> {
        let file = tempfile::tempfile().map_err(Fault::temporary)?;
        let mut output = BufWriter::new(GzEncoder::new(file, Compression::fast()));
        write(&mut output)?;
        self.spare.record.serial += 1;
        let SpareRecord { serial, piece_length, .. } = self.spare.record;
        let measure = || {
            let mut file = output.into_inner()?.finish()?;
            let length = file.stream_position()?;
            let sha256 = Sha256::of_stream(system::reader(&file))?;
            file.rewind()?;
            Ok((file, Bundle { serial, length, sha256 }))
        };
        let (file, bundle) = measure().map_err(Fault::temporary)?;
        for part in 0..bundle.length.div_ceil(piece_length) {
            let mut bytes = Vec::new();
            (&file).take(piece_length).read_to_end(&mut bytes).map_err(Fault::temporary)?;
            self.write_guarded(&part_path(serial, part), part as u32, bytes)?;
        }
        Ok(bundle)
    }

    /// Durably writes the record and the page, if they differ from those on the disk.
    pub fn save(&mut self) -> Result<(), Fault> {
        let tree = self.spare.tree.clone();
        if self.saved.as_ref() == Some(&self.spare.record) && self.spare.has_its_page() {
            return Ok(());
        }
        self.saved = None;
        self.spare.record.serial += 1;
        for path in RECORDS {
            self.write_guarded(&partial(path.as_ref()), 0, self.spare.record.to_bytes())?;
        }
        let page = self.spare.page();
        self.write_file(&partial(PAGE.as_ref()), |file| {
            system::write_at(file, 0, page.as_bytes())
        })?;
        self.sync()?;
        for path in RECORDS.into_iter().chain([PAGE]).map(Path::new) {
            take_place(&tree, path).map_err(self.failed(path))?;
        }
        self.sync()?;
        self.saved = Some(self.spare.record.clone());
        self.spare.damage.clear();
        self.remove_leftovers().map_err(self.failed(BUNDLES.as_ref()))
    }

    pub fn sync(&self) -> Result<(), Fault> {
        self.spare.tree.sync().map_err(self.failed("".as_ref()))
    }

    fn remove_leftovers(&self) -> io::Result<()> {
        let Spare { tree, record, .. } = &self.spare;
        let Some(folder) = if_found(tree.folder(BUNDLES.as_ref()))? else { return Ok(()) };
        let names = folder.entries()?.map(|entry| Ok(entry?.file_name()));
        for name in names.collect::<io::Result<Vec<_>>>()? {
            let serial = name.to_str().and_then(|name| name.split_once('.')?.0.parse::<u64>().ok());
            let names_it = |drive: &FoldedDrive| {
                Some(drive.index.serial) == serial
                    || drive.documents.as_ref().map(|it| it.bundle.serial) == serial
            };
            if serial.is_some() && !record.drives.iter().any(names_it) {
                tree.remove_file(&Path::new(BUNDLES).join(name))?;
            }
        }
        Ok(())
    }

    fn write_guarded(&self, path: &Path, number: u32, mut bytes: Vec<u8>) -> Result<(), Fault> {
        let identity = Identity { spare: Some(self.spare.record.id), number };
        self.write_file(path, |file| guarded::write(file, identity, PARITY_ROWS, &mut bytes))
    }

    fn write_file(
        &self,
        path: &Path,
        write: impl FnOnce(&File) -> io::Result<()>,
    ) -> Result<(), Fault> {
        let tree = &self.spare.tree;
        let create = || {
            if_found(tree.remove_file(path))?;
            let file = tree.create_at(path, create_new)?;
            write(&file)?;
            tree.sync_later(path, file)
        };
        create().map_err(self.failed(path))
    }

    fn failed(&self, path: &Path) -> impl Fn(io::Error) -> Fault + use<> {
        let shown = self.spare.tree.path_of(path);
        move |error| Fault::writing(&shown, &error).of_job()
    }
}

impl Spare {
    fn page(&self) -> String {
        SparePage { spare: &self.report() }.to_string()
    }

    fn has_its_page(&self) -> bool {
        let (page, mut found) = (self.page(), String::new());
        let read = |file: File| file.take(page.len() as u64 + 1).read_to_string(&mut found);
        self.tree.file(PAGE.as_ref()).and_then(read).is_ok() && found == page
    }
}
