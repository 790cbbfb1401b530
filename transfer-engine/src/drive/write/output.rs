//! A file on a drive that the workers write, and the sinks that write to it.
//!
//! Only a [`DriveWriter`](super::DriveWriter) hands one out, and no write through it can lose data:
//! a new file is never opened over an old one, and an old one gives up no byte before that byte has
//! been set aside. What is written is durable after the drive's next sync.

use std::cell::RefCell;
use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use manifest_core::{Extent, FileAttributes};
use parking_lot::{Mutex, RwLock};

use super::attributes::{apply, first_bits};
use super::set_aside::{SetAside, lost_span, read_range};
use crate::api::{Fault, Warning};
use crate::base::disk::system::FolderLock;
use crate::base::disk::{
    Cursor, Dir, SECTOR, Tree, is_zero, open_or_create, read_what_is_left, system,
};
use crate::run::pipeline::{Input, Piece, Request, Sink, Turns, Workers};
use crate::run::{Job, Origin, Reporter, groups, mismatched};

/// From this length on, a write is sent to the disk at once rather than at the next sync.
const LONG_WRITE: usize = 1 << 20;
/// On a spinning disk, that begins only this far into a file. The system then places a shorter one
/// as a whole, and does not put its end into some gap that costs a seek.
const LONG_FILE: u64 = 16 << 20;

/// The right to write to a drive, which no dry run has.
pub(super) struct WriteAccess {
    pub tree: Arc<Tree>,
    pub set_aside: Arc<SetAside>,
    pub spins: bool,
    pub _lock: Option<FolderLock>,
}

pub(crate) struct OutputFile {
    tree: Arc<Tree>,
    path: PathBuf,
    history: History,
    attributes: FileAttributes,
    /// Why the file did not take them. The drive holds its data all the same.
    attribute_error: Mutex<Option<io::Error>>,
    spins: bool,
    /// A write that was given up may still be on a worker. It must not land in a later file.
    is_discarded: RwLock<bool>,
    has_failed: AtomicBool,
}

enum History {
    /// This run makes the file, so all that is in it comes from a source that it has just read.
    New { is_created: Mutex<bool> },
    /// The file may exist, with anybody's bytes.
    Old(Arc<SetAside>),
}

impl OutputFile {
    pub(super) fn new(
        access: &WriteAccess,
        path: PathBuf,
        attributes: FileAttributes,
    ) -> Arc<Self> {
        Self::with_history(access, path, attributes, History::New { is_created: Mutex::new(false) })
    }

    pub(super) fn old(
        access: &WriteAccess,
        path: PathBuf,
        attributes: FileAttributes,
    ) -> Arc<Self> {
        Self::with_history(access, path, attributes, History::Old(access.set_aside.clone()))
    }

    fn with_history(
        access: &WriteAccess,
        path: PathBuf,
        attributes: FileAttributes,
        history: History,
    ) -> Arc<Self> {
        let (tree, spins) = (access.tree.clone(), access.spins);
        let (attribute_error, is_discarded, has_failed) = Default::default();
        Arc::new(Self {
            tree,
            path,
            history,
            attributes,
            attribute_error,
            spins,
            is_discarded,
            has_failed,
        })
    }

    /// Writes bytes at their offsets, and creates the file even if there are none.
    pub(super) fn write<'a>(
        &self,
        cursor: &mut Cursor,
        parts: impl Iterator<Item = (u64, &'a [u8])>,
    ) -> Result<(), Fault> {
        self.write_and_finish(cursor, parts, false)
    }

    fn write_and_finish<'a>(
        &self,
        cursor: &mut Cursor,
        parts: impl Iterator<Item = (u64, &'a [u8])>,
        is_whole_file: bool,
    ) -> Result<(), Fault> {
        self.change(cursor, |file| {
            self.write_parts(file, parts)?;
            if is_whole_file {
                self.set_attributes(file);
            }
            Ok(())
        })
    }

    fn write_parts<'a>(
        &self,
        file: &File,
        parts: impl Iterator<Item = (u64, &'a [u8])>,
    ) -> io::Result<()> {
        for (offset, data) in parts {
            match &self.history {
                History::New { .. } => system::write_at(file, offset, data)?,
                History::Old(set_aside) => {
                    self.save_overwritten(set_aside, file, offset, data)?;
                    overwrite(file, offset, data)?;
                }
            }
            if data.len() >= LONG_WRITE && (!self.spins || offset >= LONG_FILE) {
                system::start_writeback(file, offset + data.len() as u64);
            }
        }
        Ok(())
    }

    /// Brings the file up to its length, which holes may have left it short of, and gives it its
    /// time and its mode.
    pub async fn finish(
        self: &Arc<Self>,
        job: &Job,
        priority: u64,
        length: u64,
    ) -> Result<(), Fault> {
        let output = self.clone();
        let finish = move |cursor: &mut Cursor| {
            output.change(cursor, |file| {
                if file.metadata()?.len() > length {
                    return Err(io::Error::other("another program has made the file longer"));
                }
                system::set_length(file, length)?;
                output.set_attributes(file);
                Ok(())
            })
        };
        Box::pin(job.workers.call(priority, finish)).await?;
        self.warn_of_attributes(&job.reporter);
        Ok(())
    }

    fn set_attributes(&self, file: &File) {
        *self.attribute_error.lock() = apply(&self.tree, file, self.attributes).err();
    }

    pub fn warn_of_attributes(&self, reporter: &Reporter) {
        if let Some(error) = self.attribute_error.lock().take() {
            reporter.warn(Warning::TimeNotSet {
                file: self.tree.path_of(&self.path),
                cause: error.to_string(),
            });
        }
    }

    /// Copies those of the extents that have their hash in `origin`, and returns the others.
    pub async fn copy_matching(
        self: &Arc<Self>,
        job: &Job,
        priority: u64,
        origin: &Origin,
        extents: &[Extent],
    ) -> Result<Vec<Extent>, Fault> {
        let unmatched = RefCell::new(Vec::new());
        let turns = Turns::default();
        let copy_group = async |group: &[Extent]| {
            let sink = WriteMatching {
                output: self.clone(),
                expected: group.to_vec(),
                is_whole_file: false,
            };
            let request = Request::of_extents(priority, group);
            let found = origin.read_in_turn(&job.workers, turns.take(), request, sink).await?;
            unmatched.borrow_mut().extend(mismatched(group, &found));
            if let Origin::File(_) = origin {
                job.reporter.transferred(group.iter().map(|extent| extent.length).sum());
            }
            Ok::<_, Fault>(())
        };
        job.workers.each_part(groups(extents, |extent| extent.length), copy_group).await?;
        let mut unmatched = unmatched.into_inner();
        unmatched.sort_by_key(|extent| extent.offset);
        Ok(unmatched)
    }

    /// Writes bytes if they have the extent's hash, and returns whether they do. If they are all of
    /// the file, it needs no [`OutputFile::finish`].
    pub async fn write_if_intact(
        self: &Arc<Self>,
        workers: &Workers,
        priority: u64,
        (extent, bytes): (Extent, Bytes),
        is_whole_file: bool,
    ) -> Result<bool, Fault> {
        let (request, hash) = (Request::new(priority, vec![extent.range()]), extent.hash);
        let sink = WriteMatching { output: self.clone(), expected: vec![extent], is_whole_file };
        let found = workers.run(request, Input::Fetched(vec![bytes]), sink).await?;
        Ok(found.iter().all(|found| found.hash == hash))
    }

    /// Whether a write has failed, for another cause than a full disk.
    pub fn has_failed(&self) -> bool {
        self.has_failed.load(Ordering::Relaxed)
    }

    /// Ends all writes, and deletes the file if this run made it.
    pub fn discard(&self) {
        *self.is_discarded.write() = true;
        if let History::New { is_created } = &self.history
            && *is_created.lock()
        {
            let _ = self.tree.remove_file(&self.path);
        }
    }

    fn save_overwritten(
        &self,
        set_aside: &SetAside,
        file: &File,
        offset: u64,
        data: &[u8],
    ) -> io::Result<()> {
        let range = offset..offset + data.len() as u64;
        let file_length = file.metadata()?.len();
        let old = read_range(file, &range).unwrap_or_else(|_| {
            // A dead sector has nothing to save, and writing over it is how a disk replaces it.
            let mut old = vec![0; range.end.min(file_length).saturating_sub(offset) as usize];
            read_what_is_left(self.tree.file_system(), file, offset, &mut old);
            old
        });
        let Some(span) = lost_span(&old, data) else { return Ok(()) };
        if offset == 0 && file_length <= range.end {
            return set_aside.save(&self.path, None, &old);
        }
        let lost = offset + span.start as u64..offset + span.end as u64;
        set_aside.save(&self.path, Some(lost), &old[span])
    }

    fn change(
        &self,
        cursor: &mut Cursor,
        change: impl FnOnce(&File) -> io::Result<()>,
    ) -> Result<(), Fault> {
        let is_discarded = self.is_discarded.read();
        if *is_discarded {
            return Ok(());
        }
        let changed = cursor.create_parent(&self.tree, &self.path).and_then(|(folder, name)| {
            let file = self.open(folder, name)?;
            change(&file)?;
            self.tree.sync_later(&self.path, file)
        });
        if changed.as_ref().is_err_and(|error| !system::is_full(error)) {
            self.has_failed.store(true, Ordering::Relaxed);
        }
        changed.map_err(|error| Fault::writing(&self.tree.path_of(&self.path), &error))
    }

    fn open(&self, folder: &Dir, name: &std::ffi::OsStr) -> io::Result<File> {
        if let History::New { is_created } = &self.history {
            let mut is_created = is_created.lock();
            if !*is_created {
                let file = folder.create_file(name, first_bits(self.attributes))?;
                *is_created = true;
                return Ok(file);
            }
        }
        open_or_create(folder, name, first_bits(self.attributes))
    }
}

/// Writes over bytes that may lie on dead sectors.
fn overwrite(file: &File, offset: u64, data: &[u8]) -> io::Result<()> {
    let Err(error) = system::write_at(file, offset, data) else { return Ok(()) };
    // To write a part of a sector, the system reads it first. So a file's last one is filled up.
    let end = offset + data.len() as u64;
    if end.is_multiple_of(SECTOR) || file.metadata()?.len() != end {
        return Err(error);
    }
    let mut padded = data.to_vec();
    padded.resize((end.next_multiple_of(SECTOR) - offset) as usize, 0);
    let written = system::write_at(file, offset, &padded);
    system::set_length(file, end).and(written)
}

/// Writes every piece, and keeps its hash.
pub(crate) struct WritePieces {
    pub output: Arc<OutputFile>,
    /// Whether a piece of zeros is left as a hole, which only a new file is sure to read as zeros.
    pub leaves_holes: bool,
    /// Whether they are written in the queue's order, so that the file lies in one piece.
    pub is_in_order: bool,
    /// Whether they are all of the file, which then needs no [`OutputFile::finish`].
    pub is_whole_file: bool,
    pub twins: Vec<Arc<Twin>>,
}

/// The same file on a copy of the drive. A write that fails there is no fault of the blob's.
pub(crate) struct Twin {
    pub output: Arc<OutputFile>,
    pub leaves_holes: bool,
    pub fault: Mutex<Option<Fault>>,
}

impl Sink for WritePieces {
    type Output = Vec<Extent>;

    fn needs_turn(&self) -> bool {
        self.is_in_order
    }

    fn take(self, pieces: Vec<Piece>, cursor: &mut Cursor) -> Result<Vec<Extent>, Fault> {
        let mut write = |output: &OutputFile, leaves_holes: bool| {
            let needed = pieces.iter().filter(|piece| !(leaves_holes && is_zero(&piece.data)));
            let parts = needed.map(|piece| (piece.offset, &piece.data[..]));
            output.write_and_finish(cursor, parts, self.is_whole_file)
        };
        write(&self.output, self.leaves_holes)?;
        for twin in &self.twins {
            let mut fault = twin.fault.lock();
            if fault.is_none() {
                *fault = write(&twin.output, twin.leaves_holes).err();
            }
        }
        Ok(pieces.iter().map(Piece::extent).collect())
    }
}

/// Writes the pieces that have their expected hash, and keeps the hashes of all.
struct WriteMatching {
    output: Arc<OutputFile>,
    expected: Vec<Extent>,
    is_whole_file: bool,
}

impl Sink for WriteMatching {
    type Output = Vec<Extent>;

    fn needs_turn(&self) -> bool {
        !self.is_whole_file || self.output.spins
    }

    fn take(self, pieces: Vec<Piece>, cursor: &mut Cursor) -> Result<Vec<Extent>, Fault> {
        let mut matching = Vec::new();
        for (piece, extent) in pieces.iter().zip(&self.expected) {
            if piece.hash == extent.hash {
                matching.push((piece.offset, &piece.data[..]));
            }
        }
        if !matching.is_empty() {
            self.output.write_and_finish(cursor, matching.into_iter(), self.is_whole_file)?;
        }
        Ok(pieces.iter().map(Piece::extent).collect())
    }
}
