//! Which path a blob gets on a drive.
//!
//! A file gets its blob's own path, made safe for NTFS. If an entry or anybody's file has that, in
//! any letter case, the new file gets a mark in its name. It may move to the plain path at the end.
//! A blob that stands for a folder gives its path to a real folder, and its empty file lies apart.
//! So do the files of a card's history on a drive that carries it on, since its chain must grow there.

use std::cell::RefCell;
use std::collections::HashMap;

use manifest_core::{BlobPath, DrivePath, Md5, Mode, Snapshot};
use manifest_io::companions::{Handover, SIDE_FOLDER};
use manifest_io::{bagit, mhl};

use super::ledger::Ledger;
use super::nodes::Nodes;
use crate::api::Fault;
use crate::drive::write::DriveWriter;
use crate::drive::{FOLDER_BLOBS, HISTORY_BLOBS, plain_place};
use crate::run::client::identity;

const REMEMBERED_FOLDERS: usize = 4096;

/// A folder that blobs have lately gone into.
#[derive(Clone)]
struct Folder {
    path: String,
    /// Whether it did not exist, so that no stranger's file can be in it.
    is_new: bool,
}

/// Chooses the paths of new files on one drive.
#[derive(Default)]
pub(super) struct Placement {
    /// Folders lately used, by their part of a blob's path.
    known_folders: RefCell<HashMap<String, Folder>>,
}

/// The blob that a path is for.
#[derive(Clone, Copy)]
pub(super) struct Placed<'a> {
    pub path: &'a BlobPath,
    pub snapshot: Option<&'a Snapshot>,
    /// Whether it stands for a folder.
    pub is_folder: bool,
}

/// Where to look for the names that are taken.
#[derive(Clone, Copy)]
pub(super) struct Taken<'a> {
    pub ledger: &'a Ledger,
    pub writer: &'a DriveWriter,
    pub nodes: &'a Nodes,
    pub handover: Handover,
}

impl Placement {
    /// The folders of a blob's path that no recent blob's had.
    pub fn new_folders(&self, path: &BlobPath) -> u64 {
        let (prefix, _) = prefix_and_name(path);
        let known = self.known_folders.borrow();
        let prefixes = std::iter::successors(Some(prefix), |prefix| parent_of(prefix));
        prefixes.take_while(|prefix| !known.contains_key(*prefix)).count() as u64
    }

    /// The path that a blob should have, and one that it can have now. `id` is that of its entry.
    pub fn choose(
        &self,
        taken: Taken<'_>,
        item: Placed<'_>,
        id: i64,
    ) -> Result<(DrivePath, DrivePath), Fault> {
        let (prefix, name) = prefix_and_name(item.path);
        let (folder, mut name) = if item.is_folder {
            self.make_folder(taken, item.path.as_str())?;
            let name = Md5::of(item.path.as_str().as_bytes()).to_string();
            (self.folder_for(taken, FOLDER_BLOBS)?, name.into())
        } else if is_of_carried_history(taken, prefix)? {
            (self.folder_apart(taken, prefix)?, DrivePath::safe_segment(name))
        } else {
            (self.folder_for(taken, prefix)?, DrivePath::safe_segment(name))
        };
        if let Some(snapshot) = item.snapshot {
            name = DrivePath::marked_segment(&name, &snapshot.as_str().replace([':', ' '], "-"))
                .into();
        }

        let natural = DrivePath::new(format!("{}\\{name}", folder.path))?;
        let mut file = natural.clone();
        let mut tries = 0;
        while taken.ledger.is_reserved(&file)?
            || (!folder.is_new && taken.writer.find(&file)?.is_some())
        {
            // A mark from the blob's own name is the same in every run. The id ends any long search.
            let seed = if tries < 4 { tries } else { id + tries };
            let identity = identity(item.path, item.snapshot);
            let mark = Md5::of(format!("{identity}{seed}").as_bytes()).to_string();
            let marked = DrivePath::marked_segment(&name, &mark[..8]);
            file = DrivePath::new(format!("{}\\{marked}", folder.path))?;
            tries += 1;
        }
        Ok((natural, file))
    }

    /// Makes the folder with this path in a store, and returns where it is on the drive.
    pub fn make_folder(&self, taken: Taken<'_>, path: &str) -> Result<DrivePath, Fault> {
        let folder = DrivePath::new(self.folder_for(taken, path)?.path)?;
        // The ledger knows of no empty folder, so only a look at the disk shows that name as taken.
        if let Some(parent) =
            self.known_folders.borrow_mut().get_mut(parent_of(path).unwrap_or_default())
        {
            parent.is_new = false;
        }
        taken.writer.open_folder(&folder, None)?;
        Ok(folder)
    }

    /// Stands in for the folder of a history, and is as private as the way to that.
    fn folder_apart(&self, taken: Taken<'_>, prefix: &str) -> Result<Folder, Fault> {
        let folder =
            self.folder_for(taken, &format!("{HISTORY_BLOBS}/{}", Md5::of(prefix.as_bytes())))?;
        for above in std::iter::successors(Some(prefix), |prefix| parent_of(prefix)) {
            if taken
                .nodes
                .unusual_mode(above)?
                .is_some_and(|it| Mode::USUAL_FOLDER.is_more_readable_than(it))
            {
                taken
                    .writer
                    .open_folder(&DrivePath::new(&folder.path)?, Some(Mode::PRIVATE_FOLDER))?;
            }
        }
        Ok(folder)
    }

    /// The folder for blobs whose path up to its last slash is `prefix`.
    fn folder_for(&self, taken: Taken<'_>, prefix: &str) -> Result<Folder, Fault> {
        if let Some(known) = self.known_folders.borrow().get(prefix) {
            return Ok(known.clone());
        }
        let (parent, name) = match prefix.rsplit_once('/') {
            Some((parent, name)) => (self.folder_for(taken, parent)?, name),
            None if taken.handover.bagit && prefix != SIDE_FOLDER => {
                (Folder { path: format!("\\{}", bagit::PAYLOAD), is_new: false }, prefix)
            }
            None => (Folder { path: String::new(), is_new: false }, prefix),
        };
        let folder = self.folder_in(taken, &parent, &DrivePath::safe_segment(name))?;
        if let Some(mode) = taken.nodes.unusual_mode(prefix)? {
            taken.writer.open_folder(&DrivePath::new(&folder.path)?, Some(mode))?;
        }
        let mut known = self.known_folders.borrow_mut();
        if known.len() == REMEMBERED_FOLDERS {
            known.clear();
        }
        known.insert(prefix.to_owned(), folder.clone());
        Ok(folder)
    }

    fn folder_in(&self, taken: Taken<'_>, parent: &Folder, name: &str) -> Result<Folder, Fault> {
        let mut path = format!("{}\\{name}", parent.path);
        let mut tries = 0u64;
        loop {
            let found =
                if parent.is_new { None } else { taken.writer.find(&DrivePath::new(&path)?)? };
            if !taken.ledger.has_file(&path)? && found.as_ref().is_none_or(|found| found.is_dir()) {
                return Ok(Folder { path, is_new: found.is_none() });
            }
            tries += 1;
            let marked = DrivePath::marked_segment(name, &format!("folder{tries}"));
            path = format!("{}\\{marked}", parent.path);
        }
    }
}

/// A history that an earlier sitting has put in its own place stays there.
fn is_of_carried_history(taken: Taken<'_>, prefix: &str) -> Result<bool, Fault> {
    Ok(taken.handover.mhl
        && prefix.split('/').any(|name| name == mhl::FOLDER)
        && !taken.ledger.has_folder(plain_place(taken.handover, prefix)?.as_str())?)
}

fn prefix_and_name(path: &BlobPath) -> (&str, &str) {
    path.as_str().rsplit_once('/').unwrap_or((path.container_str(), path.name()))
}

fn parent_of(prefix: &str) -> Option<&str> {
    prefix.rsplit_once('/').map(|(parent, _)| parent)
}
