//! Finds a blob's file and its record, without the store's lock.

use std::fs::File;
use std::sync::{Mutex, PoisonError};

use manifest_core::{Attributes, BlobKind, BlobPath};
use transfer_engine::backend::{BlobInfo, ETag, Layout, Result, Version};
use transfer_engine::base::disk::{FileStamp, Tree, open_regular};

use crate::catalog::{Catalog, Record, plain_version};
use crate::error::{InStore, changed, no_blob};
use crate::finder::{BlobFile, Finder};
use crate::folders::FolderCache;
use crate::page_write::PageWrite;

const MAX_IDLE_CATALOGS: usize = 8;
const UNMATCHED_RECORD: &str = "its file has another length or time than the store recorded, so it \
    counts as a plain block blob without its metadata and properties";

/// Connections for reading that no call is using.
pub(crate) type IdleCatalogs = Mutex<Vec<Catalog>>;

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
            let Some(catalog) = catalog else { return Ok(Some(Self { file, record: None })) };
            let record = catalog.record(path, &file.stamp)?;
            if record.is_some() {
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
        match &self.record {
            Some(record) => record.version(),
            None => plain_version(&self.file.stamp),
        }
    }

    /// The write of pages that belongs to this version, if its file may lack it.
    pub fn unfinished_write(
        &self,
        catalog: &Catalog,
        path: &BlobPath,
    ) -> Result<Option<PageWrite>> {
        let Some(record) = self.record.as_ref().filter(|it| it.kind == BlobKind::Page) else {
            return Ok(None);
        };
        Ok(catalog
            .page_write(path, record.generation)?
            .filter(|it| it.fits(self.file.stamp.length)))
    }

    pub fn kind(&self) -> BlobKind {
        self.record.as_ref().map_or(BlobKind::Block, |record| record.kind)
    }
}

/// Serves one call or batch.
pub(crate) struct Reader<'a> {
    finder: Finder<'a>,
    /// `None` in a folder of plain files, which has no catalog.
    pub catalog: Option<Catalog>,
    idle: &'a IdleCatalogs,
}

impl<'a> Reader<'a> {
    pub fn new(tree: &'a Tree, folders: &'a FolderCache, idle: &'a IdleCatalogs) -> Result<Self> {
        let mut catalog = idle.lock().unwrap_or_else(PoisonError::into_inner).pop();
        if catalog.is_none() {
            catalog = Catalog::open(tree)?;
        }
        Ok(Self { finder: Finder::new(tree, folders), catalog, idle })
    }

    pub fn current(&mut self, path: &BlobPath) -> Result<Option<CurrentBlob>> {
        CurrentBlob::find(&mut self.finder, self.catalog.as_ref(), path)
    }

    /// The blob, which must still have this tag.
    pub fn pinned(&mut self, path: &BlobPath, etag: &ETag) -> Result<CurrentBlob> {
        let current = self.current(path)?.ok_or_else(no_blob)?;
        if current.version().etag == *etag { Ok(current) } else { Err(changed(path)) }
    }

    pub fn stat(&mut self, path: &BlobPath) -> Result<Option<BlobInfo>> {
        let Some(current) = self.current(path)? else { return Ok(None) };
        let mut blob = BlobInfo::new(
            path.clone(),
            current.kind(),
            current.file.stamp.length,
            current.version(),
            Attributes::default(),
        );
        blob.file = current.file.stamp.attributes;
        blob.is_plain = match (&self.catalog, &current.record) {
            (Some(catalog), Some(record)) => !catalog.has_layout(path, record.generation)?,
            _ => true,
        };
        if let Some(record) = current.record {
            blob.attributes = record.attributes;
        } else if let Some(catalog) = &self.catalog
            && catalog.last_generation(path)?.is_some()
        {
            blob.warning = Some(UNMATCHED_RECORD.to_owned());
        }
        Ok(Some(blob))
    }

    /// Opens the very file that `current` describes.
    pub fn open(&mut self, path: &BlobPath, current: &CurrentBlob) -> Result<File> {
        let (folder, name) = self.finder.parent(&current.file.place).in_store()?;
        let (file, stamp) = open_regular(folder, name).in_store()?;
        if is_same_content(&stamp, &current.file.stamp) { Ok(file) } else { Err(changed(path)) }
    }

    /// Like [`Reader::open`], for a page blob that another process may be writing.
    pub fn open_even_if_written(&mut self, path: &BlobPath, current: &CurrentBlob) -> Result<File> {
        let (folder, name) = self.finder.parent(&current.file.place).in_store()?;
        let (file, stamp) = open_regular(folder, name).in_store()?;
        if stamp.inode == current.file.stamp.inode { Ok(file) } else { Err(changed(path)) }
    }

    pub fn unfinished_write(
        &self,
        path: &BlobPath,
        current: &CurrentBlob,
    ) -> Result<Option<PageWrite>> {
        self.catalog.as_ref().map_or(Ok(None), |catalog| current.unfinished_write(catalog, path))
    }

    pub fn has_unfinished_writes(&self) -> Result<bool> {
        let Some(catalog) = &self.catalog else { return Ok(false) };
        Ok(!catalog.paths_with_page_writes()?.is_empty())
    }

    pub fn layout(&mut self, path: &BlobPath, current: &CurrentBlob) -> Result<Layout> {
        let (Some(catalog), Some(record)) = (&self.catalog, &current.record) else {
            return Ok(Layout::Plain);
        };
        let layout = catalog.layout(path, record.generation)?;
        // The layout is deleted with its record, when the blob is replaced.
        if layout == Layout::Plain
            && catalog.record(path, &current.file.stamp)?.as_ref() != Some(record)
        {
            return Err(changed(path));
        }
        Ok(layout)
    }
}

impl Drop for Reader<'_> {
    fn drop(&mut self) {
        let mut idle = self.idle.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(catalog) = self.catalog.take()
            && idle.len() < MAX_IDLE_CATALOGS
        {
            idle.push(catalog);
        }
    }
}

/// A rename moves the change time, and leaves an open file's bytes as they are.
pub(crate) fn is_same_content(a: &FileStamp, b: &FileStamp) -> bool {
    a.inode == b.inode && a.length == b.length && a.modified == b.modified
}
