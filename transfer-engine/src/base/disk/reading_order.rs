//! The order in which to read files so that a disk's head moves one way.
//!
//! Asking where a file lies means reading its inode, which may itself cost a seek. So the folders
//! are listed first, the inodes are read in the order of their numbers, and only then is any data.
//! Where the file system does not tell, the order of the inodes is the best guess at that of the
//! data. Where they are made up, as on exFAT, it is the order of the folders' entries.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use super::system;
use super::tree::{Cursor, Tree, open_regular};

/// The indexes of `paths`, in the order in which their files lie on the disk. This only saves
/// time, so what cannot be found or opened simply comes first, and fails when it is read.
pub fn reading_order(tree: &Tree, paths: &[PathBuf], is_halted: impl Fn() -> bool) -> Vec<usize> {
    let mut order = inode_order(tree, paths, &is_halted);
    let mut positions = vec![None; paths.len()];
    let mut cursor = Cursor::default();
    for &index in order.iter().take_while(|_| !is_halted()) {
        if let Ok((folder, name)) = cursor.parent(tree, &paths[index])
            && let Ok((file, _)) = open_regular(folder, name)
        {
            positions[index] = system::position(&file);
        }
    }
    order.sort_by_key(|&index| positions[index]);
    order
}

fn inode_order(tree: &Tree, paths: &[PathBuf], is_halted: impl Fn() -> bool) -> Vec<usize> {
    let mut folders: Vec<&Path> = Vec::new();
    // For each wanted name of each folder: its inode, and how many entries came before it.
    let mut ranks: HashMap<&Path, HashMap<&OsStr, (u64, u64)>> = HashMap::new();
    for (folder, name) in paths.iter().filter_map(|path| folder_and_name(path)) {
        if !ranks.contains_key(folder) {
            folders.push(folder);
        }
        ranks.entry(folder).or_default().insert(name, (0, 0));
    }

    let mut entries_seen = 0;
    for folder in folders.into_iter().take_while(|_| !is_halted()) {
        let entries = tree.folder(folder).and_then(|folder| folder.entries());
        let (Ok(entries), Some(wanted)) = (entries, ranks.get_mut(folder)) else { continue };
        for entry in entries.map_while(Result::ok) {
            entries_seen += 1;
            if let Some(rank) = wanted.get_mut(entry.file_name().as_os_str()) {
                *rank = (entry.inode(), entries_seen);
            }
        }
    }

    let mut order: Vec<_> = (0..paths.len()).collect();
    order.sort_by_cached_key(|&index| {
        let (folder, name) = folder_and_name(&paths[index])?;
        ranks.get(folder)?.get(name).copied()
    });
    order
}

fn folder_and_name(path: &Path) -> Option<(&Path, &OsStr)> {
    path.parent().zip(path.file_name())
}
