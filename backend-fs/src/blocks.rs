//! Put Block and Put Block List. Each staged block is a file, and a commit copies them together.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};

use manifest_core::{BlobKind, BlobPath, BlockId, BlockRef, Md5, resolve_block_list};
use transfer_engine::backend::*;
use transfer_engine::support::system;

use crate::commit::{Pending, Syncing};
use crate::error::{InStore, changed, no_container, wrong_kind};
use crate::put::Received;
use crate::read::Current;
use crate::staging::StagedBlock;
use crate::store::Store;
use crate::writer::random_name;

/// How often a commit starts over because another writer changed the blob under it.
const TRIES: usize = 20;

/// Where a listed block's bytes are.
#[derive(Clone, Copy)]
enum Origin<'a> {
    Committed { offset: u64, length: u64 },
    Staged(&'a StagedBlock),
}

/// The offset and length of each block of a layout.
pub(crate) fn committed_blocks(layout: &Layout) -> HashMap<&BlockId, (u64, u64)> {
    let Layout::Blocks(blocks) = layout else { return HashMap::new() };
    let mut end = 0;
    let place = |block: &BlockInfo| {
        end += block.length;
        (end - block.length, block.length)
    };
    blocks.iter().map(|block| &block.id).zip(blocks.iter().map(place)).collect()
}

impl Store {
    pub fn stage_block(&self, path: &BlobPath, id: &BlockId, mut body: Received) -> Result<Md5> {
        if body.length == 0 {
            return Err(BackendError::new(ErrorKind::Refused, "a block cannot be empty"));
        }
        let current = self.reader()?.map_or(Ok(None), |mut reader| reader.current(path))?;
        if current.is_some_and(|current| current.kind() == BlobKind::Page) {
            return Err(wrong_kind());
        }
        let (_, writer) = self.writer()?;
        let block = StagedBlock { id: id.clone(), file: random_name(), length: body.length };
        body.handle.sync_data().in_store()?;
        body.file.folder.rename(&body.file.name, &writer.staged, &block.file).in_store()?;
        body.file.is_gone = true;

        let entered = system::sync_folder(&writer.staged).in_store().and_then(|()| {
            let locked = writer.lock()?;
            writer.collect_expired(&locked.catalog)?;
            writer.remove_staged(
                locked.catalog.transaction(|| locked.catalog.add_block(path, &block))?,
            );
            Ok(body.md5)
        });
        entered.inspect_err(|_| writer.remove_staged([block.file.clone()]))
    }

    pub fn staged_blocks(&self, path: &BlobPath) -> Result<Vec<BlockInfo>> {
        let reader = self.reader()?;
        let catalog = reader.as_ref().and_then(|reader| reader.catalog.as_ref());
        let blocks = catalog.map_or(Ok(Vec::new()), |catalog| catalog.staged_blocks(path))?;
        Ok(blocks
            .into_iter()
            .map(|block| BlockInfo { id: block.id, length: block.length })
            .collect())
    }

    pub fn commit_blocks(&self, target: &Target, list: &[BlockRef]) -> Result<Version> {
        for _ in 1..TRIES {
            match self.assemble(target, list)?.and_then(|pending| self.commit_one(pending)) {
                // If it was the caller's own condition that failed, the next try says so at once.
                Err(error)
                    if matches!(error.kind(), ErrorKind::ConditionFailed | ErrorKind::NotFound) => {
                }
                result => return result,
            }
        }
        Err(BackendError::new(ErrorKind::Transient, changed(&target.path).to_string()))
    }

    /// Copies the listed blocks into one file. This is done without the lock, so the inner error
    /// may mean only that another writer was faster.
    fn assemble(&self, target: &Target, list: &[BlockRef]) -> Result<Result<Pending>> {
        let path = &target.path;
        let (_, writer) = self.writer_for(path.container_str())?;
        let mut reader = self.reader()?.ok_or_else(|| no_container(path.container_str()))?;
        let (current, layout, staged) = {
            let locked = writer.lock()?;
            let current = reader.current(path)?;
            let layout = current
                .as_ref()
                .map_or(Ok(Layout::Plain), |current| reader.layout(path, current))?;
            (current, layout, locked.catalog.staged_blocks(path)?)
        };
        target.conditions.check(current.as_ref().map(Current::version).as_ref())?;
        if matches!(layout, Layout::Pages(_)) {
            return Err(wrong_kind());
        }
        let committed = committed_blocks(&layout);
        let staged: HashMap<_, _> = staged.iter().map(|block| (&block.id, block)).collect();
        let origins = resolve_block_list(
            list,
            |id| committed.get(id).map(|&(offset, length)| Origin::Committed { offset, length }),
            |id| staged.get(id).map(|block| Origin::Staged(block)),
        )?;
        let base = current
            .filter(|_| origins.iter().any(|origin| matches!(origin, Origin::Committed { .. })));

        let mut copy_all = || {
            let old = base.as_ref().map(|base| reader.open(path, base)).transpose()?;
            let (file, handle) = writer.create(writer.scratch()).in_store()?;
            let (mut blocks, mut end) = (Vec::with_capacity(list.len()), 0);
            for (entry, origin) in list.iter().zip(&origins) {
                let length = match (*origin, &old) {
                    (Origin::Committed { offset, length }, Some(old)) => {
                        copy(old, offset, length, &handle)
                    }
                    (Origin::Staged(block), _) => writer
                        .staged
                        .open(&block.file)
                        .and_then(|from| copy(&from.into_std(), 0, block.length, &handle)),
                    (Origin::Committed { .. }, None) => return Err(changed(path)),
                }
                .in_store()?;
                if length >= 1 << 20 {
                    system::start_writeback(&handle, end + length);
                }
                end += length;
                blocks.push(BlockInfo { id: entry.id.clone(), length });
            }
            let mut pending = Pending::new(
                target.clone(),
                file,
                &handle,
                Layout::Blocks(blocks),
                Syncing::EachFile,
            )
            .in_store()?;
            pending.based_on = base.as_ref().map(|base| base.version().etag);
            Ok(pending)
        };
        Ok(copy_all())
    }
}

fn copy(mut from: &File, offset: u64, length: u64, mut to: &File) -> io::Result<u64> {
    from.seek(SeekFrom::Start(offset))?;
    match io::copy(&mut from.take(length), &mut to)? {
        copied if copied == length => Ok(length),
        _ => Err(io::Error::other("a block is shorter than it was written")),
    }
}
