//! The calls that read a blob. They take no lock, and check afterwards that it held still.

use std::ops::Range;
use std::sync::Arc;

use manifest_core::BlobPath;
use transfer_engine::backend::{BlobInfo, Bytes, ETag, Layout, Result};

use crate::error::no_blob;
use crate::open_blob::OpenBlob;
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

    pub fn open(&self, path: &BlobPath, etag: &ETag) -> Result<Arc<OpenBlob>> {
        self.open_page_blobs.open(&mut self.reader()?.ok_or_else(no_blob)?, path, etag)
    }

    /// Reads into `data`.
    pub fn read(&self, blob: &OpenBlob, range: Range<u64>, data: Vec<u8>) -> Result<Bytes> {
        blob.read(range, data, || self.reader()?.ok_or_else(no_blob))
    }
}
