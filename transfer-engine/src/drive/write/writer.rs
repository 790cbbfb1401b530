//! The one way to change a drive.
//!
//! Every job that writes to a drive does so through a [`DriveWriter`], which holds the drive's
//! lock. That gives two rules one home. In a dry run, the writer changes nothing and hands out no
//! file to write to. And nothing is destroyed unasked: the writer deletes only what this run made,
//! what it has just compared with another file, or what the user said to delete. It sets aside
//! anything else that is in the way.

use std::cell::RefCell;
use std::fs::TryLockError;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use manifest_core::{DrivePath, FileAttributes};

use super::output::{OutputFile, WriteAccess};
use super::set_aside::{Likeness, SetAside, is_redundant};
use crate::api::{Failure, Fault, JobError, SetAsideCause, Warning};
use crate::base::disk::system::FolderLock;
use crate::base::disk::{Cursor, Metadata, Tree, if_found, open_writable, read_limited, system};
use crate::base::threads::blocking;
use crate::drive::layout::{STATE_FOLDER, local_path};
use crate::drive::read::{Drive, each_set_aside};
use crate::run::pipeline::PathMatcher;
use crate::run::{Database, Job, Reporter, Schema};

const STATE_FILE: &str = "state.db";
const LOCK: &str = "lock";

pub(crate) struct DriveWriter {
    /// `None` for a drive that a dry run only imagines.
    files: Option<Arc<PathMatcher>>,
    /// `None` in a dry run.
    access: Option<WriteAccess>,
    cursor: RefCell<Cursor>,
}

impl DriveWriter {
    /// Opens a drive, and makes its folder if need be. It must not overlap the job's `others`.
    pub fn open<'a>(
        job: &Job,
        folder: &Path,
        others: impl Iterator<Item = &'a Self>,
    ) -> Result<Self, JobError> {
        let opened = if job.options.dry_run {
            if_found(Tree::open(folder))
        } else {
            Tree::create(folder).map(Some)
        };
        let Some(tree) = opened.map_err(JobError::io("open the drive", folder))? else {
            return Ok(Self::imaginary());
        };
        for other in others.filter_map(Self::path) {
            if other.starts_with(tree.path()) || tree.path().starts_with(other) {
                return Err(JobError::DrivesOverlap {
                    first: other.to_owned(),
                    second: tree.path().to_owned(),
                });
            }
        }
        Self::new(job, PathMatcher::new(Arc::new(tree)))
    }

    pub fn of(job: &Job, drive: &Drive) -> Result<Self, JobError> {
        Self::new(job, drive.files.clone())
    }

    /// An empty drive that a dry run plans with.
    pub fn imaginary() -> Self {
        Self { files: None, access: None, cursor: RefCell::default() }
    }

    fn new(job: &Job, files: Arc<PathMatcher>) -> Result<Self, JobError> {
        job.reporter.watch(&files.tree);
        let mut access = None;
        if !job.options.dry_run {
            let tree = files.tree.clone();
            access = Some(WriteAccess {
                _lock: lock(&tree)?,
                set_aside: SetAside::new(&tree),
                spins: job.workers.spins(&tree),
                tree,
            });
        }
        Ok(Self { files: Some(files), access, cursor: RefCell::default() })
    }

    /// Whether writes take effect. If not, a caller can spare itself the reading that they need.
    pub fn is_real(&self) -> bool {
        self.access.is_some()
    }

    pub(super) fn access(&self) -> Option<&WriteAccess> {
        self.access.as_ref()
    }

    pub fn files(&self) -> Option<&Arc<PathMatcher>> {
        self.files.as_ref()
    }

    pub fn tree(&self) -> Option<&Arc<Tree>> {
        Some(&self.files.as_ref()?.tree)
    }

    pub fn path(&self) -> Option<&Path> {
        Some(self.tree()?.path())
    }

    /// Whatever is at exactly this path.
    pub fn find(&self, path: &DrivePath) -> Result<Option<Metadata>, Failure> {
        self.find_local(&local_path(path))
    }

    /// Whatever a manifest that names this path would mean, in any letter case.
    pub fn find_listed(&self, path: &DrivePath) -> Result<Option<Metadata>, Failure> {
        match self.find(path)? {
            Some(found) => Ok(Some(found)),
            None => self.find_local(&self.resolve(path)?),
        }
    }

    /// Whether two spellings of a path each have a file of their own.
    pub fn are_two_files(&self, a: &DrivePath, b: &DrivePath) -> Result<bool, Failure> {
        let (Some(a), Some(b)) = (self.find(a)?, self.find(b)?) else { return Ok(false) };
        Ok(a.inode != b.inode && !self.tree().is_some_and(|tree| tree.file_system().ignores_case()))
    }

    fn find_local(&self, path: &Path) -> Result<Option<Metadata>, Failure> {
        let Some(tree) = self.tree() else { return Ok(None) };
        match self.cursor.borrow_mut().metadata(tree, path) {
            Ok(found) => Ok(Some(found)),
            Err(error) if is_absence(&error) => Ok(None),
            Err(error) => Err(Failure::io(&tree.path_of(path), &error)),
        }
    }

    /// The path as the disk spells it.
    pub(super) fn resolve(&self, path: &DrivePath) -> Result<PathBuf, Failure> {
        let path = local_path(path);
        let Some(files) = &self.files else { return Ok(path) };
        match files.resolve(&path) {
            Ok(resolved) => Ok(resolved),
            Err(error) if is_absence(&error) => Ok(path),
            Err(error) => Err(Failure::io(&files.tree.path_of(path), &error)),
        }
    }

    /// The job's state on this drive, or in a dry run a copy of it.
    pub fn open_state(&self, schema: &Schema) -> Result<Database, JobError> {
        let Some(tree) = self.tree() else { return Database::temporary(schema.tables) };
        let folder = Path::new(STATE_FOLDER);
        let path = tree.path_of(folder).join(STATE_FILE);
        for file in Database::files(&path) {
            if file.symlink_metadata().is_ok_and(|found| !found.is_file()) {
                return Err(JobError::StateNotAFile { path: file });
            }
        }
        if self.is_real() {
            let lock = tree.create_folder(folder).and_then(|it| open_writable(&it, LOCK.as_ref()));
            let lock = lock.map_err(JobError::io("write to the drive", tree.path()))?;
            Database::open_beside(&path, schema, lock)
        } else if tree.folder(folder).is_ok() {
            Database::copy_of(&path, schema)
        } else {
            Database::temporary(schema.tables)
        }
    }

    /// Deletes the job state, which must not be open.
    pub fn remove_state(&self) {
        if let Some(WriteAccess { tree, .. }) = &self.access {
            Database::remove(&tree.path_of(STATE_FOLDER).join(STATE_FILE));
        }
    }

    /// FAT and exFAT fill a hole with real zeros, which take real space. A dry run cannot try.
    pub fn has_holes(&self) -> bool {
        const PROBE_LENGTH: u64 = 4 << 20;
        let Some(access) = &self.access else { return true };
        let Ok(folder) = access.tree.folder(Path::new(STATE_FOLDER)) else { return false };
        let probe = || {
            system::set_length(&open_writable(&folder, "probe".as_ref())?, PROBE_LENGTH)?;
            io::Result::Ok(folder.symlink_metadata("probe")?.allocated)
        };
        let allocated = probe();
        let _ = folder.remove_file("probe");
        allocated.is_ok_and(|allocated| allocated < PROBE_LENGTH)
    }

    /// A file that does not exist yet. There is none in a dry run.
    pub fn create(&self, path: &DrivePath, attributes: FileAttributes) -> Option<Arc<OutputFile>> {
        Some(OutputFile::new(self.access.as_ref()?, local_path(path), attributes))
    }

    /// A file to carry on with or to mend, which is to have `length` bytes. If it has more, it is
    /// set aside whole first. There is none in a dry run.
    pub fn reopen(
        &self,
        reporter: &Reporter,
        path: &DrivePath,
        length: u64,
        attributes: FileAttributes,
    ) -> Result<Option<Arc<OutputFile>>, Fault> {
        let local = self.resolve(path)?;
        let has_grown =
            self.find_listed(path)?.is_some_and(|found| found.is_file() && found.length > length);
        if has_grown {
            self.set_aside(reporter, path, SetAsideCause::Grown)?;
        }
        let Some(access) = &self.access else { return Ok(None) };
        let output = OutputFile::old(access, local, attributes);
        if has_grown {
            // While it is missing, a file in another letter case would stand in for it.
            output.write(&mut self.cursor.borrow_mut(), std::iter::empty())?;
        }
        Ok(Some(output))
    }

    /// Makes a side file of ours, unless it is there with these bytes. Such a one keeps its time, or
    /// the seal would take it for changed, and make the parity of its whole group again.
    pub fn add_side_file(
        &self,
        reporter: &Reporter,
        path: &DrivePath,
        bytes: &[u8],
    ) -> Result<(), Fault> {
        let Some(new) = self.create(path, FileAttributes::default()) else { return Ok(()) };
        // Nearly every one is new, and a look first would cost as much as the write.
        if new.write(&mut self.cursor.borrow_mut(), std::iter::once((0, bytes))).is_ok() {
            return Ok(());
        }
        let length = bytes.len() as u64;
        let read = |files: &Arc<PathMatcher>| read_limited(files.file(local_path(path))?, length);
        if !matches!(self.files().map(read), Some(Ok(found)) if found == bytes) {
            return self.write_side_file(reporter, path, bytes);
        }
        // A run that was killed may have left it, so it must still be synced.
        match self.reopen(reporter, path, length, FileAttributes::default())? {
            Some(old) => old.write(&mut self.cursor.borrow_mut(), std::iter::empty()),
            None => Ok(()),
        }
    }

    /// Makes a side file hold exactly these bytes.
    pub fn write_side_file(
        &self,
        reporter: &Reporter,
        path: &DrivePath,
        bytes: &[u8],
    ) -> Result<(), Fault> {
        match self.reopen(reporter, path, bytes.len() as u64, FileAttributes::default())? {
            Some(old) => old.write(&mut self.cursor.borrow_mut(), std::iter::once((0, bytes))),
            None => Ok(()),
        }
    }

    /// Moves a file to the folder of what was set aside.
    pub fn set_aside(
        &self,
        reporter: &Reporter,
        path: &DrivePath,
        why: SetAsideCause,
    ) -> Result<(), Fault> {
        let Some(found) = self.find_listed(path)? else { return Ok(()) };
        if !found.is_file() {
            return Ok(());
        }
        let local = self.resolve(path)?;
        let warning = match &self.access {
            Some(WriteAccess { tree, set_aside, .. }) => {
                let moved = set_aside.move_file(&local);
                let place = moved.map_err(|error| Fault::writing(&tree.path_of(&local), &error))?;
                Warning::SetAside { file: tree.path_of(local), why, place: tree.path_of(place) }
            }
            None => Warning::WouldSetAside { file: path.to_string(), why },
        };
        reporter.count_set_aside(found.length);
        reporter.warn(warning);
        Ok(())
    }

    /// Sets aside the file of a blob that the user removes.
    pub fn set_aside_as_asked(&self, reporter: &Reporter, path: &DrivePath) -> Result<(), Fault> {
        let move_file =
            |access: &WriteAccess, local: &Path| access.set_aside.move_file(local).map(drop);
        if let Some(length) = self.take_away(path, move_file)? {
            reporter.count_set_aside(length);
        }
        Ok(())
    }

    /// Deletes the file of a blob that the user removes, and said to delete. Returns its length.
    pub fn delete_as_asked(&self, path: &DrivePath) -> Result<Option<u64>, Fault> {
        self.take_away(path, |access, local| access.tree.remove_file(local))
    }

    /// Visits what was set aside. `visit` gets each file, and the path that it had before.
    pub fn each_set_aside(
        &self,
        reporter: &Reporter,
        visit: impl FnMut(&DrivePath, &str) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        self.tree().map_or(Ok(()), |tree| each_set_aside(tree, reporter, visit))
    }

    /// Sets aside bytes that a file once had. `range` is `None` if they were all of it.
    pub fn set_aside_bytes(
        &self,
        path: &DrivePath,
        range: Option<Range<u64>>,
        bytes: &[u8],
    ) -> Result<(), Fault> {
        let Some(WriteAccess { tree, set_aside, .. }) = &self.access else { return Ok(()) };
        let path = local_path(path);
        let saved = set_aside.save(&path, range, bytes);
        saved.map_err(|error| Failure::io(&tree.path_of(path), &error).into())
    }

    /// Sets aside a copy of a file, if it is there.
    pub fn set_aside_copy(&self, reporter: &Reporter, path: &Path) -> Result<(), Fault> {
        let Some(WriteAccess { tree, set_aside, .. }) = &self.access else { return Ok(()) };
        let copy = || {
            let Some(file) = if_found(tree.file(path))? else { return Ok(()) };
            set_aside.copy(path, &file)?;
            reporter.count_set_aside(file.metadata()?.len());
            Ok(())
        };
        copy().map_err(|error| Failure::io(&tree.path_of(path), &error).into())
    }

    /// Returns the file's length, if there is one. The folders that it leaves empty go too.
    fn take_away(
        &self,
        path: &DrivePath,
        take: impl FnOnce(&WriteAccess, &Path) -> io::Result<()>,
    ) -> Result<Option<u64>, Fault> {
        let Some(found) = self.find_listed(path)?.filter(|found| found.is_file()) else {
            return Ok(None);
        };
        if let Some(access) = &self.access {
            let local = self.resolve(path)?;
            take(access, &local)
                .map_err(|error| Fault::writing(&access.tree.path_of(&local), &error))?;
            self.close_folders();
            for folder in local.ancestors().skip(1) {
                if access.tree.at(folder, |parent, name| parent.remove_dir(name)).is_err() {
                    break;
                }
            }
        }
        Ok(Some(found.length))
    }

    /// The cursor may hold a folder open that is about to be removed.
    pub(super) fn close_folders(&self) {
        self.cursor.take();
    }

    /// Deletes a file if `keeper`, which a manifest lists on `keeper_drive`, has all its bytes.
    /// Returns whether it did.
    pub fn remove_if_redundant(
        &self,
        path: &DrivePath,
        keeper_drive: &Self,
        keeper: &DrivePath,
        likeness: Likeness,
    ) -> Result<bool, Fault> {
        let (Some(access), Some(keeper_tree)) = (&self.access, keeper_drive.tree()) else {
            return Ok(false);
        };
        let local = local_path(path);
        let compare = || {
            let file = access.tree.file(&local)?;
            let keeper = keeper_tree.file(&local_path(keeper))?;
            let are_one = Metadata::of(&file)?.is_link_to(&Metadata::of(&keeper)?);
            io::Result::Ok(are_one || is_redundant(&file, &keeper, likeness)?)
        };
        // What cannot be read has not been shown to be redundant.
        if !compare().unwrap_or(false) {
            return Ok(false);
        }
        access
            .tree
            .remove_file(&local)
            .map_err(|error| Fault::writing(&access.tree.path_of(&local), &error))?;
        Ok(true)
    }

    /// Deletes a file that this run has copied, and that no manifest lists.
    pub fn remove_new_copy(&self, path: &DrivePath) {
        if let Some(access) = &self.access {
            let _ = access.tree.remove_file(&local_path(path));
        }
    }

    /// Gives a file a second name. Returns whether the file system could.
    pub fn link(&self, existing: &DrivePath, new: &DrivePath) -> bool {
        let Some(WriteAccess { tree, .. }) = &self.access else { return false };
        let (existing, new) = (local_path(existing), local_path(new));
        let link = || {
            let (mut here, mut there) = (Cursor::default(), Cursor::default());
            let (old_folder, old_name) = here.parent(tree, &existing)?;
            let (new_folder, new_name) = there.create_parent(tree, &new)?;
            old_folder.hard_link(old_name, new_folder, new_name)?;
            tree.note_change_in(new_folder)
        };
        link().is_ok()
    }

    /// Moves a file to a path that is free.
    pub fn rename(&self, old: &DrivePath, new: &DrivePath) -> Result<(), Fault> {
        let Some(WriteAccess { tree, .. }) = &self.access else { return Ok(()) };
        let (old, new) = (local_path(old), local_path(new));
        let rename = || {
            let (mut here, mut there) = (Cursor::default(), Cursor::default());
            let (old_folder, old_name) = here.parent(tree, &old)?;
            let (new_folder, new_name) = there.create_parent(tree, &new)?;
            system::rename_new(old_folder, old_name, new_folder, new_name)?;
            tree.note_change_in(new_folder)
        };
        rename().map_err(|error| Fault::writing(&tree.path_of(&new), &error))
    }

    /// Passes on to the job what the workers have set aside.
    pub fn report_set_aside(&self, reporter: &Reporter) {
        if let Some(access) = &self.access {
            for (bytes, warning) in access.set_aside.take_saved() {
                reporter.count_set_aside(bytes);
                reporter.warn(warning);
            }
        }
    }

    /// Has the next sync cover a file that somebody else wrote, or a run that was killed.
    pub fn adopt(&self, path: &DrivePath) -> Result<(), Fault> {
        let Some(WriteAccess { tree, .. }) = &self.access else { return Ok(()) };
        if tree.syncs_as_a_whole() {
            return Ok(());
        }
        let path = self.resolve(path)?;
        let adopted = tree.file(&path).and_then(|file| tree.sync_later(&path, file));
        adopted.map_err(|error| Fault::writing(&tree.path_of(path), &error))
    }

    /// Makes all earlier writes durable.
    pub async fn sync(&self) -> Result<(), Fault> {
        let Some(access) = &self.access else { return Ok(()) };
        let tree = access.tree.clone();
        blocking(move || {
            let mut synced = tree.sync();
            if !tree.syncs_as_a_whole() {
                // A killed run may have left the rename of a manifest unsynced.
                synced = synced.and_then(|()| system::sync_folder(tree.root()));
            }
            synced.map_err(|error| Fault::writing(tree.path(), &error))
        })
        .await
    }

    /// The drive, if it has a manifest.
    pub fn find_drive(&self) -> Result<Option<Drive>, JobError> {
        self.tree().map_or(Ok(None), Drive::find_in)
    }
}

/// Where a folder cannot be locked, the lock on the state still keeps two `prepare` jobs apart.
fn lock(tree: &Tree) -> Result<Option<FolderLock>, JobError> {
    match system::lock_folder(tree.root()) {
        Ok(lock) => Ok(Some(lock)),
        Err(TryLockError::WouldBlock) => {
            Err(JobError::InUse { path: tree.path().to_owned(), action: "writing to" })
        }
        Err(TryLockError::Error(_)) => Ok(None),
    }
}

/// A path through a file leads nowhere, just as a missing one does.
fn is_absence(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
}
