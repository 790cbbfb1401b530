//! Put Block, Put Block List, and the list of staged blocks.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use manifest_core::limits::{MAX_LARGE_BLOCK_LENGTH, MAX_STAGED_BLOCKS};
use manifest_core::{BlobKind, BlobPath, BlockId, BlockRef, BlockSource, Md5, resolve_block_list};

use super::names::Folder;
use super::record::Record;
use super::segment::Segment;
use super::stamp::{NO_GENERATION, Stored};
use super::wrapper::{NamedBlocks, REQUESTS_AT_ONCE, patiently};
use super::write::Write;
use crate::store::backend::{
    BackendError, BlockInfo, Body, ErrorKind, Received, Result, Target, Version,
};

impl NamedBlocks {
    pub(super) async fn stage(&self, path: &BlobPath, id: &BlockId, body: Body) -> Result<Md5> {
        let body = Received::new(body, MAX_LARGE_BLOCK_LENGTH).await?;
        if matches!(&body, Received::InMemory(data) if data.length() == 0) {
            return Err(BackendError::new(ErrorKind::Refused, "a block cannot be empty"));
        }
        let write = self.start_write(&Target::new(path.clone())).await?;
        refuse_page_blob(&write)?;
        let folder = Folder::staged(path, write.old_generation());
        self.require_room(&folder, id).await?;

        let block = Target::new(folder.block(id)?);
        match body {
            Received::InMemory(data) => {
                let md5 = data.md5().await;
                self.inner.put(&block, data.with_md5(md5).into()).await?;
                Ok(md5)
            }
            Received::Spooled(spool) => {
                let segments = vec![Segment::of_spool(&spool)];
                let upload = self.assemble(block, BlobKind::Block, segments, 1).await?;
                if let Err(error) = upload.commit().await {
                    let _ = upload.abort().await;
                    return Err(error);
                }
                Ok(spool.md5)
            }
        }
    }

    /// Fails if the id is unlike those in the folder, or would be one too many.
    async fn require_room(&self, folder: &Folder, id: &BlockId) -> Result<()> {
        let Some(other) = self.first_in(folder).await? else {
            self.staged_counts.set(folder, 1);
            return Ok(());
        };
        let length = folder.id_of(&other).map_or(id.byte_length(), |other| other.byte_length());
        if length != id.byte_length() {
            let message = format!(
                "the blob's staged blocks have ids of {length} bytes, and all must be alike"
            );
            return Err(BackendError::new(ErrorKind::BlockIdLength, message));
        }
        if self.staged_counts.add_one(folder) {
            return Ok(());
        }
        let blocks = self.all_in(folder).await?;
        let count = blocks.len() + usize::from(!blocks.contains(&folder.block(id)?));
        if count > MAX_STAGED_BLOCKS {
            let message = format!("a blob may have at most {MAX_STAGED_BLOCKS} staged blocks");
            return Err(BackendError::new(ErrorKind::TooManyBlocks, message));
        }
        self.staged_counts.set(folder, count);
        Ok(())
    }

    pub(super) async fn list_staged(&self, path: &BlobPath) -> Result<Vec<BlockInfo>> {
        let generation =
            self.stored(path).await?.as_ref().map_or(NO_GENERATION, Stored::generation);
        let folder = Folder::staged(path, generation);
        let ids =
            self.all_in(&folder).await?.iter().filter_map(|block| folder.id_of(block)).collect();
        let found = self.find_staged(&folder, ids).await?.into_iter();
        let mut blocks =
            Vec::from_iter(found.map(|(id, segment)| BlockInfo { id, length: segment.length() }));
        blocks.sort_by(|a, b| a.id.cmp(&b.id));
        Ok(blocks)
    }

    pub(super) async fn commit_list(&self, target: &Target, list: &[BlockRef]) -> Result<Version> {
        // What is wrong with the list itself needs no request.
        resolve_block_list(list, |_| Some(()), |_| Some(()))?;
        self.write_with(target, |write| self.try_commit(write, list)).await
    }

    async fn try_commit(&self, mut write: Write, list: &[BlockRef]) -> Result<Version> {
        refuse_page_blob(&write)?;
        let folder = Folder::staged(&write.target.path, write.old_generation());
        let wanted = list.iter().filter(|entry| entry.source != BlockSource::Committed);
        let staged =
            self.find_staged(&folder, wanted.map(|entry| entry.id.clone()).collect()).await?;
        let mut committed = HashMap::new();
        if list.iter().any(|entry| !staged.contains_key(&entry.id))
            && let Some(old) = &write.old
        {
            committed = self.committed_blocks(old).await?;
            write.is_guarded = true;
        }
        let found =
            resolve_block_list(list, |id| committed.get(id).cloned(), |id| staged.get(id).cloned());
        let segments = match found {
            Ok(segments) => segments,
            Err(missing) => {
                // Another commit may have just made the staged blocks committed ones.
                let now = self.stored(&write.target.path).await?;
                if now.as_ref().map_or(NO_GENERATION, Stored::generation) != write.old_generation()
                {
                    return Err(BackendError::new(
                        ErrorKind::ConditionFailed,
                        "the blob has changed",
                    ));
                }
                return Err(missing.into());
            }
        };

        let blocks = list.iter().zip(&segments).map(|(entry, it)| (entry.id.clone(), it.length()));
        let length = segments.iter().map(Segment::length).sum();
        write.record = Record::new(&write.target.path, length, blocks.collect(), Vec::new());
        // Blocks are mostly of one length, and chunks that are whole blocks can be copied.
        let unit = segments.first().map_or(1, Segment::length);
        let upload = self.assemble(write.inner_target()?, BlobKind::Block, segments, unit).await?;
        write.land_upload(upload).await
    }

    /// Those of the ids that are staged.
    async fn find_staged(
        &self,
        folder: &Folder,
        ids: BTreeSet<BlockId>,
    ) -> Result<HashMap<BlockId, Segment>> {
        let looks = stream::iter(ids).map(|id| async move {
            let block = folder.block(&id)?;
            let Some(object) = patiently(|| self.inner.stat(&block)).await? else {
                return Ok(None);
            };
            let range = 0..object.length;
            Ok(Some((id, Segment::of_object(&Arc::new(object), range))))
        });
        let found: Result<Vec<_>> = looks.buffer_unordered(REQUESTS_AT_ONCE).try_collect().await;
        Ok(found?.into_iter().flatten().collect())
    }

    async fn committed_blocks(&self, old: &Stored) -> Result<HashMap<BlockId, Segment>> {
        let (object, mut start) = (Arc::new(old.object.clone()), 0);
        let mut blocks = HashMap::new();
        for (id, length) in self.record_of(old).await?.map_or(Vec::new(), |record| record.blocks) {
            blocks.insert(id, Segment::of_object(&object, start..start + length));
            start += length;
        }
        Ok(blocks)
    }
}

fn refuse_page_blob(write: &Write) -> Result<()> {
    if write.old.as_ref().is_some_and(|old| old.object.kind == BlobKind::Page) {
        return Err(BackendError::new(ErrorKind::WrongBlobKind, "a page blob has no blocks"));
    }
    Ok(())
}
