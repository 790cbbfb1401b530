//! Reading, which takes no lock.

use std::fs::File;
use std::ops::Range;
use std::sync::PoisonError;

use manifest_core::{Attributes, BlobKind, BlobPath};
use transfer_engine::backend::{
    BackendError, BlobInfo, Bytes, ETag, ErrorKind, Layout, Result, Version,
};
use transfer_engine::disk::{FileStamp, open_regular, system};

use crate::catalog::{Catalog, Record, plain_version};
use crate::error::{InStore, changed, no_blob};
use crate::finder::{BlobFile, Finder};
use crate::store::Store;

const IDLE_CATALOGS: usize = 8;

/// A blob as it is now.
pub(crate) struct CurrentBlob {
    pub file: BlobFile,
    pub record: Option<Record>,
}

impl CurrentBlob {
    pub fn find(
        finder: &mut Finder<'_>,
        catalog: Option<&Catalog>,
        path: &BlobPath,
    ) -> Result<Option<Self>> {
        let mut found = finder.find(path).in_store()?;
        while let Some(file) = found {
            let record = catalog.map_or(Ok(None), |catalog| catalog.record(path, &file.stamp))?;
            if record.is_some() || catalog.is_none() {
                return Ok(Some(Self { file, record }));
            }
            // A writer may have replaced the file, and deleted its record, since the look.
            found = finder.find(path).in_store()?;
            if found.as_ref().is_some_and(|again| again.stamp.inode == file.stamp.inode) {
                return Ok(Some(Self { file, record }));
            }
        }
        Ok(None)
    }

    pub fn version(&self) -> Version {
        self.record.as_ref().map_or_else(|| plain_version(&self.file.stamp), Record::version)
    }

    pub fn kind(&self) -> BlobKind {
        self.record.as_ref().map_or(BlobKind::Block, |record| record.kind)
    }
}

pub(crate) struct Reader<'a> {
    store: &'a Store,
    finder: Finder<'a>,
    pub catalog: Option<Catalog>,
}

impl Drop for Reader<'_> {
    fn drop(&mut self) {
        let mut idle = self.store.idle_catalogs.lock().unwrap_or_else(PoisonError::into_inner);
        if idle.len() < IDLE_CATALOGS {
            idle.extend(self.catalog.take());
        }
    }
}

impl Reader<'_> {
    pub fn current(&mut self, path: &BlobPath) -> Result<Option<CurrentBlob>> {
        CurrentBlob::find(&mut self.finder, self.catalog.as_ref(), path)
    }

    pub fn stat(&mut self, path: &BlobPath) -> Result<Option<BlobInfo>> {
        Ok(self.current(path)?.map(|current| {
            let (kind, length, version) =
                (current.kind(), current.file.stamp.length, current.version());
            let attributes =
                current.record.map_or_else(Attributes::default, |record| record.attributes);
            BlobInfo::new(path.clone(), kind, length, version, attributes)
        }))
    }

    /// Opens the very file that `current` describes.
    pub fn open(&mut self, path: &BlobPath, current: &CurrentBlob) -> Result<File> {
        let opened = self
            .finder
            .parent(&current.file.place)
            .and_then(|(folder, name)| open_regular(folder, name));
        let (file, stamp) = opened.in_store()?;
        if is_same_content(&stamp, &current.file.stamp) { Ok(file) } else { Err(changed(path)) }
    }

    pub fn layout(&mut self, path: &BlobPath, current: &CurrentBlob) -> Result<Layout> {
        let (Some(catalog), Some(record)) = (&self.catalog, &current.record) else {
            return Ok(Layout::Plain);
        };
        match catalog.layout(path, record.generation)? {
            // The layout goes with its record, when the blob is replaced.
            Layout::Plain
                if catalog.record(path, &current.file.stamp)?.as_ref() != Some(record) =>
            {
                Err(changed(path))
            }
            layout => Ok(layout),
        }
    }

    fn pinned(&mut self, path: &BlobPath, etag: &ETag) -> Result<CurrentBlob> {
        let current = self.current(path)?.ok_or_else(no_blob)?;
        if current.version().etag == *etag { Ok(current) } else { Err(changed(path)) }
    }
}

/// A rename moves the change time, and leaves an open file's bytes as they are.
fn is_same_content(a: &FileStamp, b: &FileStamp) -> bool {
    (a.inode, a.length, a.modified) == (b.inode, b.length, b.modified)
}

impl Store {
    /// `None` if the store's folder does not exist.
    pub fn reader(&self) -> Result<Option<Reader<'_>>> {
        let Some(tree) = self.tree()? else { return Ok(None) };
        let idle = self.idle_catalogs.lock().unwrap_or_else(PoisonError::into_inner).pop();
        let catalog = if idle.is_some() { idle } else { Catalog::open(tree)? };
        Ok(Some(Reader { store: self, finder: Finder::new(tree, &self.folders), catalog }))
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
