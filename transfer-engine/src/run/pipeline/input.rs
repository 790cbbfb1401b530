//! What the workers read: a file, which is opened when it is first needed, or fetched bytes.

use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use parking_lot::Mutex;

use super::matcher::PathMatcher;
use super::pool::SLAB_LENGTH;
use crate::api::{Failure, FailureKind};
use crate::base::disk::{
    Cursor, FileStamp, Tree, read_around_dead_sectors, reopen_regular, system,
};

/// Enough to outline a dead stretch of a whole block. After that, a failed read is not narrowed down.
const TRIES_PER_FILE: u32 = 32;

pub(crate) enum Input {
    File(Arc<InputFile>),
    /// The bytes of each run.
    Fetched(Vec<Bytes>),
}

enum Role {
    /// The file must match a manifest, whose hashes will show any change.
    Listed(Arc<PathMatcher>),
    /// Like `Listed`, for a file that is still being written and has any length.
    Growing(Arc<PathMatcher>),
    /// The file is being hashed for the first time. It must be the version that the job planned
    /// with from its first read to its last, or a copy could mix two versions.
    Source { tree: Arc<Tree>, version: FileStamp },
}

pub(crate) struct InputFile {
    role: Role,
    path: PathBuf,
    length: u64,
    /// How many more reads may fail in the search for dead sectors.
    tries_left: Mutex<u32>,
    kept_open: OnceLock<Result<Arc<File>, Failure>>,
    /// Only a source that is [read for a seal](InputFile::for_seal) has it, from its first opening on.
    was_cached: Option<OnceLock<bool>>,
}

impl InputFile {
    /// A file that a manifest describes.
    pub fn listed(files: &Arc<PathMatcher>, path: PathBuf, length: u64) -> Arc<Self> {
        Arc::new(Self::new(Role::Listed(files.clone()), path, length))
    }

    /// A file of which some ranges are known, while others are still being written.
    pub fn growing(files: &Arc<PathMatcher>, path: PathBuf) -> Arc<Self> {
        Arc::new(Self::new(Role::Growing(files.clone()), path, 0))
    }

    /// A file that is about to be copied, or hashed where it is.
    pub fn source(tree: &Arc<Tree>, path: PathBuf, version: FileStamp) -> Arc<Self> {
        Arc::new(Self::new(Role::Source { tree: tree.clone(), version }, path, version.length))
    }

    fn new(role: Role, path: PathBuf, length: u64) -> Self {
        let tries_left = Mutex::new(TRIES_PER_FILE);
        Self { role, path, length, tries_left, kept_open: OnceLock::new(), was_cached: None }
    }

    /// The same source, with its stamp, to be read from its disk unless the system still has it. What
    /// the system has may be what was just written, and so shows whether the disk has kept that.
    pub fn for_seal(&self) -> Option<(Arc<Self>, FileStamp)> {
        let Role::Source { tree, version } = &self.role else { return None };
        let role = Role::Source { tree: tree.clone(), version: *version };
        let mut file = Self::new(role, self.path.clone(), self.length);
        file.was_cached = Some(OnceLock::new());
        Some((Arc::new(file), *version))
    }

    /// Whether the bytes of a file that is read for a seal have come from its disk.
    pub fn came_from_disk(&self) -> bool {
        self.was_cached.as_ref().and_then(OnceLock::get) == Some(&false)
    }

    pub fn tree(&self) -> &Tree {
        match &self.role {
            Role::Listed(files) | Role::Growing(files) => &files.tree,
            Role::Source { tree, .. } => tree,
        }
    }

    pub fn bypasses_cache(&self) -> bool {
        matches!(&self.role, Role::Listed(files) if files.bypasses_cache())
    }

    /// Opens the file and checks it. Only a long file stays open between reads: the system reads
    /// ahead per handle, but thousands of short files are under way at once. The handle may be one
    /// that only `system::read_at` can read.
    pub fn open(&self, cursor: &mut Cursor) -> Result<Arc<File>, Failure> {
        if self.length > SLAB_LENGTH {
            self.kept_open.get_or_init(|| self.open_anew(cursor)).clone()
        } else {
            self.open_anew(cursor)
        }
    }

    fn open_anew(&self, cursor: &mut Cursor) -> Result<Arc<File>, Failure> {
        let opened = match &self.role {
            Role::Listed(files) | Role::Growing(files) => files.open(cursor, &self.path),
            Role::Source { tree, .. } => cursor
                .parent(tree, &self.path)
                .and_then(|(folder, name)| reopen_regular(folder, name)),
        };
        let (file, stamp) = opened.map_err(|error| Failure::io(&self.shown(), &error))?;
        if let Some(was_cached) = &self.was_cached {
            was_cached.get_or_init(|| system::is_cached(&file));
        }
        match &self.role {
            Role::Listed(_) if stamp.length != self.length => Err(self.wrong_length(stamp.length)),
            Role::Source { version, .. } if !stamp.is_same_version(version) => Err(self.changed()),
            _ if self.bypasses_cache() || self.came_from_disk() => {
                match system::past_the_cache(file) {
                    Ok(file) => Ok(Arc::new(file)),
                    Err(error) => Err(Failure::io(&self.shown(), &error)),
                }
            }
            _ => Ok(Arc::new(file)),
        }
    }

    /// Fills `buffer` from `offset`.
    pub fn read(&self, open: &File, offset: u64, buffer: &mut [u8]) -> Result<(), Failure> {
        let length = match system::read_at(open, offset, buffer) {
            Ok(length) => length,
            Err(error) => return Err(self.narrow_down(open, offset, buffer, &error)),
        };
        if length < buffer.len() {
            return Err(self.wrong_length(offset + length as u64));
        }
        self.check_unchanged(open)
    }

    /// A disk that fails once is not to be trusted, so the read fails even if no sector now does.
    fn narrow_down(
        &self,
        open: &File,
        offset: u64,
        buffer: &mut [u8],
        error: &io::Error,
    ) -> Failure {
        let mut tries = self.tries_left.lock();
        let dead =
            read_around_dead_sectors(self.tree().file_system(), open, offset, buffer, &mut tries);
        if dead.is_empty() {
            let mut failure = Failure::io(&self.shown(), error).at(offset);
            failure.message += ", though a second try succeeded";
            return failure;
        }
        Failure::unreadable(&self.shown(), error, dead)
    }

    /// Fails if a source is no longer the version that was planned.
    pub fn check_unchanged(&self, open: &File) -> Result<(), Failure> {
        if let Role::Source { version, .. } = &self.role {
            let now = FileStamp::of(open).map_err(|error| Failure::io(&self.shown(), &error))?;
            if !now.is_same_version(version) {
                return Err(self.changed());
            }
        }
        Ok(())
    }

    fn wrong_length(&self, found: u64) -> Failure {
        if let Role::Source { .. } = self.role {
            return self.changed();
        }
        let (file, listed) = (self.shown(), self.length);
        let message =
            format!("{} has {found} bytes, but the manifest says {listed}", file.display());
        Failure::new(FailureKind::WrongLength, message).at(found.min(listed))
    }

    fn changed(&self) -> Failure {
        let message = format!("{} changed while it was read", self.shown().display());
        Failure::new(FailureKind::Changed, message)
    }

    /// The whole path, for messages.
    pub fn shown(&self) -> PathBuf {
        self.tree().path().join(&self.path)
    }
}
