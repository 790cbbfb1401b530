//! What a blob costs on a drive, and which path it gets there.

use manifest_core::{BlobList, BlobPath, DrivePath, Md5, SideFile, SideFiles};

use super::Item;
use super::ledger::Slot;
use super::volume::Volume;
use crate::drive::addressed;
use crate::job::Fault;
use crate::ranges;

const REMEMBERED_SIDE_FILES: usize = 1024;
const SIDE_FOLDERS: u64 = 256;

/// The folder that the last blob went into. Blobs come folder by folder.
pub(super) struct Folder {
    /// The blob's path up to its last slash.
    prefix: String,
    path: String,
    /// Whether it did not exist, so that no stranger's file can be in it.
    is_new: bool,
}

/// An upper bound on a blob's share of the manifest, the ledger and its folder's entries.
pub(super) fn entry_overhead(path: &BlobPath, extents: usize) -> u64 {
    let escapes = path.as_str().bytes().filter(|byte| b"&<>'\"".contains(byte)).count();
    (1200 + 12 * path.as_str().len() + 24 * escapes + 450 * extents) as u64
}

impl Volume {
    /// The space that an item would take here. `side_files` are the bytes of those that it needs.
    pub fn cost(&self, item: &Item, side_files: [Option<&[u8]>; 2]) -> u64 {
        let clusters = |bytes: u64| bytes.next_multiple_of(self.cluster);
        let data = match item.shape.is_pages() && self.has_holes {
            true => item
                .shape
                .ranges
                .iter()
                .map(|r| clusters(r.end) - r.start / self.cluster * self.cluster)
                .sum(),
            false => clusters(item.length.max(ranges::total(&item.shape.ranges))),
        };
        let group = item.group();
        let known = self.side_files.borrow();
        let side_files =
            [group.metadata.as_deref(), group.properties.as_deref()].into_iter().chain(side_files);
        let new_side_files =
            side_files.flatten().filter(|bytes| !known.contains_key(*bytes)).map(<[u8]>::len);
        let side_folder = if self.side_folders.get() < SIDE_FOLDERS { self.cluster } else { 0 };
        let side_files = new_side_files.chain(group.wants_content_md5.then_some(512));
        let side_files: u64 = side_files.map(|length| clusters(length as u64) + side_folder).sum();

        let last = self.last_folder.borrow();
        let last_folders = last.as_ref().into_iter().flat_map(|last| last.prefix.split('/'));
        let folders = prefix_and_name(&item.path).0.split('/');
        let shared = folders.clone().zip(last_folders).take_while(|(new, old)| new == old).count();
        let new_folders = (folders.count() - shared) as u64;

        data + side_files
            + new_folders * self.cluster
            + entry_overhead(&item.path, item.shape.ranges.len())
    }

    /// Takes `cost` of the room, and reserves a path that NTFS can hold and no other file has.
    pub fn claim(&self, item: &Item, cost: u64) -> Result<Slot, Fault> {
        let (prefix, name) = prefix_and_name(&item.path);
        let mut last = self.last_folder.borrow_mut();
        let folder = match last.take() {
            Some(folder) if folder.prefix == prefix => folder,
            _ => self.folder_for(prefix)?,
        };
        let folder = last.insert(folder);
        let mut name = DrivePath::safe_segment(name);
        if let Some(snapshot) = &item.snapshot {
            name = DrivePath::marked_segment(&name, &snapshot.as_str().replace([':', ' '], "-"))
                .into();
        }

        let (identity, id) = (item.identity(), self.ledger.next_id());
        let natural = DrivePath::new(format!("{}\\{name}", folder.path))?;
        let (mut file, mut tries) = (natural.clone(), 0);
        while self.ledger.has_file(file.as_str())?
            || self.ledger.has_folder(file.as_str())?
            || (!folder.is_new && self.find(&file).is_some())
        {
            // A mark from the blob's own name is the same in every run. The id ends any long search.
            let seed = if tries < 4 { tries } else { id + tries };
            let mark = Md5::of(format!("{identity}{seed}").as_bytes()).to_string();
            file = DrivePath::new(format!(
                "{}\\{}",
                folder.path,
                DrivePath::marked_segment(&name, &mark[..8])
            ))?;
            tries += 1;
        }
        let wanted = (file != natural).then_some(natural);
        let (source, stamp) = (item.group().source, item.stamp());
        let slot = Slot { id, file, wanted, source, stamp, cost, length: item.length };
        self.ledger.claim(&slot, &identity)?;
        self.room.update(|room| room.saturating_sub(cost));
        Ok(slot)
    }

    fn folder_for(&self, prefix: &str) -> Result<Folder, Fault> {
        let (mut path, mut is_new) = (String::new(), false);
        for segment in prefix.split('/') {
            let safe = DrivePath::safe_segment(segment);
            let (mut next, mut tries) = (format!("{path}\\{safe}"), 0);
            loop {
                let found = if is_new { None } else { self.find(&DrivePath::new(&next)?) };
                if !self.ledger.has_file(&next)?
                    && found.as_ref().is_none_or(|found| found.is_dir())
                {
                    (path, is_new) = (next, found.is_none());
                    break;
                }
                tries += 1;
                next = format!(
                    "{path}\\{}",
                    DrivePath::marked_segment(&safe, &format!("folder{tries}"))
                );
            }
        }
        Ok(Folder { prefix: prefix.to_owned(), path, is_new })
    }

    /// Writes the item's list and its side files, if the drive does not have them yet.
    pub fn ensure_list(&self, item: &Item) -> Result<(), Fault> {
        let (group, key) = &*item.group;
        if !self.lists.borrow().contains(key) {
            let mut list = BlobList::default();
            list.side_files =
                self.write_side_files([group.metadata.as_deref(), group.properties.as_deref()])?;
            self.ledger.add_list(*key, &list)?;
            self.lists.borrow_mut().insert(*key);
        }
        Ok(())
    }

    /// Writes a metadata file and a properties file.
    pub fn write_side_files(
        &self,
        [metadata, properties]: [Option<&[u8]>; 2],
    ) -> Result<SideFiles, Fault> {
        let mut files = SideFiles::default();
        files.metadata = metadata.map(|bytes| self.write_side_file(bytes)).transpose()?;
        files.properties = properties.map(|bytes| self.write_side_file(bytes)).transpose()?;
        Ok(files)
    }

    fn write_side_file(&self, bytes: &[u8]) -> Result<SideFile, Fault> {
        let mut known = self.side_files.borrow_mut();
        if let Some(file) = known.get(bytes) {
            return Ok(file.clone());
        }
        let file = addressed(bytes)?;
        if let Some(output) = self.output(&file.path) {
            output.replace(&mut self.cursor.borrow_mut(), bytes)?;
        }
        if known.len() == REMEMBERED_SIDE_FILES {
            known.clear();
        }
        known.insert(bytes.to_owned(), file.clone());
        self.side_folders.update(|count| count + 1);
        Ok(file)
    }
}

fn prefix_and_name(path: &BlobPath) -> (&str, &str) {
    path.as_str().rsplit_once('/').unwrap_or((path.container_str(), path.name()))
}
