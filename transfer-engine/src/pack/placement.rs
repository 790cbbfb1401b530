//! What a blob costs on a drive, and which path it gets there.
//!
//! A file gets its blob's own path, made safe for NTFS. If an entry or anybody's file has that, in
//! any letter case, the new file gets a mark in its name. It may move to the plain path at the end.
//! A blob that stands for a folder gives its path to a real folder, and its empty file lies apart.

use manifest_core::{Blob, BlobList, BlobPath, DrivePath, Md5, SideFile, SideFiles};

use super::entry::{Entry, State};
use super::item::{Item, SideBytes};
use super::ledger::{NEVER_DURABLE, TIME_UNKNOWN};
use super::volume::Volume;
use crate::backend::is_folder;
use crate::drive::{FOLDER_BLOBS, addressed};
use crate::job::Fault;
use crate::run::{Job, identity};

const REMEMBERED_SIDE_FILES: usize = 1024;
const REMEMBERED_FOLDERS: usize = 4096;
const SIDE_FOLDERS: u64 = 256;

/// A folder that blobs have lately gone into.
#[derive(Clone)]
pub(super) struct Folder {
    path: String,
    /// Whether it did not exist, so that no stranger's file can be in it.
    is_new: bool,
}

/// An upper bound on a blob's share of the ledger, its folder's entries, and the manifest and its
/// copy, both of which must find room once more when they are replaced.
pub(super) fn entry_overhead(path: &BlobPath, extents: usize) -> u64 {
    let escapes = path.as_str().bytes().filter(|byte| b"&<>'\"".contains(byte)).count();
    (1800 + 16 * path.as_str().len() + 44 * escapes + 650 * extents) as u64
}

impl Volume {
    /// The space that an item would take here. `own` are the bytes of its side files.
    pub fn cost(&self, item: &Item, own: &SideBytes) -> u64 {
        let own_folder = u64::from(is_folder(item.length, &item.metadata));
        self.data_cost(item)
            + self.side_file_cost(item, own)
            + (self.new_folders(&item.path) + own_folder) * self.cluster
            + entry_overhead(&item.path, item.shape.ranges.len())
    }

    fn data_cost(&self, item: &Item) -> u64 {
        if !(item.shape.is_pages() && self.has_holes) {
            return item.length.next_multiple_of(self.cluster);
        }
        let clusters_of = |range: &std::ops::Range<u64>| {
            range.end.div_ceil(self.cluster) - range.start / self.cluster
        };
        item.shape.ranges.iter().map(clusters_of).sum::<u64>() * self.cluster
    }

    fn side_file_cost(&self, item: &Item, own: &SideBytes) -> u64 {
        let folder = if self.side_files_written.get() < SIDE_FOLDERS { self.cluster } else { 0 };
        let known = self.known_side_files.borrow();
        let mut cost = if item.group.wants_content_md5 { self.cluster + folder } else { 0 };
        for bytes in item.group.side_files.iter().chain(own.iter()) {
            if !known.contains_key(bytes) {
                cost += (bytes.len() as u64).next_multiple_of(self.cluster) + folder;
            }
        }
        cost
    }

    /// The folders of a blob's path that no recent blob's had.
    fn new_folders(&self, path: &BlobPath) -> u64 {
        let (prefix, _) = prefix_and_name(path);
        let known = self.known_folders.borrow();
        let prefixes = std::iter::successors(Some(prefix), |prefix| parent_of(prefix));
        prefixes.take_while(|prefix| !known.contains_key(*prefix)).count() as u64
    }

    /// Takes `cost` of the room, and reserves a path that NTFS can hold and no other file has.
    pub fn claim(
        &self,
        job: &Job,
        item: &Item,
        own: &SideBytes,
        cost: u64,
    ) -> Result<Entry, Fault> {
        let (prefix, name) = prefix_and_name(&item.path);
        let (folder, mut name) = if is_folder(item.length, &item.metadata) {
            self.make_folder(&item.path)?;
            let name = Md5::of(item.path.as_str().as_bytes()).to_string();
            (self.folder_for(FOLDER_BLOBS)?, name.into())
        } else {
            (self.folder_for(prefix)?, DrivePath::safe_segment(name))
        };
        if let Some(snapshot) = &item.snapshot {
            name = DrivePath::marked_segment(&name, &snapshot.as_str().replace([':', ' '], "-"))
                .into();
        }

        let id = self.ledger.next_id();
        let natural = DrivePath::new(format!("{}\\{name}", folder.path))?;
        let mut file = natural.clone();
        let mut tries = 0;
        while self.is_reserved(&file)? || (!folder.is_new && self.writer.find(&file)?.is_some()) {
            // A mark from the blob's own name is the same in every run. The id ends any long search.
            let seed = if tries < 4 { tries } else { id + tries };
            let identity = identity(&item.path, item.snapshot.as_ref());
            let mark = Md5::of(format!("{identity}{seed}").as_bytes()).to_string();
            let marked = DrivePath::marked_segment(&name, &mark[..8]);
            file = DrivePath::new(format!("{}\\{marked}", folder.path))?;
            tries += 1;
        }
        let mut entry = self.entry_for(job, item, own, id, file)?;
        if entry.blob.file != natural {
            entry.wanted = Some(natural);
        }
        entry.cost = cost;
        self.ledger.save(&entry)?;
        self.room.update(|room| room.saturating_sub(cost));
        Ok(entry)
    }

    fn make_folder(&self, path: &BlobPath) -> Result<(), Fault> {
        let folder = self.folder_for(path.as_str())?;
        // The ledger knows of no empty folder, so only a look at the disk shows that name as taken.
        if let Some(parent) = self.known_folders.borrow_mut().get_mut(prefix_and_name(path).0) {
            parent.is_new = false;
        }
        self.writer.create_folder(&DrivePath::new(folder.path)?)
    }

    /// Whether the ledger has a file or a folder with this path.
    pub fn is_reserved(&self, path: &DrivePath) -> Result<bool, Fault> {
        Ok(self.ledger.has_file(path.as_str())? || self.ledger.has_folder(path.as_str())?)
    }

    /// The folder for blobs whose path up to its last slash is `prefix`.
    fn folder_for(&self, prefix: &str) -> Result<Folder, Fault> {
        if let Some(known) = self.known_folders.borrow().get(prefix) {
            return Ok(known.clone());
        }
        let (parent, name) = match prefix.rsplit_once('/') {
            Some((parent, name)) => (self.folder_for(parent)?, name),
            None => (Folder { path: String::new(), is_new: false }, prefix),
        };
        let folder = self.folder_in(&parent, &DrivePath::safe_segment(name))?;
        let mut known = self.known_folders.borrow_mut();
        if known.len() == REMEMBERED_FOLDERS {
            known.clear();
        }
        known.insert(prefix.to_owned(), folder.clone());
        Ok(folder)
    }

    fn folder_in(&self, parent: &Folder, name: &str) -> Result<Folder, Fault> {
        let mut path = format!("{}\\{name}", parent.path);
        let mut tries = 0u64;
        loop {
            let found =
                if parent.is_new { None } else { self.writer.find(&DrivePath::new(&path)?)? };
            if !self.ledger.has_file(&path)? && found.as_ref().is_none_or(|found| found.is_folder) {
                return Ok(Folder { path, is_new: found.is_none() });
            }
            tries += 1;
            let marked = DrivePath::marked_segment(name, &format!("folder{tries}"));
            path = format!("{}\\{marked}", parent.path);
        }
    }

    /// Writes an item's side files, and returns its entry, as yet without hashes.
    pub fn entry_for(
        &self,
        job: &Job,
        item: &Item,
        own: &SideBytes,
        id: i64,
        file: DrivePath,
    ) -> Result<Entry, Fault> {
        let mut list = BlobList::default();
        list.side_files = self.write_side_files(job, &item.group.side_files)?;
        let mut blob = Blob::new(item.path.clone(), file, item.length);
        blob.side_files = self.write_side_files(job, own)?;
        blob.snapshot = item.snapshot.clone();
        blob.disposition = item.group.disposition;
        Ok(Entry {
            id,
            state: State::Copying,
            list,
            blob,
            source: item.group.source,
            stamp: Some(item.stamp()),
            wanted: None,
            cost: item.length,
            epoch: NEVER_DURABLE,
            hashed_at: TIME_UNKNOWN,
        })
    }

    pub fn write_side_files(&self, job: &Job, bytes: &SideBytes) -> Result<SideFiles, Fault> {
        let mut files = SideFiles::default();
        if let Some(bytes) = &bytes.metadata {
            files.metadata = Some(self.write_side_file(job, bytes)?);
        }
        if let Some(bytes) = &bytes.properties {
            files.properties = Some(self.write_side_file(job, bytes)?);
        }
        Ok(files)
    }

    fn write_side_file(&self, job: &Job, bytes: &[u8]) -> Result<SideFile, Fault> {
        let mut known = self.known_side_files.borrow_mut();
        if let Some(file) = known.get(bytes) {
            return Ok(file.clone());
        }
        let file = addressed(bytes)?;
        self.writer.write_side_file(job, &file.path, bytes)?;
        if known.len() == REMEMBERED_SIDE_FILES {
            known.clear();
        }
        known.insert(bytes.to_owned(), file.clone());
        self.side_files_written.update(|count| count + 1);
        Ok(file)
    }
}

fn prefix_and_name(path: &BlobPath) -> (&str, &str) {
    path.as_str().rsplit_once('/').unwrap_or((path.container_str(), path.name()))
}

fn parent_of(prefix: &str) -> Option<&str> {
    prefix.rsplit_once('/').map(|(parent, _)| parent)
}
