//! The files and folders of a drive as its histories are to have them.
//!
//! A folder's hash stands for all that a checker finds in it, so the disk's own folders are walked.
//! The files are not read again.

use std::collections::HashMap;

use ignore::gitignore::Gitignore;
use manifest_io::mhl::{FolderHash, FolderHasher};
use manifest_io::{FileHash, HashKind};
use serde::{Deserialize, Serialize};

use super::find::SPELLING;
use super::patterns;
use crate::api::{Failure, Fault};
use crate::base::disk::{Dir, FileType, is_system_name};
use crate::base::records::{pack, unpack};
use crate::run::{Database, Reporter};
use crate::seal::write::subject::Subject;

/// A path starts at the top of its history, which itself has the empty one.
const TABLE: &str = "CREATE TABLE entries (history, path TEXT, entry BLOB, PRIMARY KEY (history, path)) WITHOUT ROWID";

pub(super) struct HashedTree {
    table: Database,
    /// The patterns for what is on the drive and can be in no history.
    pub left_out: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Entry {
    /// It `was_known` if this seal has not read it.
    File {
        size: u64,
        hashes: Vec<FileHash>,
        was_known: bool,
    },
    Folder(Vec<FolderHash>),
}

struct Walk<'a> {
    subject: &'a Subject,
    ignored: &'a Gitignore,
    histories: HashMap<&'a str, usize>,
    tree: HashedTree,
}

/// A folder that is being walked.
struct Level {
    folder: Dir,
    /// Its path on the drive, with a slash at the end unless it is the top.
    prefix: String,
    /// The index of the nearest history above its entries.
    history: usize,
    subfolders: Vec<String>,
    hashers: Vec<FolderHasher>,
}

impl HashedTree {
    pub fn of(reporter: &Reporter, subject: &Subject, ignored: &Gitignore) -> Result<Self, Fault> {
        let tree = Self { table: Database::temporary(TABLE)?, left_out: Vec::new() };
        let mut walk = Walk { subject, ignored, histories: subject.histories.by_top(), tree };
        let unreadable = |prefix: &str, error| {
            Fault::from(Failure::io(&subject.drive.path_of(prefix), &error)).of_job()
        };
        let top =
            subject.drive.files.tree.root().try_clone().map_err(|error| unreadable("", error))?;
        let mut stack = vec![walk.enter(top, String::new(), 0)?];
        while let Some(mut level) = stack.pop() {
            if reporter.is_halted() {
                return Err(Fault::interrupted());
            }
            let Some(name) = level.subfolders.pop() else {
                walk.leave(level, stack.last_mut())?;
                continue;
            };
            let prefix = format!("{}{name}/", level.prefix);
            let folder =
                level.folder.open_dir(&name).map_err(|error| unreadable(&prefix, error))?;
            let inner = walk.enter(folder, prefix, level.history)?;
            stack.extend([level, inner]);
        }
        Ok(walk.tree)
    }

    pub fn get(&self, history: usize, path: &str) -> Result<Option<Entry>, Fault> {
        self.table.row(
            "SELECT entry FROM entries WHERE history = ? AND path = ?",
            (history, path),
            unpack,
        )
    }

    /// Visits what a history has under its top, by path.
    pub fn each(
        &self,
        history: usize,
        mut visit: impl FnMut(String, Entry) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let query = "SELECT entry, path FROM entries WHERE history = ? AND path > '' ORDER BY path";
        self.table.for_each(query, [history], |row| visit(row.get(1)?, unpack(row)?))
    }
}

impl Walk<'_> {
    /// Takes a folder's files, and notes its folders. `above` is the history of the folder that holds it.
    fn enter(&mut self, folder: Dir, prefix: String, above: usize) -> Result<Level, Fault> {
        let shown = self.subject.drive.path_of(&prefix);
        let unreadable = |error| Fault::from(Failure::io(&shown, &error)).of_job();
        let history = self.histories.get(prefix.as_str()).copied().unwrap_or(above);
        let mut hashers =
            Vec::from_iter(self.subject.histories.kinds.iter().copied().map(FolderHasher::new));
        let (mut subfolders, query) = (
            Vec::new(),
            format!(
                "SELECT hashes, length, was_known, on_disk IS NOT NULL FROM files WHERE {SPELLING} = ?"
            ),
        );
        for entry in folder.entries().map_err(unreadable)? {
            let entry = entry.map_err(unreadable)?;
            let Ok(name) = entry.file_name().into_string() else { continue };
            let (path, kind) =
                ([prefix.as_str(), &name].concat(), entry.file_type().map_err(unreadable)?);
            if self.ignored.matched(&path, matches!(kind, FileType::Folder)).is_ignore() {
                continue;
            }
            let read = |row: &rusqlite::Row| {
                Ok((unpack::<Vec<FileHash>>(row)?, row.get(1)?, row.get(2)?, row.get(3)?))
            };
            let is_systems = prefix.is_empty() && is_system_name(name.as_ref());
            match (kind, self.subject.files.table.row(&query, [&path], read)?) {
                (FileType::Folder, _) if !is_systems => subfolders.push(name),
                (_, Some((mut hashes, size, was_known, has_stray_data))) => {
                    if has_stray_data {
                        hashes = self.as_on_disk(&path)?;
                    }
                    hashers
                        .iter_mut()
                        .zip(&hashes)
                        .for_each(|(hasher, hash)| hasher.add(&name, hash, hash));
                    self.add(history, &path, &Entry::File { size, hashes, was_known })?;
                }
                (FileType::Link | FileType::Other, _) => {
                    self.tree.left_out.push(patterns::exactly(&path))
                }
                _ if is_systems => self.tree.left_out.push(patterns::exactly(&path)),
                // Nothing vouches for it, and a checker is right to name it.
                _ => {}
            }
        }
        Ok(Level { folder, prefix, history, subfolders, hashers })
    }

    fn leave(&self, level: Level, above: Option<&mut Level>) -> Result<(), Fault> {
        let hashes = Vec::from_iter(level.hashers.iter().map(FolderHasher::finish));
        if self.histories.contains_key(level.prefix.as_str()) {
            self.add(level.history, &level.prefix, &Entry::Folder(hashes.clone()))?;
        }
        let Some(above) = above else { return Ok(()) };
        let path = level.prefix.trim_end_matches('/');
        for (hasher, FolderHash { content, structure }) in above.hashers.iter_mut().zip(&hashes) {
            hasher.add(&path[above.prefix.len()..], content, structure);
        }
        self.add(above.history, path, &Entry::Folder(hashes))
    }

    fn add(&self, history: usize, path: &str, entry: &Entry) -> Result<(), Fault> {
        let inside = &path[self.subject.histories.all[history].top.len()..];
        self.tree
            .table
            .write("REPLACE INTO entries VALUES (?, ?, ?)", (history, inside, pack(entry)?))
    }

    /// The seal's read takes zeros for what a page blob's file has outside its ranges.
    fn as_on_disk(&self, path: &str) -> Result<Vec<FileHash>, Fault> {
        let drive = &self.subject.drive;
        let hash = |&kind: &HashKind| FileHash::of(kind, drive.files.file(path)?);
        let hashes: std::io::Result<_> = self.subject.histories.kinds.iter().map(hash).collect();
        hashes.map_err(|error| Fault::from(Failure::io(&drive.path_of(path), &error)).of_job())
    }
}
