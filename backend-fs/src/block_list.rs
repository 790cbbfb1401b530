//! Put Block List: makes one file of the listed blocks, and commits it.
//!
//! The blocks are joined without the store's lock, since that can take minutes. The commit then
//! checks that the blob which gave some of them is still current, and starts over if it is not.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};

use manifest_core::{BlobPath, BlockId, BlockRef, resolve_block_list};
use transfer_engine::backend::{
    BackendError, BlockInfo, ErrorKind, Layout, Result, Target, Version,
};
use transfer_engine::base::disk::{Access, system};

use crate::commit::{PendingBlob, Syncing};
use crate::error::{InStore, changed, no_container, wrong_kind};
use crate::reader::CurrentBlob;
use crate::scratch::ScratchFile;
use crate::store::Store;
use crate::writer::Writer;

/// How often a commit starts over because another writer changed the blob under it.
const TRIES: usize = 20;

/// Where a listed block's bytes are.
#[derive(Clone, Copy)]
struct BlockPlace<'a> {
    /// A staged file, or `None` for that of the blob.
    staged: Option<&'a str>,
    start: u64,
    length: u64,
}

/// The offset and length of each block of a layout.
pub(crate) fn committed_blocks(layout: &Layout) -> HashMap<&BlockId, (u64, u64)> {
    let mut places = HashMap::new();
    if let Layout::Blocks(blocks) = layout {
        let mut offset = 0;
        for block in blocks {
            places.insert(&block.id, (offset, block.length));
            offset += block.length;
        }
    }
    places
}

impl Store {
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

    /// Gets the listed blocks into one file. This is done without the lock, so the inner error may
    /// mean only that another writer was faster.
    fn assemble(&self, target: &Target, list: &[BlockRef]) -> Result<Result<PendingBlob>> {
        let path = &target.path;
        let (_, writer) = self.writer_for(path.container_str())?;
        let mut reader = self.reader()?.ok_or_else(|| no_container(path.container_str()))?;
        let (current, layout, staged) = {
            let locked = writer.lock()?;
            let current = reader.current(path)?;
            let layout = current
                .as_ref()
                .map_or(Ok(Layout::Plain), |current| reader.layout(path, current))?;
            (current, layout, locked.catalog.staged_blocks(path, &writer.staged)?)
        };
        target.conditions.check(current.as_ref().map(CurrentBlob::version).as_ref())?;
        if matches!(layout, Layout::Pages(_)) {
            return Err(wrong_kind());
        }
        let committed = committed_blocks(&layout);
        let staged: HashMap<_, _> = staged.iter().map(|block| (&block.id, block)).collect();
        let places = resolve_block_list(
            list,
            |id| {
                committed.get(id).map(|&(start, length)| BlockPlace { staged: None, start, length })
            },
            |id| {
                let block = staged.get(id)?;
                Some(BlockPlace {
                    staged: Some(&block.file),
                    start: block.start,
                    length: block.length,
                })
            },
        )?;
        let base = current.filter(|_| places.iter().any(|place| place.staged.is_none()));

        let mut join = || {
            let old = base.as_ref().map(|base| reader.open(path, base)).transpose()?;
            let (file, handle) = match finished_draft(writer, path, &places) {
                Some(name) => writer
                    .staged
                    .open(name, Access::Write)
                    .map(|handle| (ScratchFile::staged(&writer.staged, name), handle)),
                None => copy_together(writer, old.as_ref(), &places),
            }
            .in_store()?;
            let info = |(entry, place): (&BlockRef, &BlockPlace<'_>)| BlockInfo {
                id: entry.id.clone(),
                length: place.length,
            };
            let layout = Layout::Blocks(list.iter().zip(&places).map(info).collect());
            let pending =
                PendingBlob::new(target.clone(), file, &handle, layout, Syncing::EachFile);
            let based_on = base.as_ref().map(|base| base.version().etag);
            Ok(PendingBlob { based_on, ..pending.in_store()? })
        };
        Ok(join())
    }
}

/// The name of the blob's draft, if that holds these blocks end to end and nothing else.
fn finished_draft<'a>(
    writer: &Writer,
    path: &BlobPath,
    places: &[BlockPlace<'a>],
) -> Option<&'a str> {
    let name = places.first()?.staged?;
    let mut end = 0;
    let mut is_end_to_end = true;
    for place in places {
        is_end_to_end &= place.staged == Some(name) && place.start == end;
        end += place.length;
    }
    let has_nothing_else = writer.drafts.close(path, name, places.len());
    if is_end_to_end && has_nothing_else { Some(name) } else { None }
}

fn copy_together(
    writer: &Writer,
    old: Option<&File>,
    places: &[BlockPlace<'_>],
) -> io::Result<(ScratchFile, File)> {
    let (file, handle) = writer.scratch.create_file()?;
    let mut end = 0;
    for place in places {
        match place.staged {
            Some(name) => copy(&writer.staged.open(name, Access::Read)?, place, &handle)?,
            None => copy(old.ok_or(io::ErrorKind::NotFound)?, place, &handle)?,
        }
        end += place.length;
        if place.length >= 1 << 20 {
            system::start_writeback(&handle, end);
        }
    }
    Ok((file, handle))
}

fn copy(mut from: &File, place: &BlockPlace<'_>, mut to: &File) -> io::Result<()> {
    from.seek(SeekFrom::Start(place.start))?;
    match io::copy(&mut from.take(place.length), &mut to)? {
        copied if copied == place.length => Ok(()),
        _ => Err(io::Error::other("a block is shorter than it was written")),
    }
}
