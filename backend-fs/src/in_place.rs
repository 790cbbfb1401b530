//! Changes to a blob that keep its file: page writes, and new attributes.

use std::ops::Range;

use manifest_core::limits::{MAX_EXTENT_LENGTH, MAX_PAGE_BLOB_LENGTH, PAGE_LENGTH};
use manifest_core::{Attributes, BlobPath};
use transfer_engine::backend::{
    BackendError, Conditions, ErrorKind, Layout, Payload, Result, Target, Version,
};
use transfer_engine::base::disk::system;
use transfer_engine::base::ranges;

use crate::catalog::Record;
use crate::commit::{PendingBlob, Syncing};
use crate::error::{InStore, no_blob, wrong_kind};
use crate::page_write::PageWrite;
use crate::page_writer::PageWriter;
use crate::store::Store;

impl Store {
    pub fn create_page_blob(&self, target: Target, length: u64) -> Result<Version> {
        if !length.is_multiple_of(PAGE_LENGTH) || length > MAX_PAGE_BLOB_LENGTH {
            let message = "a page blob's length must be a multiple of 512, and at most 1 TiB";
            return Err(BackendError::new(ErrorKind::Refused, message));
        }
        let (file, handle) = self.create_scratch(&target.path)?;
        system::set_length(&handle, length).in_store()?;
        self.commit_one(
            PendingBlob::new(target, file, &handle, Layout::Pages(Vec::new()), Syncing::EachFile)
                .in_store()?,
        )
    }

    pub fn change_attributes(
        &self,
        path: &BlobPath,
        conditions: &Conditions,
        change: impl FnOnce(&mut Attributes),
    ) -> Result<Version> {
        let (tree, writer) = self.writer_for(path.container_str())?;
        let locked = writer.lock()?;
        let catalog = &*locked.catalog;
        let mut pages =
            PageWriter::new(tree, &self.folders, writer, catalog, &self.open_page_blobs);
        let current = pages.settled(path)?.ok_or_else(no_blob)?;
        conditions.check(Some(&current.version()))?;
        let (kind, generation) =
            (current.kind(), writer.next_generation(catalog.last_generation(path)?));
        let layout = current
            .record
            .as_ref()
            .map_or(Ok(Layout::Plain), |old| catalog.layout(path, old.generation))?;
        let mut record = Record {
            generation,
            kind,
            attributes: current
                .record
                .as_ref()
                .map(|old| old.attributes.clone())
                .unwrap_or_default(),
        };
        change(&mut record.attributes);
        pages.replace(path, &current, (&record, &layout), None)?;
        Ok(record.version())
    }

    pub fn write_pages(
        &self,
        path: &BlobPath,
        range: Range<u64>,
        data: Option<Payload>,
        conditions: &Conditions,
    ) -> Result<Version> {
        let (tree, writer) = self.writer_for(path.container_str())?;
        let locked = writer.lock()?;
        let catalog = &*locked.catalog;
        let mut pages =
            PageWriter::new(tree, &self.folders, writer, catalog, &self.open_page_blobs);
        let current = pages.settled(path)?.ok_or_else(no_blob)?;
        conditions.check(Some(&current.version()))?;
        let old = current.record.as_ref().ok_or_else(wrong_kind)?;
        let Layout::Pages(before) = catalog.layout(path, old.generation)? else {
            return Err(wrong_kind());
        };
        let fits = |data: &Payload| {
            data.length() == range.end - range.start && data.length() <= MAX_EXTENT_LENGTH
        };
        let is_aligned =
            range.start.is_multiple_of(PAGE_LENGTH) && range.end.is_multiple_of(PAGE_LENGTH);
        if range.is_empty()
            || !is_aligned
            || range.end > current.file.stamp.length
            || !data.as_ref().is_none_or(fits)
        {
            let message = "a page range lies within the blob, on multiples of 512, with at most 4 MiB of data";
            return Err(BackendError::new(ErrorKind::InvalidRange, message));
        }
        let (write, after) = match data {
            Some(data) => (
                PageWrite { ranges: vec![range.clone()], data: Some(data.buffers().concat()) },
                ranges::joined(before.into_iter().chain([range])),
            ),
            None => (
                PageWrite { ranges: ranges::within(&before, &range).collect(), data: None },
                ranges::without(&before, &[range]),
            ),
        };
        let generation = writer.next_generation(catalog.last_generation(path)?);
        let record = Record { generation, kind: old.kind, attributes: old.attributes.clone() };
        pages.replace(path, &current, (&record, &Layout::Pages(after)), Some(&write))?;
        Ok(record.version())
    }
}
