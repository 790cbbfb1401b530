//! Put Block, and the list of staged blocks.

use std::io;
use std::path::Path;
use std::sync::atomic::Ordering;

use manifest_core::{BlobKind, BlobPath, BlockId, Md5};
use transfer_engine::backend::{BackendError, BlockInfo, ErrorKind, Payload, Result};
use transfer_engine::base::disk::{if_found, system};

use crate::drafts::Place;
use crate::error::{InStore, wrong_kind};
use crate::names::{OWN_FOLDER, STAGED_FOLDER, random_name};
use crate::put::{Received, write_payload};
use crate::staging::StagedBlock;
use crate::store::Store;
use crate::writer::Writer;

impl Store {
    /// Stages a block in its blob's draft if it can, and else in a file of its own.
    pub fn stage_payload(&self, path: &BlobPath, id: &BlockId, data: &Payload) -> Result<Md5> {
        let length = data.length();
        let writer = self.writer_for_block(path, length)?;
        if let Some(place) = writer.drafts.place(&writer.staged, path, id, length).in_store()? {
            let written = write_to_draft(writer, &place, data);
            let block =
                StagedBlock { id: id.clone(), file: place.name, start: place.start, length };
            match enter(writer, path, &block, written) {
                Ok(()) => return Ok(data.md5_blocking()),
                // A commit has dropped the draft meanwhile, and this block comes after it.
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                Err(error) => return Err(error),
            }
        }
        stage_own_file(writer, path, id, self.write_scratch(path, data)?)
    }

    /// Stages a block in the file that it was received in.
    pub fn stage_received(&self, path: &BlobPath, id: &BlockId, body: Received) -> Result<Md5> {
        stage_own_file(self.writer_for_block(path, body.length)?, path, id, body)
    }

    pub fn staged_blocks(&self, path: &BlobPath) -> Result<Vec<BlockInfo>> {
        let (Some(tree), Some(reader)) = (self.tree()?, self.reader()?) else {
            return Ok(Vec::new());
        };
        let folder =
            if_found(tree.folder(&Path::new(OWN_FOLDER).join(STAGED_FOLDER))).in_store()?;
        let (Some(catalog), Some(folder)) = (&reader.catalog, folder) else {
            return Ok(Vec::new());
        };
        let info = |block: StagedBlock| BlockInfo { id: block.id, length: block.length };
        Ok(catalog.staged_blocks(path, &folder)?.into_iter().map(info).collect())
    }

    /// The writer, if the blob can take a block of this length.
    fn writer_for_block(&self, path: &BlobPath, length: u64) -> Result<&Writer> {
        if length == 0 {
            return Err(BackendError::new(ErrorKind::Refused, "a block cannot be empty"));
        }
        let (_, writer) = self.writer_for(path.container_str())?;
        if let Some(mut reader) = self.reader()?
            && let Some(current) = reader.current(path)?
            && current.kind() == BlobKind::Page
        {
            return Err(wrong_kind());
        }
        Ok(writer)
    }
}

fn write_to_draft(writer: &Writer, place: &Place, data: &Payload) -> io::Result<()> {
    write_payload(&place.file, place.start, data)?;
    system::sync_data(&place.file)?;
    if !place.is_name_synced.load(Ordering::Acquire) {
        system::sync_folder(&writer.staged)?;
        place.is_name_synced.store(true, Ordering::Release);
    }
    Ok(())
}

fn stage_own_file(
    writer: &Writer,
    path: &BlobPath,
    id: &BlockId,
    mut body: Received,
) -> Result<Md5> {
    let block = StagedBlock { id: id.clone(), file: random_name(), start: 0, length: body.length };
    system::sync_data(&body.handle).in_store()?;
    body.file.folder.rename(&body.file.name, &writer.staged, &block.file).in_store()?;
    body.file.is_kept = true;
    enter(writer, path, &block, system::sync_folder(&writer.staged))?;
    Ok(body.md5)
}

/// Enters a block in the catalog if it was `written` durably, and else frees its file.
fn enter(
    writer: &Writer,
    path: &BlobPath,
    block: &StagedBlock,
    written: io::Result<()>,
) -> Result<()> {
    let locked = writer.lock()?;
    let catalog = &*locked.catalog;
    let add = || {
        written.in_store()?;
        writer.collect_expired(catalog)?;
        writer.staged.symlink_metadata(&block.file).in_store()?;
        catalog.transaction(|| catalog.add_block(path, block, &writer.staged))
    };
    match add() {
        Ok(replaced_files) => {
            for file in replaced_files {
                writer.remove_if_unnamed(catalog, &file);
            }
            Ok(())
        }
        Err(error) => {
            writer.remove_if_unnamed(catalog, &block.file);
            Err(error)
        }
    }
}
