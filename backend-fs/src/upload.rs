//! Uploads in chunks. Each chunk is written once, at its place in one staged file, and the commit
//! is a rename.
//!
//! The file is named after the blob and its fingerprint, and a later try hashes what it finds
//! there. So an upload needs no token and no sync per chunk.

use std::fs::File;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use manifest_core::{BlobKind, Md5};
use transfer_engine::backend::{
    BackendError, BlockInfo, Chunk, ErrorKind, Held, Layout, Payload, Result, Upload, UploadPlan,
    Version, async_trait,
};
use transfer_engine::base::disk::{is_zero, open_or_create, system};
use transfer_engine::base::ranges;
use transfer_engine::base::threads::blocking;
use transfer_engine::md5_each;

use crate::attributes::first_bits;
use crate::block_list::committed_blocks;
use crate::commit::{PendingBlob, Syncing};
use crate::error::InStore;
use crate::names::random_name;
use crate::put::write_payload;
use crate::scratch::ScratchFile;
use crate::store::Store;

/// The bytes hashed together when an upload begins. They lie outside the job's buffers.
const CHECKED_AT_ONCE: u64 = 16 << 20;

pub(crate) struct LocalUpload {
    /// Shared with the threads that do the file work.
    staged: Arc<Staged>,
}

struct Staged {
    store: Arc<Store>,
    plan: UploadPlan,
    name: String,
    file: File,
    /// Whether the file was empty at the start, so that all it lacks reads as zeros.
    is_new: bool,
    held: Vec<Held>,
    is_written: Vec<AtomicBool>,
    /// Once the file is the blob, nothing may touch it.
    is_committed: AtomicBool,
}

impl LocalUpload {
    pub fn begin(store: Arc<Store>, plan: UploadPlan) -> Result<Self> {
        let path = &plan.target.path;
        let (_, writer) = store.writer_for(path.container_str())?;
        let (name, file) = {
            // Under the lock, no other process can be renaming this file into place.
            let locked = writer.lock()?;
            let mut name = Md5::of(format!("{path}\n{}", plan.fingerprint).as_bytes()).to_string();
            let mut file = open_or_create(&writer.staged, name.as_ref(), first_bits(&plan.target))
                .in_store()?;
            while system::is_locked_elsewhere(&file) {
                name = random_name();
                file = open_or_create(&writer.staged, name.as_ref(), first_bits(&plan.target))
                    .in_store()?;
            }
            locked.catalog.transaction(|| locked.catalog.add_upload(path, &name))?;
            (name, file)
        };
        let length = file.metadata().in_store()?.len();
        let held = vec![Held::No; plan.chunks.len()];
        let is_written = plan.chunks.iter().map(|_| AtomicBool::new(false)).collect();
        let mut staged = Staged {
            store,
            plan,
            name,
            file,
            is_new: length == 0,
            held,
            is_written,
            is_committed: AtomicBool::new(false),
        };
        staged.find_written(length)?;
        staged.take_from_current_blob()?;
        Ok(Self { staged: Arc::new(staged) })
    }
}

impl Staged {
    fn find_written(&mut self, length: u64) -> Result<()> {
        let data = system::data_ranges(&self.file, length);
        let mut places = Vec::new();
        for (index, chunk) in self.plan.chunks.iter().enumerate() {
            if ranges::covers(&data, &chunk.range) {
                places.push((index, chunk.range.start));
            }
        }
        each_intact(&self.file, &self.plan.chunks, &places, |index, _| {
            self.held[index] = Held::Staged;
            Ok(())
        })
    }

    /// Copies the blocks that the blob has already. They are hashed, since a file can rot.
    fn take_from_current_blob(&mut self) -> Result<()> {
        let path = &self.plan.target.path;
        let Some(mut reader) = self.store.reader()? else { return Ok(()) };
        let Some(current) = reader.current(path)? else { return Ok(()) };
        let (Ok(layout), Ok(old)) = (reader.layout(path, &current), reader.open(path, &current))
        else {
            return Ok(());
        };
        let committed = committed_blocks(&layout);
        let mut places = Vec::new();
        for (index, chunk) in self.plan.chunks.iter().enumerate() {
            if self.held[index] == Held::No
                && chunk.id_proves_content()
                && let Some(id) = &chunk.id
                && let Some(&(offset, length)) = committed.get(id)
                && length == chunk.length()
            {
                places.push((index, offset));
            }
        }
        each_intact(&old, &self.plan.chunks, &places, |index, data| {
            self.held[index] = Held::Committed;
            write_payload(&self.file, self.plan.chunks[index].range.start, &data.into()).in_store()
        })
    }

    fn write(&self, index: usize, data: &Payload) -> Result<()> {
        let has_ended = self.is_committed.load(Ordering::SeqCst);
        let chunk = match self.plan.chunks.get(index) {
            Some(chunk) if chunk.length() == data.length() && !has_ended => chunk,
            _ => {
                let message = "the chunk is not one of the plan's";
                return Err(BackendError::new(ErrorKind::InvalidRange, message));
            }
        };
        if !(self.is_new && data.buffers().iter().all(|buffer| is_zero(buffer))) {
            write_payload(&self.file, chunk.range.start, data).in_store()?;
        }
        self.is_written[index].store(true, Ordering::SeqCst);
        Ok(())
    }

    fn commit(&self) -> Result<Version> {
        let is_missing = |(held, is_written): (&Held, &AtomicBool)| {
            *held == Held::No && !is_written.load(Ordering::SeqCst)
        };
        if self.held.iter().zip(&self.is_written).any(is_missing)
            || self.is_committed.load(Ordering::SeqCst)
        {
            return Err(BackendError::new(
                ErrorKind::InvalidBlockList,
                "the upload lacks a chunk, or has ended",
            ));
        }
        let chunks = self.plan.chunks.iter();
        let layout = match self.plan.kind {
            BlobKind::Page => {
                Layout::Pages(ranges::joined(chunks.map(|chunk| chunk.range.clone())))
            }
            BlobKind::Block => {
                let blocks = chunks
                    .map(|chunk| Some(BlockInfo { id: chunk.id.clone()?, length: chunk.length() }));
                blocks.collect::<Option<_>>().map_or(Layout::Plain, Layout::Blocks)
            }
        };
        system::set_length(&self.file, self.plan.length).in_store()?;
        let (_, writer) = self.store.writer()?;
        let file = ScratchFile::staged(&writer.staged, &self.name);
        let pending =
            PendingBlob::new(self.plan.target.clone(), file, &self.file, layout, Syncing::EachFile)
                .in_store()?;
        let version = self.store.commit_one(pending).inspect_err(|_| {
            if self.plan.target.file.mode.is_some() {
                // Another try must be able to write to it.
                let _ = system::set_mode(&self.file, first_bits(&self.plan.target));
            }
        })?;
        self.is_committed.store(true, Ordering::SeqCst);
        Ok(version)
    }

    fn abort(&self) -> Result<()> {
        if self.is_committed.swap(true, Ordering::SeqCst) {
            return Ok(());
        }
        let (_, writer) = self.store.writer()?;
        writer.staged.remove_file(&self.name).in_store()
    }
}

/// Reads each chunk at its place in `file`, and passes on those that have their hash.
fn each_intact(
    file: &File,
    chunks: &[Chunk],
    places: &[(usize, u64)],
    mut intact: impl FnMut(usize, Vec<u8>) -> Result<()>,
) -> Result<()> {
    static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
    let Some(longest) = places.iter().map(|&(index, _)| chunks[index].length()).max() else {
        return Ok(());
    };
    let _guard = ONE_AT_A_TIME.lock().unwrap_or_else(PoisonError::into_inner);
    for group in places.chunks((CHECKED_AT_ONCE / longest.max(1)).clamp(1, 256) as usize) {
        let read = |&(index, offset): &(usize, u64)| {
            let mut data = vec![0; chunks[index].length() as usize];
            let length = system::read_at(file, offset, &mut data).unwrap_or(0);
            data.truncate(length);
            data
        };
        let all: Vec<_> = group.iter().map(read).collect();
        let hashes = md5_each(&all.iter().map(Vec::as_slice).collect::<Vec<_>>());
        for ((&(index, _), data), hash) in group.iter().zip(all).zip(hashes) {
            if chunks[index].hash == Some(hash) {
                intact(index, data)?;
            }
        }
    }
    Ok(())
}

#[async_trait]
impl Upload for LocalUpload {
    fn holds(&self, index: usize) -> Held {
        self.staged.held.get(index).copied().unwrap_or(Held::No)
    }

    async fn write(&self, index: usize, data: Payload) -> Result<()> {
        let staged = self.staged.clone();
        blocking(move || staged.write(index, &data)).await
    }

    async fn commit(&self) -> Result<Version> {
        let staged = self.staged.clone();
        blocking(move || staged.commit()).await
    }

    async fn abort(&self) -> Result<()> {
        let staged = self.staged.clone();
        blocking(move || staged.abort()).await
    }
}
