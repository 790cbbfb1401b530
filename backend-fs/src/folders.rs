//! Folders in order of blob names. Large ones are remembered while they stay unchanged, so that a
//! page of a listing does not cost a reading of the whole folder.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::SystemTime;

use transfer_engine::base::disk::{DirEntry, FileStamp, FileType, SortedNames, Tree};

use crate::escape::{ESCAPED_FOLDER, piece_of};
use crate::time::nanoseconds;

const KEYS_AT_ONCE: usize = 1 << 17;
const KEYS_REMEMBERED: usize = 2 * KEYS_AT_ONCE;
const KEYS_WORTH_REMEMBERING: usize = 256;

/// An entry of a folder, under the part of a blob name that it stands for.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Key {
    /// A plain folder's text ends in a slash, which sorts it as its blobs sort.
    pub text: Box<str>,
    pub kind: Kind,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Kind {
    File,
    /// A folder, with its name on the disk.
    Folder(Box<OsStr>),
    Unusable(&'static str),
}

impl Key {
    /// Whether this is, or can hold, a name of at least `floor`.
    pub fn reaches(&self, floor: &str) -> bool {
        *self.text >= *floor
            || (matches!(self.kind, Kind::Folder(_)) && floor.starts_with(&*self.text))
    }
}

/// The keys of a folder that reach `floor`, as far as there was room.
pub(crate) struct Window {
    floor: String,
    stamp: FileStamp,
    pub names: SortedNames<Key>,
}

impl Window {
    pub fn covers(&self, floor: &str) -> bool {
        *self.floor <= *floor
            && (self.names.is_complete
                || self.names.keys.last().is_some_and(|last| last.reaches(floor)))
    }

    /// The first key that reaches `floor`.
    pub fn first(&self, floor: &str) -> Option<&Key> {
        self.names.keys.get(self.names.keys.partition_point(|key| !key.reaches(floor)))
    }
}

#[derive(Default)]
pub(crate) struct FolderCache {
    /// The latest first.
    windows: Mutex<VecDeque<(PathBuf, Arc<Window>)>>,
    /// Set once any blob has been looked for or put under an escaped name.
    pub has_met_escapes: AtomicBool,
}

impl FolderCache {
    /// A window on the folder at `path` that covers `floor`.
    pub fn window(&self, tree: &Tree, path: &Path, floor: &str) -> io::Result<Arc<Window>> {
        let (folder, started) = (tree.folder(path)?, nanoseconds(SystemTime::now()));
        let stamp = FileStamp::from(&folder.metadata()?);
        let remembered = || self.windows.lock().unwrap_or_else(PoisonError::into_inner);
        let fits = |(known, window): &&(PathBuf, Arc<Window>)| {
            known == path && window.stamp == stamp && window.covers(floor)
        };
        if let Some((_, window)) = remembered().iter().find(fits) {
            return Ok(window.clone());
        }
        let read = |floor: &str| {
            let key = |entry| Ok(key_of(path, &entry)?.filter(|key| key.reaches(floor)));
            let names = SortedNames::read(&folder, KEYS_AT_ONCE, key)?;
            io::Result::Ok(Window { floor: floor.to_owned(), stamp, names })
        };
        // Reading from the start serves every later page, unless the folder is known to be too large.
        let is_huge = remembered().iter().any(|(known, window)| {
            known == path && !(window.floor.is_empty() && window.names.is_complete)
        });
        let mut window = read(if is_huge { floor } else { "" })?;
        if !is_huge && !window.covers(floor) {
            window = read(floor)?;
        }
        let window = Arc::new(window);

        // A change within one tick of the file system's clock would not show in the stamp.
        let last_change = nanoseconds(stamp.modified).max(stamp.changed);
        let tick = if last_change % 10_000_000 == 0 { 2_500_000_000 } else { 25_000_000 };
        let would_show = tree.file_system().keeps_folder_times() && started - last_change > tick;
        if window.names.keys.len() >= KEYS_WORTH_REMEMBERING && would_show {
            let (mut all, mut keys) = (remembered(), 0);
            all.retain(|(known, old)| known != path || old.stamp == stamp);
            all.push_front((path.to_owned(), window.clone()));
            all.retain(|(_, window)| {
                keys += window.names.keys.len();
                keys <= KEYS_REMEMBERED
            });
        }
        Ok(window)
    }
}

fn key_of(folder: &Path, entry: &DirEntry) -> io::Result<Option<Key>> {
    let name = entry.file_name();
    let kind = entry.file_type().unwrap_or(FileType::Other);
    let unusable =
        |text: &str, reason| Ok(Some(Key { text: text.into(), kind: Kind::Unusable(reason) }));
    let Some(text) = name.to_str() else {
        return unusable(
            &name.as_encoded_bytes().escape_ascii().to_string(),
            "its name is not UTF-8",
        );
    };
    let mut folders = folder.iter().skip(1).peekable();
    let text = match folders.peek() {
        None if text == ESCAPED_FOLDER && kind == FileType::Folder => return Ok(None),
        Some(top) if *top == ESCAPED_FOLDER => match piece_of(text, kind == FileType::Folder) {
            Some(piece) => piece,
            None => return unusable(text, "it lies among the escaped blobs, and is not one"),
        },
        _ if kind == FileType::Folder => format!("{text}/"),
        _ => text.to_owned(),
    };
    match kind {
        FileType::File => Ok(Some(Key { text: text.into(), kind: Kind::File })),
        FileType::Folder => Ok(Some(Key { text: text.into(), kind: Kind::Folder(name.into()) })),
        // A link is no blob, and is found as a node.
        FileType::Link => Ok(None),
        FileType::Other => unusable(&text, "it is a device, pipe or socket"),
    }
}
