//! A version of a blob that stays readable while the blob changes.
//!
//! A block blob's file is only ever replaced, so it is enough to keep it open. A page blob's is
//! written in place, so this process first gives each of its readers the bytes that it overwrites.
//! A reader fails if another process has written there.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use manifest_core::limits::MAX_EXTENT_LENGTH;
use manifest_core::{BlobKind, BlobPath};
use transfer_engine::backend::{BackendError, Bytes, ETag, ErrorKind, Result};
use transfer_engine::base::disk::{FileStamp, system};
use transfer_engine::base::ranges;

use crate::error::{InStore, changed};
use crate::page_write::PageWrite;
use crate::reader::{Reader, is_same_content};
use crate::scratch::{ScratchFile, ScratchFolder};

pub(crate) struct OpenBlob {
    path: BlobPath,
    kind: BlobKind,
    file: File,
    /// A write that belongs to this version, and that the file may lack.
    unfinished: Option<PageWrite>,
    state: Mutex<State>,
}

struct State {
    /// The file, and the blob's tag, after the last change that this reader was told of.
    stamp: FileStamp,
    etag: ETag,
    /// The ranges that have been overwritten since it was opened.
    saved: Vec<Range<u64>>,
    /// Has their old bytes, at their own offsets.
    old_bytes: Option<(File, ScratchFile)>,
}

/// The page blobs that this process is reading.
#[derive(Default)]
pub(crate) struct OpenPageBlobs(Mutex<Vec<Weak<OpenBlob>>>);

/// A change of a page blob that keeps its file.
pub(crate) struct Change<'a> {
    pub path: &'a BlobPath,
    pub before: ETag,
    pub after: ETag,
    pub overwrites: &'a [Range<u64>],
}

impl OpenPageBlobs {
    /// Opens the version of any blob that has this tag.
    pub fn open(
        &self,
        reader: &mut Reader<'_>,
        path: &BlobPath,
        etag: &ETag,
    ) -> Result<Arc<OpenBlob>> {
        let current = reader.pinned(path, etag)?;
        let (kind, stamp) = (current.kind(), current.file.stamp);
        let open = |file, unfinished| {
            let state = State { stamp, etag: etag.clone(), saved: Vec::new(), old_bytes: None };
            Arc::new(OpenBlob { path: path.clone(), kind, file, unfinished, state: state.into() })
        };
        if kind == BlobKind::Block {
            return Ok(open(reader.open(path, &current)?, None));
        }
        let mut all = lock(&self.0);
        let unfinished = reader.unfinished_write(path, &current)?;
        let blob = open(reader.open_even_if_written(path, &current)?, unfinished);
        reader.pinned(path, etag)?;
        lock(&blob.state).stamp = FileStamp::of(&blob.file).in_store()?;
        all.retain(|other| other.strong_count() > 0);
        all.push(Arc::downgrade(&blob));
        Ok(blob)
    }

    /// Runs `make`, which makes the change, while the blob's readers wait. Needs the store's lock.
    pub fn around(
        &self,
        scratch: &ScratchFolder,
        change: Change<'_>,
        make: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let all = lock(&self.0);
        let open = all.iter().filter_map(Weak::upgrade).filter(|blob| blob.path == *change.path);
        let open = Vec::from_iter(open);
        let mut readers = Vec::from_iter(open.iter().map(|blob| (&blob.file, lock(&blob.state))));
        // One that is left out will fail, which must not keep the write from happening.
        readers.retain_mut(|(file, state)| {
            state.etag == change.before && state.save(file, change.overwrites, scratch).is_ok()
        });
        make()?;
        for (file, state) in &mut readers {
            (state.stamp, state.etag) = (FileStamp::of(file).in_store()?, change.after.clone());
        }
        Ok(())
    }
}

impl OpenBlob {
    /// Reads into `data`. `reader` is asked for only if this is a page blob.
    pub fn read<'a>(
        &self,
        range: Range<u64>,
        mut data: Vec<u8>,
        reader: impl FnOnce() -> Result<Reader<'a>>,
    ) -> Result<Bytes> {
        let mut state = lock(&self.state);
        if range.start > range.end || range.end > state.stamp.length {
            let message = "the range is outside the blob";
            return Err(BackendError::new(ErrorKind::InvalidRange, message));
        }
        data.resize((range.end - range.start) as usize, 0);
        let length = system::read_at(&self.file, range.start, &mut data).in_store()?;
        let stamp = FileStamp::of(&self.file).in_store()?;
        let current = match self.kind {
            BlobKind::Block => None,
            BlobKind::Page => reader()?.current(&self.path)?,
        };
        // A file's time is too coarse to show every write, but its blob's tag does.
        let is_as_known = match current.filter(|it| it.file.stamp.inode == stamp.inode) {
            Some(current) => current.version().etag == state.etag,
            None => is_same_content(&stamp, &state.stamp),
        };
        if length < data.len() || !is_as_known {
            return Err(changed(&self.path));
        }
        state.stamp = stamp;
        state.restore(&range, &mut data).in_store()?;
        if let Some(write) = &self.unfinished {
            write.lay_over(&range, &mut data);
        }
        Ok(data.into())
    }
}

impl State {
    fn save(
        &mut self,
        file: &File,
        overwritten: &[Range<u64>],
        scratch: &ScratchFolder,
    ) -> io::Result<()> {
        let unsaved = ranges::without(overwritten, &self.saved);
        for part in unsaved.iter().flat_map(|range| ranges::cut(range.clone(), MAX_EXTENT_LENGTH)) {
            let (old_bytes, _) = match &mut self.old_bytes {
                Some(old_bytes) => old_bytes,
                none => none.insert(scratch.create_file().map(|(name, file)| (file, name))?),
            };
            let mut bytes = vec![0; (part.end - part.start) as usize];
            system::read_at(file, part.start, &mut bytes)?;
            system::write_at(old_bytes, part.start, &bytes)?;
        }
        self.saved = ranges::joined(self.saved.iter().cloned().chain(unsaved));
        Ok(())
    }

    /// Puts the old bytes back into `data`, which was read from this range.
    fn restore(&self, range: &Range<u64>, data: &mut [u8]) -> io::Result<()> {
        let Some((old_bytes, _)) = &self.old_bytes else { return Ok(()) };
        for part in ranges::within(&self.saved, range) {
            let place = (part.start - range.start) as usize..(part.end - range.start) as usize;
            system::read_at(old_bytes, part.start, &mut data[place])?;
        }
        Ok(())
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
