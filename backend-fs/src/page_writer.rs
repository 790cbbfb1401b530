//! Carries out writes of pages, and finishes those that a crash has cut off.

use std::fs::File;

use manifest_core::BlobPath;
use transfer_engine::backend::{Layout, Result};
use transfer_engine::base::disk::{FileStamp, Tree, open_writable, system};

use crate::catalog::{Catalog, Record};
use crate::error::InStore;
use crate::finder::Finder;
use crate::folders::FolderCache;
use crate::open_blob::{Change, OpenPageBlobs};
use crate::page_write::PageWrite;
use crate::reader::CurrentBlob;
use crate::writer::Writer;

/// It needs the store's lock for as long as it lives.
pub(crate) struct PageWriter<'a> {
    finder: Finder<'a>,
    writer: &'a Writer,
    catalog: &'a Catalog,
    readers: &'a OpenPageBlobs,
}

impl<'a> PageWriter<'a> {
    pub fn new(
        tree: &'a Tree,
        folders: &'a FolderCache,
        writer: &'a Writer,
        catalog: &'a Catalog,
        readers: &'a OpenPageBlobs,
    ) -> Self {
        Self { finder: Finder::new(tree, folders), writer, catalog, readers }
    }

    /// A write that cannot be finished now still counts, and is tried again before the blob's next.
    pub fn finish_all(mut self) -> Result<()> {
        for path in self.catalog.paths_with_page_writes()?.iter().flat_map(|path| path.parse()) {
            let _ = self.settled(&path);
        }
        Ok(())
    }

    /// The blob, once its file has all its writes.
    pub fn settled(&mut self, path: &BlobPath) -> Result<Option<CurrentBlob>> {
        let current = CurrentBlob::find(&mut self.finder, Some(self.catalog), path)?;
        let Some(blob @ CurrentBlob { record: Some(record), .. }) = &current else {
            return Ok(current);
        };
        let Some(write) = blob.unfinished_write(self.catalog, path)? else { return Ok(current) };
        let (file, etag) = (self.open(blob)?, record.version().etag);
        let change = Change { path, before: etag.clone(), after: etag, overwrites: &write.ranges };
        self.readers.around(&self.writer.scratch, change, || write.apply(&file).in_store())?;
        self.end(path, record, &file)?;
        CurrentBlob::find(&mut self.finder, Some(self.catalog), path)
    }

    /// Makes `record` that of the blob, together with the write if there is one.
    pub fn replace(
        &mut self,
        path: &BlobPath,
        current: &CurrentBlob,
        (record, layout): (&Record, &Layout),
        write: Option<&PageWrite>,
    ) -> Result<()> {
        let catalog = self.catalog;
        let file = write.map(|_| self.open(current)).transpose()?;
        let (before, after) = (current.version().etag, record.version().etag);
        let overwrites = write.map_or(&[][..], |write| &write.ranges);
        self.readers.around(
            &self.writer.scratch,
            Change { path, before, after, overwrites },
            || {
                catalog.transaction(|| {
                    catalog.forget(path, i64::MIN..i64::MAX)?;
                    catalog.insert(path, record, &current.file.stamp, layout)?;
                    write.map_or(Ok(()), |it| catalog.begin_page_write(path, record.generation, it))
                })?;
                write
                    .zip(file.as_ref())
                    .map_or(Ok(()), |(write, file)| write.apply(file).in_store())
            },
        )?;
        file.map_or(Ok(()), |file| self.end(path, record, &file))
    }

    fn open(&mut self, blob: &CurrentBlob) -> Result<File> {
        let (folder, name) = self.finder.parent(&blob.file.place).in_store()?;
        open_writable(folder, name).in_store()
    }

    fn end(&self, path: &BlobPath, record: &Record, file: &File) -> Result<()> {
        system::sync_file(file).in_store()?;
        let stamp = FileStamp::of(file).in_store()?;
        self.catalog.transaction(|| self.catalog.end_page_write(path, record.generation, &stamp))
    }
}
