//! Put Block, and the list of staged blocks.

use std::path::Path;

use manifest_core::{BlobKind, BlobPath, BlockId, Md5};
use transfer_engine::backend::*;
use transfer_engine::disk::system;

use crate::drafts::Place;
use crate::error::{InStore, wrong_kind};
use crate::put::{Received, write_payload};
use crate::staging::{STAGED_FOLDER, StagedBlock};
use crate::store::{OWN_FOLDER, Store};
use crate::writer::{Writer, random_name};

impl Store {
    /// Stages a block in its blob's draft if it can, and else in a file of its own.
    pub fn stage_payload(&self, path: &BlobPath, id: &BlockId, data: &Payload) -> Result<Md5> {
        let (writer, length) = (self.writer_for_block(path, data.length())?, data.length());
        if let Some(Place { name, file, start }) =
            writer.drafts.place(&writer.staged, path, id, length).in_store()?
        {
            let written = write_payload(&file, start, data).and_then(|()| file.sync_data());
            let block = StagedBlock { id: id.clone(), file: name, start, length };
            match writer.enter(path, &block, written.in_store()) {
                // A commit has dropped the draft meanwhile, and this block comes after it.
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                entered => return entered.map(|()| data.md5_blocking()),
            }
        }
        self.stage_file(path, id, self.write_scratch(path, data)?)
    }

    /// Stages a block in the file that it was received in.
    pub fn stage_file(&self, path: &BlobPath, id: &BlockId, mut body: Received) -> Result<Md5> {
        let writer = self.writer_for_block(path, body.length)?;
        let block =
            StagedBlock { id: id.clone(), file: random_name(), start: 0, length: body.length };
        body.handle.sync_data().in_store()?;
        body.file.folder.rename(&body.file.name, &writer.staged, &block.file).in_store()?;
        body.file.is_gone = true;
        writer.enter(path, &block, Ok(())).map(|()| body.md5)
    }

    fn writer_for_block(&self, path: &BlobPath, length: u64) -> Result<&Writer> {
        if length == 0 {
            return Err(BackendError::new(ErrorKind::Refused, "a block cannot be empty"));
        }
        let (_, writer) = self.writer_for(path.container_str())?;
        let current = self.reader()?.map_or(Ok(None), |mut reader| reader.current(path))?;
        match current {
            Some(current) if current.kind() == BlobKind::Page => Err(wrong_kind()),
            _ => Ok(writer),
        }
    }

    pub fn staged_blocks(&self, path: &BlobPath) -> Result<Vec<BlockInfo>> {
        let (Some(tree), Some(reader)) = (self.tree()?, self.reader()?) else {
            return Ok(Vec::new());
        };
        let folder = tree.folder(&Path::new(OWN_FOLDER).join(STAGED_FOLDER));
        let (Some(catalog), Ok(folder)) = (&reader.catalog, folder) else { return Ok(Vec::new()) };
        let info = |block: StagedBlock| BlockInfo { id: block.id, length: block.length };
        Ok(catalog.staged_blocks(path, &folder)?.into_iter().map(info).collect())
    }
}

impl Writer {
    /// Enters a block in the catalog if it was `written` durably, and else frees its file.
    fn enter(&self, path: &BlobPath, block: &StagedBlock, written: Result<()>) -> Result<()> {
        let named = written.and_then(|()| system::sync_folder(&self.staged).in_store());
        let locked = self.lock()?;
        let catalog = &*locked.catalog;
        let entered = named.and_then(|()| {
            self.collect_expired(catalog)?;
            self.staged.symlink_metadata(&block.file).in_store()?;
            catalog.transaction(|| catalog.add_block(path, block, &self.staged))
        });
        let unneeded = entered.clone().unwrap_or_else(|_| vec![block.file.clone()]);
        self.remove_unnamed(catalog, unneeded);
        entered.map(drop)
    }
}
