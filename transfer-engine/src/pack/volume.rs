//! One drive while it is filled: its writer, its ledger, its header and its free space.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeSet, HashMap};
use std::path::PathBuf;
use std::time::SystemTime;

use manifest_core::{Blob, Header, SideFile};

use super::DriveSet;
use super::crowd::Crowd;
use super::disk::{LengthLimit, new_id};
use super::entry::{Entry, State};
use super::ledger::{Ledger, TABLES};
use super::placement::Folder;
use super::reconcile::reconcile;
use super::removal::Disposal;
use crate::disk::system;
use crate::drive::{
    CurrentManifest, DriveWriter, OutputFile, PARITY_FOLDER, SealRecord, SideFileReader, SourceId,
    local_path,
};
use crate::job::{DriveReport, Fault, JobError, Parity};
use crate::journal::Schema;
use crate::mtime;
use crate::pipeline::{InputFile, Turns};
use crate::run::{Job, Origin};
use crate::sealed::{IfChanged, OpenDrive};
use crate::sealer::room_for_data;

const SCHEMA: Schema =
    Schema { version: 2, tables: TABLES, upgrade: Some(super::format_1::upgrade) };
/// What an empty ledger, an empty manifest with its copy, and their folders take.
const FIXED_COST: u64 = 96 << 10;
/// The cluster size of NTFS, for a drive that is not there to be asked.
const USUAL_CLUSTER: u64 = 4096;

pub(super) struct Volume {
    /// Its place in the set, counted from 0.
    pub index: usize,
    /// It closes before the writer gives up the drive's lock.
    pub ledger: Ledger,
    pub writer: DriveWriter,
    pub header: Header,
    pub manifest: RefCell<Option<CurrentManifest>>,
    /// The drive as this run found it, with its seal.
    pub found: Option<OpenDrive>,
    /// The volumes that this run or an earlier one found mounted in its sources.
    pub mounts: RefCell<BTreeSet<SourceId>>,
    /// Set if the manifest had a credential that the next one lacks.
    pub drops_credential: bool,
    /// Whether the next manifest, or what lies beside it, would differ from the current one.
    pub has_changes: Cell<bool>,
    /// What the manifest that this run last wrote holds.
    pub totals: RefCell<Option<DriveReport>>,
    /// Whether any listed entry may be waiting to move to its plain path.
    pub has_marked_files: Cell<bool>,
    /// Set if this run takes entries off the drive.
    pub disposal: Cell<Option<Disposal>>,
    /// Whether a manifest is due even if it lists nothing.
    pub may_be_empty: Cell<bool>,
    /// Entries up to this id are those of earlier runs.
    pub last_earlier_id: i64,
    pub cluster: u64,
    pub has_holes: bool,
    pub spins: bool,
    /// Keeps the writes of all files in one order, which only a spinning disk needs.
    pub write_turns: Turns,
    pub length_limit: LengthLimit,
    /// The bytes that may still be claimed.
    pub room: Cell<u64>,
    /// The room that it would have without its blobs.
    pub room_if_empty: Cell<u64>,
    /// Set once the disk has refused a write, whatever `room` says.
    pub is_full: Cell<bool>,
    /// Folders lately used, by their part of a blob's path.
    pub known_folders: RefCell<HashMap<String, Folder>>,
    /// Side files lately written, by their bytes.
    pub known_side_files: RefCell<HashMap<Vec<u8>, SideFile>>,
    pub side_files_written: Cell<u64>,
    /// The names that many entries share.
    pub crowds: RefCell<HashMap<String, Crowd>>,
    /// The groups of parity that this run has set aside.
    pub kept_groups: RefCell<BTreeSet<u32>>,
    pub side_file_reader: Option<SideFileReader>,
}

impl Volume {
    /// Opens the drive of the set that follows `others`, or imagines one if the set has no more.
    pub fn open(job: &Job, set: &DriveSet, others: &[&Self]) -> Result<Self, JobError> {
        let index = others.len();
        let writer = match set.folders.get(index) {
            Some(folder) => {
                DriveWriter::open(job, folder, others.iter().map(|other| &other.writer))?
            }
            None => DriveWriter::imaginary(),
        };
        let space = writer.tree().and_then(|tree| system::space(tree.root()));
        let cluster = space.map_or(USUAL_CLUSTER, |space| space.cluster);
        let open = |drive| OpenDrive::for_writing(job, drive, IfChanged::Stop);
        let found = writer.find_drive()?.map(open).transpose()?;
        let manifest = found.as_ref().map(|found| writer.current_manifest(found.drive.clone()));
        let manifest = manifest.transpose()?;
        let journal = writer.open_state(&SCHEMA)?;
        let ledger = Ledger::open(journal)?;
        reconcile(&ledger, &writer, manifest.as_ref(), cluster)?;

        let old_header = match &manifest {
            Some(manifest) => manifest.drive.header()?,
            None => None,
        };
        let id = match set.ids.get(index).or(old_header.as_ref().map(|old| &old.drive_id)) {
            Some(id) => id.clone(),
            None => {
                let taken: Vec<_> = others.iter().map(|other| &other.header.drive_id).collect();
                new_id(job, set, writer.path(), &taken)?
            }
        };
        let mut header = Header::new(id);
        header.credential = set.credential.clone();
        let drops_credential = old_header
            .as_ref()
            .is_some_and(|old| old.credential.is_some() && old.credential != header.credential);
        header.creator = Some("drivelift".to_owned());
        let is_outdated = manifest
            .as_ref()
            .is_some_and(|manifest| !manifest.is_complete || old_header.as_ref() != Some(&header));

        let volume = Self {
            index,
            header,
            mounts: RefCell::new(
                manifest.iter().flat_map(|it| &it.sources.mounts).copied().collect(),
            ),
            manifest: RefCell::new(manifest),
            found,
            drops_credential,
            has_changes: Cell::new(is_outdated),
            totals: RefCell::default(),
            has_marked_files: Cell::new(false),
            disposal: Cell::new(None),
            may_be_empty: Cell::new(false),
            last_earlier_id: ledger.last_id(),
            cluster,
            has_holes: writer.has_holes(),
            spins: writer.tree().is_some_and(|tree| job.spins(tree)),
            write_turns: Turns::default(),
            length_limit: LengthLimit::of(set.folders.get(index).map(PathBuf::as_path)),
            room: Cell::new(0),
            room_if_empty: Cell::new(0),
            crowds: RefCell::default(),
            kept_groups: RefCell::default(),
            is_full: Cell::new(false),
            known_folders: RefCell::default(),
            known_side_files: RefCell::default(),
            side_files_written: Cell::new(0),
            side_file_reader: writer.files().map(SideFileReader::new),
            ledger,
            writer,
        };
        // A plan for drives of a given size does not depend on the folders that stand in for them.
        let is_plan = !volume.writer.is_real() && set.size.is_some();
        volume.measure(set, if is_plan { None } else { space.map(|space| space.free) })?;
        Ok(volume)
    }

    fn measure(&self, set: &DriveSet, free: Option<u64>) -> Result<(), Fault> {
        let mut used = FIXED_COST;
        // The new manifest is written beside the old, and unfinished files have yet to grow.
        let mut promised = FIXED_COST + self.room_for_manifest();
        self.ledger.each(|entry| {
            used = used.saturating_add(entry.cost);
            if entry.state == State::Copying {
                let written = self.writer.find(&entry.blob.file)?.map_or(0, |file| file.allocated);
                promised = promised.saturating_add(entry.cost.saturating_sub(written));
            }
            if entry.wanted.is_some() {
                self.has_marked_files.set(true);
            }
            Ok(())
        })?;
        let less_seal = |room: u64, old_parity: u64| match self.parity(set) {
            Some(parity) => room_for_data(parity, room, used, old_parity, self.cluster),
            None => room,
        };
        let mut room = set.size.map_or(u64::MAX, |size| less_seal(size.saturating_sub(used), 0));
        if let Some(free) = free {
            let log = (free / 32).clamp(64 << 10, 32 << 20);
            self.ledger.journal.limit_log(log)?;
            let free = free.saturating_sub(promised).saturating_sub(2 * log);
            room = room.min(less_seal(free, self.parity_length()));
        }
        self.room.set(room);
        self.room_if_empty.set(room.saturating_add(used - FIXED_COST));
        Ok(())
    }

    /// `None` if the drive is not to be sealed.
    fn parity(&self, set: &DriveSet) -> Option<Parity> {
        let old = self.writer.files().and_then(|files| SealRecord::read(files).ok());
        Some(set.seal.as_ref()?.parity_after(old.as_ref()))
    }

    /// The length of the parity that is there, which a new seal keeps or replaces.
    fn parity_length(&self) -> u64 {
        let folder = self.writer.tree().and_then(|tree| tree.folder(PARITY_FOLDER.as_ref()).ok());
        let Some(folder) = folder else { return 0 };
        let entries = folder.entries().into_iter().flatten().flatten();
        let files = entries.filter_map(|entry| folder.symlink_metadata(entry.file_name()).ok());
        files.map(|found| found.length).sum()
    }

    /// What it takes to write the current manifest and its copy once more.
    pub fn room_for_manifest(&self) -> u64 {
        let Some(manifest) = &*self.manifest.borrow() else { return 0 };
        manifest.drive.manifest_path().metadata().map_or(0, |found| 2 * found.len())
    }

    /// The most that an empty drive of this size takes.
    pub fn capacity(set: &DriveSet, size: u64) -> u64 {
        let room = size.saturating_sub(FIXED_COST);
        let Some(seal) = &set.seal else { return room };
        room_for_data(seal.parity_after(None), room, FIXED_COST, 0, USUAL_CLUSTER)
    }

    pub fn has_history(&self) -> bool {
        self.last_earlier_id > 0
    }

    /// A blob's file on this drive. An imagined drive has none.
    pub fn file_of(&self, blob: &Blob) -> Option<Origin> {
        Some(Origin::File(InputFile::listed(
            self.writer.files()?,
            local_path(&blob.file),
            blob.length,
        )))
    }

    pub fn has_file_of(&self, blob: &Blob) -> Result<bool, Fault> {
        Ok(self.writer.find_listed(&blob.file)?.is_some_and(|found| found.is_file))
    }

    /// Whether a blob's file here can be read, and has its hashes.
    pub async fn is_intact(&self, job: &Job, priority: u64, blob: &Blob) -> Result<bool, Fault> {
        let Some(file) = self.file_of(blob) else { return Ok(false) };
        match file.has_content(job, priority, blob).await {
            Err(Fault::Blob(_)) => Ok(false),
            result => result,
        }
    }

    pub fn has_side_files(&self, entry: &Entry) -> bool {
        let Some(reader) = &self.side_file_reader else { return false };
        entry
            .list
            .side_files
            .iter()
            .chain(entry.blob.side_files.iter())
            .all(|file| reader.is_intact(file))
    }

    /// Enters a file that has just been hashed for the next manifest.
    pub fn list(&self, entry: &mut Entry) -> Result<(), Fault> {
        entry.state = State::Listed;
        entry.epoch = self.ledger.epoch();
        entry.hashed_at = mtime::nanoseconds(SystemTime::now());
        self.has_changes.set(true);
        if entry.wanted.is_some() {
            self.has_marked_files.set(true);
        }
        self.ledger.save(entry)
    }

    /// Gives up a path that this run has claimed, and deletes what it wrote there.
    pub fn give_up(&self, id: i64, cost: u64, output: Option<&OutputFile>) {
        if let Some(output) = output {
            output.discard();
        }
        // On a full disk this can fail. The row then stays as an unfinished copy, which is harmless.
        let _ = self.ledger.remove(id);
        self.room.update(|room| room.saturating_add(cost));
    }

    /// Makes all that is recorded so far durable.
    pub async fn checkpoint(&self) -> Result<(), Fault> {
        let epoch = self.ledger.end_epoch();
        self.writer.sync().await?;
        self.ledger.mark_durable(epoch)?;
        self.ledger.journal.committed().await
    }
}
