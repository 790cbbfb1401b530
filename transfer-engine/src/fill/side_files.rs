//! Writes the metadata and properties files of a drive's blobs, each only once.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;

use manifest_core::{SideFile, SideFiles};

use super::item::{Item, SideContents};
use crate::api::Fault;
use crate::drive::read::addressed;
use crate::drive::write::DriveWriter;
use crate::run::Reporter;

const REMEMBERED_SIDE_FILES: usize = 1024;
const SIDE_FOLDERS: u64 = 256;

#[derive(Default)]
pub(super) struct SideFileWriter {
    /// Those lately written, by their bytes.
    known: RefCell<HashMap<Vec<u8>, SideFile>>,
    written: Cell<u64>,
}

impl SideFileWriter {
    pub fn cost(&self, cluster: u64, item: &Item, own: &SideContents) -> u64 {
        let folder = if self.written.get() < SIDE_FOLDERS { cluster } else { 0 };
        let known = self.known.borrow();
        let mut cost = if item.group.wants_content_md5 { cluster + folder } else { 0 };
        for bytes in item.group.side_files.iter().chain(own.iter()) {
            if !known.contains_key(bytes) {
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
        let mut files = SideFiles::default();
        if let Some(bytes) = &bytes.metadata {
            files.metadata = Some(self.write_one(reporter, writer, bytes)?);
        }
        if let Some(bytes) = &bytes.properties {
            files.properties = Some(self.write_one(reporter, writer, bytes)?);
        }
        Ok(files)
    }

    fn write_one(
        &self,
        reporter: &Reporter,
        writer: &DriveWriter,
        bytes: &[u8],
    ) -> Result<SideFile, Fault> {
        let mut known = self.known.borrow_mut();
        if let Some(file) = known.get(bytes) {
            return Ok(file.clone());
        }
        let file = addressed(bytes)?;
        writer.write_side_file(reporter, &file.path, bytes)?;
        if known.len() == REMEMBERED_SIDE_FILES {
            known.clear();
        }
        known.insert(bytes.to_owned(), file.clone());
        self.written.update(|count| count + 1);
        Ok(file)
    }
}
