//! Changes to a blob that keep its file: page writes, and new attributes.

use std::ops::Range;

use manifest_core::limits::{MAX_EXTENT_LENGTH, MAX_PAGE_BLOB_LENGTH, PAGE_LENGTH};
use manifest_core::{Attributes, BlobPath};
use transfer_engine::backend::{
    BackendError, Conditions, ErrorKind, Layout, Payload, Result, Target, Version,
};
use transfer_engine::base::disk::{FileStamp, open_writable, system};
use transfer_engine::base::ranges;

use crate::catalog::Record;
use crate::commit::{PendingBlob, Syncing};
use crate::error::{InStore, no_blob, wrong_kind};
use crate::finder::Finder;
use crate::put::write_payload;
use crate::reader::CurrentBlob;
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
        let current =
            CurrentBlob::find(&mut Finder::new(tree, &self.folders), Some(catalog), path)?
                .ok_or_else(no_blob)?;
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
            attributes: current.record.map(|old| old.attributes).unwrap_or_default(),
        };
        change(&mut record.attributes);
        catalog.transaction(|| {
            catalog.forget(path, i64::MIN..i64::MAX)?;
            catalog.insert(path, &record, &current.file.stamp, &layout)
        })?;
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
        let mut finder = Finder::new(tree, &self.folders);
        let current = CurrentBlob::find(&mut finder, Some(catalog), path)?.ok_or_else(no_blob)?;
        conditions.check(Some(&current.version()))?;
        let mut record = current.record.ok_or_else(wrong_kind)?;
        let Layout::Pages(before) = catalog.layout(path, record.generation)? else {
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
        let file = finder
            .parent(&current.file.place)
            .and_then(|(folder, name)| open_writable(folder, name))
            .in_store()?;

        let mut replace_record = |stamp: &FileStamp, occupied, is_final: bool| {
            record.generation = writer.next_generation(catalog.last_generation(path)?);
            catalog.transaction(|| {
                catalog.forget(path, i64::MIN..i64::MAX)?;
                catalog.insert(path, &record, stamp, &Layout::Pages(occupied))?;
                if is_final { Ok(()) } else { catalog.mark_being_written(path, record.generation) }
            })
        };
        // The write moves the file's time. A crash must not make it look like a stranger's change.
        let widened =
            ranges::joined(before.iter().cloned().chain(data.as_ref().map(|_| range.clone())));
        replace_record(&current.file.stamp, widened.clone(), false)?;
        let after = match &data {
            Some(data) => {
                write_payload(&file, range.start, data).in_store()?;
                widened
            }
            None => {
                let after = ranges::without(&before, std::slice::from_ref(&range));
                for cleared in ranges::without(&before, &after) {
                    system::clear(&file, cleared).in_store()?;
                }
                after
            }
        };
        system::settle_time(&file);
        system::sync_file(&file).in_store()?;
        let stamp = FileStamp::of(&file).in_store()?;
        replace_record(&stamp, after, true)?;
        Ok(record.version())
    }
}
