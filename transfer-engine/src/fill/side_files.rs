//! Writes the metadata and properties files of a drive's blobs, each only once.

use std::cell::{Cell, RefCell};
use std::num::NonZeroUsize;

use lru::LruCache;
use manifest_core::{SideFile, SideFiles};

use super::item::{Item, SideContents};
use crate::api::Fault;
use crate::drive::read::addressed;
use crate::drive::write::DriveWriter;
use crate::run::Reporter;

const REMEMBERED: NonZeroUsize = NonZeroUsize::new(1024).unwrap();
const SIDE_FOLDERS: u64 = 256;

pub(super) struct SideFileWriter {
    /// Those lately written, by their bytes.
    known: RefCell<LruCache<Vec<u8>, SideFile>>,
    written: Cell<u64>,
}

impl SideFileWriter {
    pub fn new() -> Self {
        Self { known: LruCache::new(REMEMBERED).into(), written: Cell::new(0) }
    }

    pub fn cost(&self, cluster: u64, item: &Item, own: &SideContents) -> u64 {
        let folder = if self.written.get() < SIDE_FOLDERS { cluster } else { 0 };
        let known = self.known.borrow();
        let mut cost = if item.group.wants_content_md5 { cluster + folder } else { 0 };
        for bytes in item.group.side_files.iter().chain(own.iter()) {
            if !known.contains(bytes) {
                cost += (bytes.len() as u64).next_multiple_of(cluster) + folder;
            }
        }
        cost
    }

    pub fn write(
        &self,
        reporter: &Reporter,
        writer: &DriveWriter,
        bytes: &SideContents,
    ) -> Result<SideFiles, Fault> {
        let mut known = self.known.borrow_mut();
        let mut write_once = |bytes: &Vec<u8>| {
            let write = || {
                let file = addressed(bytes)?;
                writer.add_side_file(reporter, &file.path, bytes)?;
                self.written.update(|count| count + 1);
                Ok::<_, Fault>(file)
            };
            known.try_get_or_insert_ref(bytes, write).cloned()
        };
        let mut files = SideFiles::default();
        files.metadata = bytes.metadata.as_ref().map(&mut write_once).transpose()?;
        files.properties = bytes.properties.as_ref().map(&mut write_once).transpose()?;
        Ok(files)
    }
}
