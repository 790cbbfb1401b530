//! One-shot writes, and the receiving of a body into a scratch file.

use std::fs::File;
use std::io;
use std::sync::Arc;

use futures::TryStreamExt;
use manifest_core::{BlobPath, Md5};
use md5::Digest;
use transfer_engine::backend::{
    BackendError, Body, ErrorKind, Layout, Payload, Result, Target, Version,
};
use transfer_engine::base::disk::system;
use transfer_engine::base::threads::blocking;

use crate::attributes::first_bits;
use crate::commit::{PendingBlob, Syncing};
use crate::error::InStore;
use crate::names::random_name;
use crate::scratch::ScratchFile;
use crate::store::Store;

/// A stream is written once this much has gathered.
const WRITE_LENGTH: u64 = 512 << 10;

/// A body that is in a file, not yet synced.
pub(crate) struct Received {
    pub file: ScratchFile,
    pub handle: File,
    pub length: u64,
    pub md5: Md5,
}

pub(crate) fn write_payload(file: &File, mut offset: u64, data: &Payload) -> io::Result<()> {
    let start = offset;
    for buffer in data.buffers() {
        system::write_at(file, offset, buffer)?;
        offset += buffer.len() as u64;
    }
    if offset - start >= 1 << 20 {
        system::start_writeback(file, offset);
    }
    Ok(())
}

/// Writes a body for the blob at `path` to a scratch file.
pub(crate) async fn receive(
    store: Arc<Store>,
    path: BlobPath,
    body: Body,
    max_length: u64,
) -> Result<Received> {
    let (mut stream, claimed) = match body {
        Body::Streamed { stream, md5 } => (stream, md5),
        Body::Buffered(data) => {
            check_length(data.length(), max_length)?;
            return blocking(move || store.write_scratch(&path, &data)).await;
        }
    };
    let (file, mut handle) = blocking(move || store.create_scratch(&path)).await?;
    let mut hasher = md5::Md5::new();
    let mut length = 0;
    let mut has_ended = false;
    while !has_ended {
        let offset = length;
        let mut buffers = Vec::new();
        while length - offset < WRITE_LENGTH {
            let Some(buffer) = stream.try_next().await? else {
                has_ended = true;
                break;
            };
            length += buffer.len() as u64;
            check_length(length, max_length)?;
            buffers.push(buffer);
        }
        let write = move || {
            for buffer in &buffers {
                hasher.update(buffer);
            }
            write_payload(&handle, offset, &Payload::new(buffers))?;
            io::Result::Ok((handle, hasher))
        };
        (handle, hasher) = blocking(write).await.in_store()?;
    }
    let md5 = Body::check_md5(claimed, Md5::from_bytes(hasher.finalize().into()))?;
    Ok(Received { file, handle, length, md5 })
}

fn check_length(length: u64, max_length: u64) -> Result<()> {
    if length > max_length {
        let message = format!("a block may have at most {max_length} bytes");
        return Err(BackendError::new(ErrorKind::Refused, message));
    }
    Ok(())
}

impl Store {
    /// Writes bytes for the blob at `path` to a scratch file.
    pub fn write_scratch(&self, path: &BlobPath, data: &Payload) -> Result<Received> {
        let (file, handle) = self.create_scratch(path)?;
        write_payload(&handle, 0, data).in_store()?;
        Ok(Received { file, handle, length: data.length(), md5: data.md5_blocking() })
    }

    pub fn create_scratch(&self, path: &BlobPath) -> Result<(ScratchFile, File)> {
        let (_, writer) = self.writer_for(path.container_str())?;
        writer.scratch.create_file().in_store()
    }

    pub fn put(&self, target: Target, body: Received) -> Result<Version> {
        let target = target.with_default_md5(body.md5);
        let pending =
            PendingBlob::new(target, body.file, &body.handle, Layout::Plain, Syncing::EachFile);
        self.commit_one(pending.in_store()?)
    }

    /// The result of each put, in order, or an error that concerns them all.
    pub fn put_many(&self, puts: Vec<(Target, Payload)>) -> Result<Vec<Result<Version>>> {
        let (tree, writer) = self.writer()?;
        let syncing = Syncing::for_batch(tree, puts.len());
        // Batches that share a folder would wait for each other at every file.
        let folder_name = random_name();
        writer.scratch.folder.create_dir(&folder_name).in_store()?;
        let folder = Arc::new(writer.scratch.folder.open_dir(&folder_name).in_store()?);

        let mut checked_container = String::new();
        let mut write = |target: Target, data: Payload| {
            if target.path.container_str() != checked_container {
                self.require_container(target.path.container_str())?;
                checked_container = target.path.container_str().to_owned();
            }
            let (file, handle) =
                writer.scratch.create_file_in(&folder, first_bits(&target)).in_store()?;
            write_payload(&handle, 0, &data).in_store()?;
            let target = target.with_default_md5(data.md5_blocking());
            PendingBlob::new(target, file, &handle, Layout::Plain, syncing).in_store()
        };
        let mut batch = Vec::new();
        let mut failures = Vec::new();
        for (index, (target, data)) in puts.into_iter().enumerate() {
            match write(target, data) {
                Ok(pending) => batch.push(pending),
                Err(error) => failures.push((index, error)),
            }
        }
        let committed = self.commit(batch, syncing);
        let _ = writer.scratch.folder.remove_dir(folder_name);

        let mut results = committed?;
        for (index, error) in failures {
            results.insert(index, Err(error));
        }
        Ok(results)
    }
}
