//! How far a rebuild has got, as the new disk records it.
//!
//! It is only a cache: the pieces' own labels say what is left in them, and files are checked by their
//! hashes. If it is lost, the survivors are asked for again.

use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use manifest_core::Mode;
use manifest_io::companions::{DriveKey, DriveTag};
use serde::{Deserialize, Serialize};

use crate::api::{Fault, JobError};
use crate::base::disk::{Tree, create_new, if_found, open_folder, read_limited, system};
use crate::drive::REBUILD_FOLDER;
use crate::drive::write::DriveWriter;
use crate::spare::{PieceFolder, Spare};

const STATE: &str = "state.json";
const NEXT_STATE: &str = "state.json.partial";
const PIECES: &str = ".drivelift/rebuild/pieces";
/// With 1.5% of parity, the pieces take less room than the drive that they stand for.
const PARITY_ROWS: u32 = 2;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct State {
    spare: DriveTag,
    /// That of the spare's record.
    serial: u64,
    lost: Option<DriveKey>,
    /// The survivors that are out of the pieces.
    given: Vec<DriveKey>,
}

pub(super) struct Progress {
    state: State,
    /// What the disk says, if that still holds.
    saved: Option<State>,
    /// `None` if a dry run only imagines the disk.
    tree: Option<Arc<Tree>>,
    is_real: bool,
    /// Whether the disk had a drive, or a part of one.
    had_files: bool,
    /// Whether it had a drive that is not being rebuilt any longer.
    pub was_finished: bool,
    of_spare: PieceFolder,
}

impl Progress {
    pub fn load(writer: &DriveWriter, spare: &Spare) -> Result<Self, JobError> {
        let read = |tree: &Arc<Tree>| {
            let file = tree.file(&Path::new(REBUILD_FOLDER).join(STATE)).ok()?;
            serde_json::from_slice::<State>(&read_limited(file, 1 << 20).ok()?).ok()
        };
        let found = writer.tree().and_then(read).filter(|found| found.spare == spare.record.id);
        let (lost, serial) = (found.as_ref().and_then(|it| it.lost), spare.record.serial);
        let saved = found.filter(|found| found.serial == serial);
        let fresh = State { spare: spare.record.id, serial, lost, given: Vec::new() };
        let has_drive = writer.find_drive()?.is_some();
        Ok(Self {
            state: saved.clone().unwrap_or(fresh),
            saved,
            tree: writer.tree().cloned(),
            is_real: writer.is_real(),
            had_files: lost.is_some() || has_drive,
            was_finished: lost.is_none() && has_drive,
            of_spare: spare.pieces(),
        })
    }

    pub fn lost(&self) -> Option<DriveKey> {
        self.state.lost
    }

    pub fn has(&self, survivor: DriveKey) -> bool {
        self.state.given.contains(&survivor)
    }

    pub fn has_files(&self) -> bool {
        self.had_files
    }

    fn own_pieces(&self) -> Option<PieceFolder> {
        let tree = self.tree.clone()?;
        Some(PieceFolder { tree, path: PIECES, parity_rows: PARITY_ROWS, ..self.of_spare.clone() })
    }

    /// There is none in a dry run.
    pub fn pieces_to_write(&self) -> Option<PieceFolder> {
        self.own_pieces().filter(|_| self.is_real)
    }

    /// The folder that has a piece in its latest state.
    pub fn folder_with(&self, number: u64) -> PieceFolder {
        let own = self.own_pieces().filter(|own| self.saved.is_some() && own.has(number));
        own.unwrap_or_else(|| self.of_spare.clone())
    }

    /// Whether earlier runs have left pieces here.
    pub fn has_pieces(&self) -> bool {
        self.tree.as_ref().is_some_and(|tree| tree.metadata(PIECES).is_ok())
    }

    /// Fails unless the disk can hold the pieces up to `end`.
    pub fn require_room(&self, end: u64) -> Result<(), JobError> {
        let Some(own) = self.own_pieces().filter(|_| !self.has_pieces()) else { return Ok(()) };
        self.require_free(own.room_for(end) + own.room_for(end.min(own.piece_length)))
    }

    pub fn require_free(&self, needed: u64) -> Result<(), JobError> {
        let Some(tree) = &self.tree else { return Ok(()) };
        match system::space(tree.root()) {
            Some(space) if space.free < needed => Err(JobError::NoRoomToRebuild {
                folder: tree.path().to_owned(),
                needed,
                free: space.free,
            }),
            _ => Ok(()),
        }
    }

    pub fn begin(&mut self, lost: DriveKey) -> Result<(), Fault> {
        self.state.lost = Some(lost).filter(|_| !self.was_finished);
        self.save()
    }

    /// Comes after the pieces that these survivors are out of.
    pub fn add(&mut self, survivors: impl Iterator<Item = DriveKey>) -> Result<(), Fault> {
        self.state.given.extend(survivors);
        self.save()
    }

    /// A failure is made good by giving the survivors again.
    pub fn start_over(&mut self) -> Result<(), Fault> {
        self.of_spare.unused.lock().clear();
        self.state.given.clear();
        self.saved = None;
        self.save()
    }

    pub fn save(&mut self) -> Result<(), Fault> {
        if self.saved.as_ref() == Some(&self.state) {
            return Ok(());
        }
        self.change(|tree| {
            // The pieces have the lost drive's files in the clear.
            open_folder(tree, REBUILD_FOLDER.as_ref(), Some(Mode::PRIVATE_FOLDER))?;
            let folder = tree.folder(REBUILD_FOLDER.as_ref())?;
            if self.saved.is_none() {
                if_found(tree.at(PIECES.as_ref(), |folder, name| folder.remove_dir_all(name)))?;
            }
            tree.sync()?;
            if_found(folder.remove_file(NEXT_STATE))?;
            let file = create_new(&folder, NEXT_STATE.as_ref())?;
            system::write_at(&file, 0, &serde_json::to_vec(&self.state)?)?;
            system::sync_file(&file)?;
            folder.rename(NEXT_STATE, &folder, STATE)?;
            system::sync_folder(&folder)
        })?;
        self.saved = Some(self.state.clone());
        Ok(())
    }

    pub fn remove_pieces(&self, numbers: Range<u64>) -> Result<(), Fault> {
        let Some(own) = self.pieces_to_write().filter(|_| self.has_pieces()) else { return Ok(()) };
        // They have no gaps, but for those that were removed from the start.
        let is_left = |&number: &u64| numbers.end < u64::MAX || own.has(number);
        numbers.clone().take_while(is_left).try_for_each(|number| own.remove(number))
    }

    pub fn remove(&self) -> Result<(), Fault> {
        self.change(|tree| {
            if_found(tree.at(REBUILD_FOLDER.as_ref(), |folder, name| folder.remove_dir_all(name)))
                .map(drop)
        })
    }

    fn change(&self, change: impl FnOnce(&Tree) -> io::Result<()>) -> Result<(), Fault> {
        let Some(tree) = self.tree.as_ref().filter(|_| self.is_real) else { return Ok(()) };
        change(tree).map_err(|error| Fault::writing(&tree.path_of(REBUILD_FOLDER), &error).of_job())
    }
}
