//! The totals of blobs by folder, in bounded memory.

use std::collections::BTreeMap;

const MAX_DEPTH: usize = 4;
const MAX_REMEMBERED: usize = 4096;
const MAX_ROWS: usize = 40;

#[derive(Clone)]
pub(crate) struct FolderTotals {
    /// Folders deeper than this count as their ancestor.
    depth: usize,
    folders: BTreeMap<String, Total>,
    /// Containers beyond those that are remembered.
    others: Total,
    /// The innermost folder that holds all the blobs.
    common: Option<String>,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Total {
    pub blobs: u64,
    pub bytes: u64,
}

impl Total {
    fn add(&mut self, other: Self) {
        self.blobs += other.blobs;
        self.bytes = self.bytes.saturating_add(other.bytes);
    }
}

impl Default for FolderTotals {
    fn default() -> Self {
        Self { depth: MAX_DEPTH, folders: BTreeMap::new(), others: Total::default(), common: None }
    }
}

impl FolderTotals {
    pub fn add(&mut self, blob: &str, bytes: u64) {
        let folder = blob.rsplit_once('/').map_or("", |(folder, _)| folder);
        let common = self.common.get_or_insert_with(|| folder.to_owned());
        while !common.is_empty()
            && !folder
                .strip_prefix(&**common)
                .is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
        {
            common.truncate(common.rfind('/').unwrap_or(0));
        }
        self.add_folder(folder, Total { blobs: 1, bytes });
        while self.folders.len() >= MAX_REMEMBERED && self.depth > 1 {
            self.go_up();
        }
    }

    fn add_folder(&mut self, folder: &str, total: Total) {
        let end = folder.match_indices('/').nth(self.depth - 1).map_or(folder.len(), |(at, _)| at);
        if let Some(known) = self.folders.get_mut(&folder[..end]) {
            known.add(total);
        } else if self.folders.len() < MAX_REMEMBERED {
            self.folders.insert(folder[..end].to_owned(), total);
        } else {
            self.others.add(total);
        }
    }

    fn go_up(&mut self) {
        self.depth -= 1;
        for (folder, total) in std::mem::take(&mut self.folders) {
            self.add_folder(&folder, total);
        }
    }

    pub fn total(&self) -> Total {
        let mut total = self.others;
        for &folder in self.folders.values() {
            total.add(folder);
        }
        total
    }

    pub(super) fn common_folder(&self) -> &str {
        self.common.as_deref().unwrap_or_default()
    }

    /// At most a screenful, by name. The last may stand for all smaller folders, and has no name.
    pub(super) fn rows(&self) -> Vec<(Option<String>, Total)> {
        // Folders are merged until they fit, unless that would leave nearly nothing to see.
        let mut shown = self.clone();
        while shown.folders.len() > MAX_ROWS && shown.depth > 1 {
            let mut merged = shown.clone();
            merged.go_up();
            if merged.folders.len() < 3 {
                break;
            }
            shown = merged;
        }
        let mut folders = Vec::from_iter(shown.folders);
        folders.sort_by_key(|(_, total)| std::cmp::Reverse(total.bytes));
        let mut others = shown.others;
        for (_, total) in folders.split_off(folders.len().min(MAX_ROWS)) {
            others.add(total);
        }
        folders.sort_by(|(a, _), (b, _)| a.cmp(b));
        let mut rows = Vec::from_iter(folders.into_iter().map(|(name, total)| (Some(name), total)));
        if others.blobs > 0 {
            rows.push((None, others));
        }
        rows
    }
}
