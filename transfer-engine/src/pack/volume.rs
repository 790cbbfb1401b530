//! One drive while it is written: its ledger, its header and its free space.

use std::cell::{Cell, RefCell};
use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::sync::Arc;

use manifest_core::{DriveId, DrivePath, Header, Md5, Rules, SideFile};
use manifest_io::ManifestItem;

use super::DriveSet;
use super::ledger::{Ledger, SCHEMA, Slot};
use super::placement::{Folder, entry_overhead};
use crate::disk::{Cursor, Tree, open_writable, system};
use crate::drive::{Drive, OutputFile, STATE_FOLDER, local_path};
use crate::job::{Fault, JobError};
use crate::journal::Journal;
use crate::pipeline::PathMatcher;
use crate::threads::blocking;

const STATE_FILE: &str = "state.db";
/// The source of entries that were read from a manifest.
const UNKNOWN_SOURCE: i64 = 0;
/// What an empty ledger, an empty manifest and their folders take.
const FIXED_COST: u64 = 96 << 10;
/// The cluster size of NTFS, for a drive that is not there to be asked.
const USUAL_CLUSTER: u64 = 4096;

pub(super) struct Volume {
    /// Its place in the set, counted from 1.
    pub number: usize,
    /// `None` for a drive that a dry run only imagines.
    pub files: Option<Arc<PathMatcher>>,
    pub is_dry: bool,
    pub ledger: Ledger,
    pub header: Header,
    pub has_manifest: bool,
    pub cluster: u64,
    pub has_holes: bool,
    /// The bytes that may still be claimed.
    pub room: Cell<u64>,
    /// Set once the disk has refused a write, whatever `room` says.
    pub is_full: Cell<bool>,
    pub cursor: RefCell<Cursor>,
    pub last_folder: RefCell<Option<Folder>>,
    /// Side files lately written, by their bytes, and the lists known to the ledger.
    pub side_files: RefCell<HashMap<Vec<u8>, SideFile>>,
    pub side_folders: Cell<u64>,
    pub lists: RefCell<HashSet<i64>>,
}

impl Volume {
    /// Opens the drive at `index` of the set, or imagines one if the set has no such drive.
    /// `others` are the drives before it.
    pub fn open(
        set: &DriveSet,
        index: usize,
        is_dry: bool,
        others: &[&Self],
    ) -> Result<Self, JobError> {
        let folder = set.folders.get(index).filter(|folder| !is_dry || folder.exists());
        let open = |folder: &std::path::PathBuf| {
            Tree::create(folder).map(Arc::new).map_err(JobError::io("open the drive", folder))
        };
        let tree = folder.map(open).transpose()?;
        if let Some(tree) = &tree
            && let Some(other) = others.iter().filter_map(|other| other.tree()).find(|other| {
                other.path().starts_with(tree.path()) || tree.path().starts_with(other.path())
            })
        {
            let (this, other) = (tree.path().display(), other.path().display());
            return Err(JobError::Refused(format!("the drives {other} and {this} overlap")));
        }
        let drive = tree.as_ref().map(Drive::find_in).transpose()?.flatten();
        let space = tree.as_ref().and_then(|tree| system::space(tree.root()));
        let cluster = space.map_or(USUAL_CLUSTER, |space| space.cluster);
        let ledger = open_ledger(tree.as_deref(), drive.as_ref(), is_dry, cluster)?;

        let old = drive.as_ref().map(Drive::header).transpose()?.flatten();
        let mut header = Header::new(choose_id(set, index, old.as_ref(), tree.as_deref(), others)?);
        header.credential = set.credential.clone().or(old.and_then(|old| old.credential));
        header.creator = Some("drivelift".to_owned());

        let volume = Self {
            number: index + 1,
            has_holes: is_dry || tree.as_deref().is_none_or(has_holes),
            files: tree.map(PathMatcher::new),
            is_dry,
            ledger,
            header,
            has_manifest: drive.is_some(),
            cluster,
            room: Cell::new(0),
            is_full: Cell::new(false),
            cursor: RefCell::default(),
            last_folder: RefCell::default(),
            side_files: RefCell::default(),
            side_folders: Cell::new(0),
            lists: RefCell::default(),
        };
        let old_manifest = drive.and_then(|drive| drive.manifest_path().metadata().ok());
        // A plan for drives of a given size does not depend on the folders that stand in for them.
        let free = space.filter(|_| !(is_dry && set.size.is_some())).map(|space| space.free);
        volume.measure(set.size, free, old_manifest.map_or(0, |old| old.len()))?;
        Ok(volume)
    }

    fn measure(
        &self,
        size: Option<u64>,
        free: Option<u64>,
        old_manifest: u64,
    ) -> Result<(), Fault> {
        let (_, _, used) = self.ledger.totals()?;
        let by_size = size.map_or(u64::MAX, |size| size.saturating_sub(used + FIXED_COST));
        let mut by_space = u64::MAX;
        if let Some(free) = free {
            let log = (free / 32).clamp(64 << 10, 32 << 20);
            self.ledger.journal.limit_log(log)?;
            // The new manifest is written beside the old, and unfinished files have yet to grow.
            let mut promised = FIXED_COST + 2 * log + old_manifest;
            self.ledger.each("record IS NULL", |entry| {
                let written =
                    self.find(&entry.slot.file).map_or(0, |file| system::allocated(&file));
                promised += entry.slot.cost.saturating_sub(written);
                Ok(())
            })?;
            by_space = free.saturating_sub(promised);
        }
        self.room.set(by_size.min(by_space));
        Ok(())
    }

    /// The most that an empty drive of this size takes.
    pub fn capacity(size: u64) -> u64 {
        size.saturating_sub(FIXED_COST)
    }

    pub fn tree(&self) -> Option<&Arc<Tree>> {
        self.files.as_ref().map(|files| &files.tree)
    }

    /// The file at `path` to write to. There is none in a dry run.
    pub fn output(&self, path: &DrivePath) -> Option<Arc<OutputFile>> {
        self.tree().filter(|_| !self.is_dry).map(|tree| OutputFile::new(tree, local_path(path)))
    }

    /// Whatever is at `path` on the disk.
    pub fn find(&self, path: &DrivePath) -> Option<cap_std::fs::Metadata> {
        self.cursor.borrow_mut().metadata(self.tree()?, &local_path(path)).ok()
    }

    /// Whether the slot's file is there, with its full length.
    pub fn has_file(&self, slot: &Slot) -> bool {
        self.find(&slot.file).is_some_and(|file| file.is_file() && file.len() == slot.length)
    }

    /// Gives up a slot that no manifest names, and deletes its file.
    pub fn discard(&self, slot: &Slot, output: Option<Arc<OutputFile>>) {
        if let Some(output) = output.or_else(|| self.output(&slot.file)) {
            output.remove();
        }
        // On a full disk this can fail. The row then stays as an unfinished copy, which is harmless.
        let _ = self.ledger.remove(slot.id);
        self.room.update(|room| room.saturating_add(slot.cost));
    }

    /// Makes all that is recorded so far durable.
    pub async fn checkpoint(&self) -> Result<(), Fault> {
        let epoch = self.ledger.end_epoch();
        if let Some(tree) = self.tree().filter(|_| !self.is_dry).cloned() {
            blocking(move || tree.sync_all().map_err(|error| Fault::writing(tree.path(), &error)))
                .await?;
        }
        self.ledger.mark_durable(epoch)?;
        self.ledger.journal.committed().await
    }
}

fn open_ledger(
    tree: Option<&Tree>,
    drive: Option<&Drive>,
    is_dry: bool,
    cluster: u64,
) -> Result<Ledger, JobError> {
    let Some(tree) = tree else { return Ok(Ledger::new(Journal::temporary(SCHEMA)?)?) };
    let (folder, path) = (Path::new(STATE_FOLDER), tree.path().join(STATE_FOLDER).join(STATE_FILE));
    let is_regular =
        |file: std::path::PathBuf| file.symlink_metadata().map_or(true, |m| m.is_file());
    if !Journal::files(&path).all(is_regular) {
        return Err(JobError::Refused(format!(
            "{} is not a regular file; remove it",
            path.display()
        )));
    }
    let journal = match is_dry {
        true if tree.folder(folder).is_ok() => Journal::copy_of(&path, SCHEMA)?,
        true => Journal::temporary(SCHEMA)?,
        false => {
            tree.create_folder(folder).map_err(JobError::io("write to the drive", tree.path()))?;
            Journal::open(&path, SCHEMA)?
        }
    };
    let ledger = Ledger::new(journal)?;
    let manifest = drive.map(Drive::manifest_md5).transpose()?;
    if ledger.describes(manifest)? {
        if let Some(hash) = manifest {
            ledger.set_fact("manifest", hash.to_string())?;
        }
        return Ok(ledger);
    }
    // Somebody else wrote or removed the manifest, or the state was lost. The manifest is the truth.
    ledger.clear()?;
    if let Some((drive, hash)) = drive.zip(manifest) {
        load(&ledger, drive, hash, cluster)?;
    }
    Ok(Ledger::new(ledger.journal)?)
}

fn load(ledger: &Ledger, drive: &Drive, hash: Md5, cluster: u64) -> Result<(), JobError> {
    let mut list_key = 0;
    for item in drive.read_manifest(Rules::General)? {
        match item {
            ManifestItem::List(list) => {
                list_key += 1;
                ledger.add_list(list_key, &list)?;
            }
            ManifestItem::Blob(blob) => {
                let extents = blob.content.extents();
                let data: u64 = extents.iter().map(|extent| extent.length).sum();
                let slot = Slot {
                    id: ledger.next_id(),
                    file: blob.file.clone(),
                    wanted: None,
                    source: UNKNOWN_SOURCE,
                    stamp: 0,
                    cost: data.next_multiple_of(cluster)
                        + entry_overhead(&blob.path, extents.len()),
                    length: blob.length,
                };
                ledger.record(&slot, list_key, &blob)?;
            }
            ManifestItem::Problem(problem) if problem.is_error() => {
                return Err(JobError::invalid(drive.manifest_path())(problem));
            }
            _ => {}
        }
    }
    ledger.mark_durable(ledger.end_epoch())?;
    ledger.announce(hash)?;
    Ok(ledger.set_fact("manifest", hash.to_string())?)
}

fn choose_id(
    set: &DriveSet,
    index: usize,
    old: Option<&Header>,
    tree: Option<&Tree>,
    others: &[&Volume],
) -> Result<DriveId, JobError> {
    if let Some(id) = set.ids.get(index).or(old.map(|old| &old.drive_id)) {
        return Ok(id.clone());
    }
    let serial = || system::serial_number(tree?.root());
    let name = || Some(tree?.path().file_name()?.to_string_lossy().into_owned());
    let text = set.ids.last().map(DriveId::to_string).or_else(serial).or_else(name);
    let mut text = text.filter(|text| DriveId::new(text).is_ok()).unwrap_or("drive".to_owned());
    if others.iter().any(|other| other.header.drive_id.as_str() == text) {
        text = format!("{text}-{}", index + 1);
    }
    DriveId::new(text).map_err(|invalid| JobError::Refused(invalid.to_string()))
}

/// FAT and exFAT fill a hole with real zeros, which take real space.
fn has_holes(tree: &Tree) -> bool {
    const PROBE_LENGTH: u64 = 4 << 20;
    let Ok(folder) = tree.folder(Path::new(STATE_FOLDER)) else { return false };
    let probe =
        open_writable(&folder, "probe".as_ref()).and_then(|file| file.set_len(PROBE_LENGTH));
    let allocated =
        probe.and_then(|()| folder.symlink_metadata("probe")).map(|m| system::allocated(&m));
    let _ = folder.remove_file("probe");
    allocated.is_ok_and(|allocated| allocated < PROBE_LENGTH)
}
