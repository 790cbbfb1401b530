//! The calls that read a blob. They take no lock, and check afterwards that it held still.

use std::ops::Range;

use manifest_core::{BlobKind, BlobPath};
use transfer_engine::backend::{BackendError, BlobInfo, Bytes, ETag, ErrorKind, Layout, Result};
use transfer_engine::base::disk::{FileStamp, system};

use crate::error::{InStore, changed, no_blob};
use crate::reader::is_same_content;
use crate::store::Store;

impl Store {
    pub fn stat(&self, path: &BlobPath) -> Result<Option<BlobInfo>> {
        match self.reader()? {
            Some(mut reader) => reader.stat(path),
            None => Ok(None),
        }
    }

    pub fn stat_many(&self, paths: &[BlobPath]) -> Vec<Result<Option<BlobInfo>>> {
        match self.reader() {
            Ok(Some(mut reader)) => paths.iter().map(|path| reader.stat(path)).collect(),
            Ok(None) => vec![Ok(None); paths.len()],
            Err(error) => vec![Err(error); paths.len()],
        }
    }

    pub fn layout(&self, path: &BlobPath, etag: &ETag) -> Result<Layout> {
        let mut reader = self.reader()?.ok_or_else(no_blob)?;
        let current = reader.pinned(path, etag)?;
        reader.layout(path, &current)
    }

    pub fn read(
        &self,
        path: &BlobPath,
        etag: &ETag,
        range: Range<u64>,
        mut data: Vec<u8>,
    ) -> Result<Bytes> {
        let mut reader = self.reader()?.ok_or_else(no_blob)?;
        let current = reader.pinned(path, etag)?;
        if range.start > range.end || range.end > current.file.stamp.length {
            return Err(BackendError::new(
                ErrorKind::InvalidRange,
                "the range is outside the blob",
            ));
        }
        let file = reader.open(path, &current)?;
        data.resize((range.end - range.start) as usize, 0);
        let length = system::read_at(&file, range.start, &mut data).in_store()?;
        if length < data.len()
            || !is_same_content(&FileStamp::of(&file).in_store()?, &current.file.stamp)
        {
            return Err(changed(path));
        }
        if current.kind() == BlobKind::Page {
            reader.pinned(path, etag)?;
        }
        Ok(data.into())
    }
}
