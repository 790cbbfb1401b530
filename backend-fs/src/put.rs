//! One-shot writes, and the receiving of a body into a scratch file.

use std::fs::File;
use std::io;
use std::sync::Arc;

use futures::TryStreamExt;
use manifest_core::{BlobPath, Md5};
use md5::Digest;
use transfer_engine::backend::*;
use transfer_engine::disk::system;
use transfer_engine::threads::blocking;

use crate::LocalStore;
use crate::commit::{PendingBlob, Syncing};
use crate::error::InStore;
use crate::store::Store;
use crate::writer::{ScratchFile, random_name};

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

impl LocalStore {
    /// Writes a body for the blob at `path` to a scratch file.
    pub(crate) async fn receive(
        &self,
        path: BlobPath,
        body: Body,
        max_length: u64,
    ) -> Result<Received> {
        let check = move |length| match length > max_length {
            true => Err(BackendError::new(
                ErrorKind::Refused,
                format!("a block may have at most {max_length} bytes"),
            )),
            false => Ok(length),
        };

        let (mut stream, claimed) = match body {
            Body::Streamed { stream, md5 } => (stream, md5),
            Body::Buffered(data) => {
                check(data.length())?;
                return self.run(move |store| store.write_scratch(&path, &data)).await;
            }
        };
        let (file, mut handle) = self.run(move |store| store.create_scratch(&path)).await?;
        let (mut hasher, mut length, mut has_ended) = (md5::Md5::new(), 0, false);
        while !has_ended {
            let (offset, mut buffers) = (length, Vec::new());
            while !has_ended && length - offset < WRITE_LENGTH {
                let next = stream.try_next().await?;
                has_ended = next.is_none();
                length = check(length + next.as_ref().map_or(0, Bytes::len) as u64)?;
                buffers.extend(next);
            }
            let write = move || {
                let hasher = buffers.iter().fold(hasher, Digest::chain_update);
                write_payload(&handle, offset, &Payload::new(buffers)).map(|()| (handle, hasher))
            };
            (handle, hasher) = blocking(write).await.in_store()?;
        }
        let md5 = Body::check_md5(claimed, Md5::from_bytes(hasher.finalize().into()))?;
        Ok(Received { file, handle, length, md5 })
    }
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
        writer.create(writer.scratch()).in_store()
    }
    pub fn put(&self, target: Target, body: Received) -> Result<Version> {
        let target = target.with_default_md5(body.md5);
        self.commit_one(
            PendingBlob::new(target, body.file, &body.handle, Layout::Plain, Syncing::EachFile)
                .in_store()?,
        )
    }

    pub fn put_many(&self, puts: Vec<(Target, Payload)>) -> Result<Vec<Result<Version>>> {
        let (tree, writer) = self.writer()?;
        let syncing = Syncing::for_batch(tree, puts.len());
        // Batches that share a folder would wait for each other at every file.
        let name = random_name();
        let folder =
            writer.scratch().create_dir(&name).and_then(|()| writer.scratch().open_dir(&name));
        let folder = Arc::new(folder.in_store()?);

        let (mut batch, mut container) = (Vec::new(), String::new());
        let mut write = |(target, data): (Target, Payload)| {
            if target.path.container_str() != container {
                self.require_container(target.path.container_str())?;
                container = target.path.container_str().to_owned();
            }
            let (file, handle) = writer.create(&folder).in_store()?;
            write_payload(&handle, 0, &data).in_store()?;
            let target = target.with_default_md5(data.md5_blocking());
            batch.push(PendingBlob::new(target, file, &handle, Layout::Plain, syncing).in_store()?);
            Ok(())
        };
        let written: Vec<Result<()>> = puts.into_iter().map(&mut write).collect();
        let committed = self.commit(batch, syncing);
        let _ = writer.scratch().remove_dir(name);

        let mut committed = committed?.into_iter();
        Ok(written
            .into_iter()
            .filter_map(|written| {
                written.map_or_else(|error| Some(Err(error)), |()| committed.next())
            })
            .collect())
    }
}
