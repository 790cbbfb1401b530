//! The files that a manifest names, in reading order, with how much of each is sealed already.

use std::collections::HashSet;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use manifest_core::{Blob, Content, Extent, Md5, SideFile};
use manifest_io::companions::{Handover, Sha256};
use manifest_io::{MAX_SIDE_FILE_LENGTH, mhl};
use md5::Digest;
use serde::{Deserialize, Serialize};

use crate::api::Fault;
use crate::base::disk::{Cursor, FileStamp, nanoseconds};
use crate::base::file_hasher::FileHasher;
use crate::base::ranges;
use crate::drive::read::Drive;
use crate::drive::{FOLDER_BLOBS, HISTORY_BLOBS, payload_top, slashed};
use crate::run::pipeline::{InputFile, SLAB_LENGTH};
use crate::run::{Database, Job, Window, rearranged};
use crate::seal::html::FolderTotals;
use crate::seal::parity::Encoder;

/// `path` is null for a further blob of one file, which is only checked. `changed` is the file's
/// change time. `on_disk` is the sum of a file that has data in its holes. `kept` has the ranges
/// that are in groups which stay. `hashes` are by the functions of the histories, and `was_known` is set
/// if an earlier seal has made them.
const TABLES: &str = "
    CREATE TABLE files (id INTEGER PRIMARY KEY, path TEXT, spelling TEXT, version BLOB,
        changed INTEGER, listing BLOB, sum BLOB, on_disk BLOB, hasher BLOB, length, hashes BLOB,
        was_known);
    CREATE UNIQUE INDEX by_path ON files (path);
    CREATE TABLE kept (file INTEGER, start, end, number, PRIMARY KEY (file, start, number))
        WITHOUT ROWID";
const WORK_AFTER: &str = "SELECT id, path IS NULL, version, listing, sum IS NOT NULL, hasher,
    EXISTS (SELECT 1 FROM kept WHERE file = id) FROM files WHERE id > ? LIMIT ?";
const ROWS_AT_ONCE: usize = 64;
const MIB: u64 = 1 << 20;

/// The hashes of 1 to 4 MiB of zeros.
static ZERO_HASHES: LazyLock<Vec<Md5>> = LazyLock::new(|| {
    let mut hasher = md5::Md5::new();
    let mut add_a_mib = |_| {
        (0..MIB >> 12).for_each(|_| hasher.update([0; 1 << 12]));
        Md5::from_bytes(hasher.clone().finalize().into())
    };
    (0..SLAB_LENGTH / MIB).map(&mut add_a_mib).collect()
});

/// Whether its hash shows it to be whole mebibytes of zeros.
pub(crate) fn is_zero_block(extent: &Extent) -> bool {
    let index = (extent.length / MIB).checked_sub(1).filter(|_| extent.length.is_multiple_of(MIB));
    index.and_then(|index| ZERO_HASHES.get(index as usize)) == Some(&extent.hash)
}

/// What the manifest says of a file.
#[derive(Serialize, Deserialize)]
pub(super) struct ListedFile {
    pub path: String,
    /// `None` for a side file.
    pub blob: Option<String>,
    pub length: u64,
    pub kind: FileKind,
    extents: Vec<(u64, u64, [u8; 16])>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) enum FileKind {
    Blocks,
    Pages,
    /// The manifest has no hashes, so nothing could confirm what parity would give.
    Unhashed,
}

/// A file, and what is left to do for it.
pub(super) struct FileWork {
    pub id: i64,
    pub listing: ListedFile,
    /// Differs once the file or its entry has changed.
    pub version: [u8; 16],
    /// The ranges that are to get parity.
    pub unprotected: Vec<Range<u64>>,
    /// `None` if its sum is known or not wanted.
    pub hasher: Option<FileHasher>,
    pub is_repeat: bool,
}

pub(super) struct Files {
    pub table: Database,
    pub folders: FolderTotals,
    /// The sum of all versions, which stands for them in any order.
    versions: u128,
    /// The number of blobs that can get no parity.
    pub unprotectable: u64,
    pub has_page_blobs: bool,
    /// Whether other users may not read some file.
    pub has_private_file: bool,
    /// The blobs that lie in the folder of a history, each with its file.
    pub history_blobs: Vec<(String, String)>,
}

impl FileWork {
    pub fn is_done(&self) -> bool {
        self.hasher.is_none() && self.unprotected.is_empty() && !self.is_repeat
    }

    /// What reading it counts for in the job's progress.
    pub fn unread(&self) -> u64 {
        if self.is_done() || self.listing.blob.is_none() { 0 } else { self.listing.length }
    }

    /// The extents that must be read, be it for the sum, for the parity or only to check them.
    pub fn extents_to_read(&self) -> Vec<Extent> {
        let hashed = self.hasher.as_ref().map_or(u64::MAX, FileHasher::position);
        let mut extents = self.listing.extents();
        extents.retain(|extent| {
            self.is_repeat
                || extent.range().end > hashed
                || ranges::overlaps(&self.unprotected, &extent.range())
        });
        extents
    }
}

impl ListedFile {
    fn of_blob(blob: &Blob) -> Self {
        let kind = match &blob.content {
            Content::Pages(_) => FileKind::Pages,
            Content::Unlisted if blob.length > 0 => FileKind::Unhashed,
            _ => FileKind::Blocks,
        };
        let (path, extents) = (slashed(&blob.file), blob.content.extents());
        Self {
            blob: Some(blob.path.to_string()),
            kind,
            ..Self::of_blocks(path, blob.length, extents)
        }
    }

    pub fn of_blocks(path: String, length: u64, blocks: &[Extent]) -> Self {
        let extent = |extent: &Extent| (extent.offset, extent.length, *extent.hash.as_bytes());
        let extents = blocks.iter().map(extent).collect();
        Self { path, blob: None, length, kind: FileKind::Blocks, extents }
    }

    /// Stands for this entry, and for a file that has this stamp.
    pub fn version(&self, stamp: Option<FileStamp>) -> Result<[u8; 16], Fault> {
        let found = stamp.map(|stamp| (stamp.length, nanoseconds(stamp.modified)));
        Ok(Sha256::of(&encode(&(&self.path, self.length, &self.extents, found))?).half())
    }

    /// Its length is filled in once the file has been looked at.
    fn of_side_file(file: &SideFile) -> Self {
        let extents = vec![(0, 0, *file.hash.as_bytes())];
        Self { path: slashed(&file.path), blob: None, length: 0, kind: FileKind::Blocks, extents }
    }

    /// The stretches to read. Those of a file without hashes have made-up ones.
    pub fn extents(&self) -> Vec<Extent> {
        if self.kind == FileKind::Unhashed {
            let extent =
                |part: Range<u64>| Extent::new(part.start, part.end - part.start, Md5::of(b""));
            return ranges::cut(0..self.length, SLAB_LENGTH).map(extent).collect();
        }
        let extent = |&(offset, length, hash)| Extent::new(offset, length, Md5::from_bytes(hash));
        self.extents.iter().map(extent).filter(|extent| extent.length > 0).collect()
    }

    pub fn file_on(&self, drive: &Drive) -> Arc<InputFile> {
        InputFile::listed(&drive.files, self.path.clone().into(), self.length)
    }

    fn can_have_parity(&self) -> bool {
        self.kind != FileKind::Unhashed && self.path.len() <= Encoder::MAX_PATH_LENGTH
    }

    /// Whole blocks of zeros are left out, since a decoder gives zeros where no member lies.
    pub fn worth_parity(&self) -> Vec<Range<u64>> {
        if !self.can_have_parity() {
            return Vec::new();
        }
        ranges::joined(self.extents().iter().filter(|it| !is_zero_block(it)).map(Extent::range))
    }
}

impl Files {
    pub async fn of(
        job: &Job,
        drive: &Drive,
        handover: Handover,
        is_wanted: impl Fn(&Blob) -> Result<bool, Fault>,
    ) -> Result<Self, Fault> {
        let table = Database::temporary(TABLES)?;
        let mut files = Self {
            table,
            folders: FolderTotals::default(),
            versions: 0,
            unprotectable: 0,
            has_page_blobs: false,
            has_private_file: false,
            history_blobs: Vec::new(),
        };
        let mut entries = drive.listed()?.take_while(|_| !job.reporter.is_halted()).peekable();
        while entries.peek().is_some() {
            let (mut window, mut listings) = (Window::new(job.workers.memory), Vec::new());
            let mut side_files = HashSet::new();
            while !window.is_full()
                && let Some(entry) = entries.next().transpose()?
            {
                if !is_wanted(&entry.blob)? {
                    continue;
                }
                let file = slashed(&entry.blob.file);
                // A blob whose file lies apart counts where it belongs.
                let blob = entry.blob.path.as_str();
                match file.starts_with(FOLDER_BLOBS) || file.starts_with(HISTORY_BLOBS) {
                    true => files
                        .folders
                        .add(&[payload_top(handover), blob].concat(), entry.blob.length),
                    false => files.folders.add(&file, entry.blob.length),
                }
                let is_of_history = |path: &str| path.rsplit('/').nth(1) == Some(mhl::FOLDER);
                if handover.mhl && (is_of_history(blob) || is_of_history(&file)) {
                    files.history_blobs.push((blob.to_owned(), file));
                }
                window.add(entry.blob.file.as_str().len(), entry.blob.content.extents().len());
                listings.push(ListedFile::of_blob(&entry.blob));
                for file in entry.list.side_files.iter().chain(entry.blob.side_files.iter()) {
                    if !side_files.contains(file) {
                        side_files.insert(file.clone());
                        window.add(file.path.as_str().len(), 1);
                        listings.push(ListedFile::of_side_file(file));
                    }
                }
            }
            if job.workers.spins(&drive.files.tree) {
                let paths = listings.iter().map(|listing| PathBuf::from(&listing.path)).collect();
                listings = rearranged(
                    listings,
                    &job.workers.reading_order(&drive.files.tree, paths).await,
                );
            }
            let mut cursor = Cursor::default();
            for listing in listings {
                files.add(drive, &mut cursor, listing)?;
            }
        }
        Ok(files)
    }

    /// A file that cannot be looked at fails when it is read.
    fn add(
        &mut self,
        drive: &Drive,
        cursor: &mut Cursor,
        mut listing: ListedFile,
    ) -> Result<(), Fault> {
        let (spelling, stamp) = look_at(drive, cursor, &listing.path).unzip();
        if listing.blob.is_none() {
            listing.length = stamp.map_or(0, |stamp| stamp.length).clamp(1, MAX_SIDE_FILE_LENGTH);
            listing.extents[0].1 = listing.length;
        }
        let version = listing.version(stamp)?;
        let mut path = Some(&listing.path);
        match self.version_of(&listing.path)? {
            Some((_, first)) if listing.blob.is_none() && first == version => return Ok(()),
            Some(_) => path = None,
            None => self.unprotectable += u64::from(!listing.can_have_parity()),
        }
        self.has_page_blobs |= listing.kind == FileKind::Pages;
        let mode = stamp.and_then(|stamp| stamp.attributes.mode);
        self.has_private_file |= mode.is_some_and(|mode| mode.bits() & 0o044 != 0o044);
        self.versions = self.versions.wrapping_add(u128::from_le_bytes(version));
        let changed = stamp.map_or(0, |stamp| stamp.changed);
        let row = (path, spelling.flatten(), version, changed, encode(&listing)?, listing.length);
        self.table.write(
            "INSERT INTO files VALUES (NULL, ?, ?, ?, ?, ?, NULL, NULL, NULL, ?, NULL, FALSE)",
            row,
        )
    }

    /// Stands for the versions of all files.
    pub fn digest(&self) -> Md5 {
        Md5::from_bytes(self.versions.to_le_bytes())
    }

    /// The id and the version of the file with this path.
    pub fn version_of(&self, path: &str) -> Result<Option<(i64, [u8; 16])>, Fault> {
        let query = "SELECT id, version FROM files WHERE path = ?";
        self.table.row(query, [path], |row| row.try_into())
    }

    /// Every file, in reading order.
    pub fn work(&self) -> impl Iterator<Item = Result<FileWork, Fault>> {
        let mut rows = Vec::new().into_iter();
        let mut last_id = 0;
        std::iter::from_fn(move || {
            if rows.len() == 0 {
                match self.work_after(last_id) {
                    Ok(more) => rows = more.into_iter(),
                    Err(fault) => return Some(Err(fault)),
                }
            }
            let work: FileWork = rows.next()?;
            last_id = work.id;
            Some(Ok(work))
        })
    }

    fn work_after(&self, id: i64) -> Result<Vec<FileWork>, Fault> {
        let mut all = Vec::new();
        self.table.for_each(WORK_AFTER, (id, ROWS_AT_ONCE), |row| {
            let (id, is_repeat, version, listing, has_sum, saved, has_kept): (
                i64,
                bool,
                _,
                Vec<u8>,
                bool,
                Option<Vec<u8>>,
                bool,
            ) = row.try_into()?;
            let listing: ListedFile =
                postcard::from_bytes(&listing).map_err(|_| Fault::lost_work())?;
            let mut unprotected = if is_repeat { Vec::new() } else { listing.worth_parity() };
            if has_kept {
                let query = "SELECT start, end FROM kept WHERE file = ?";
                let kept = self.table.rows(query, [id], |row| Ok(row.get(0)?..row.get(1)?))?;
                unprotected = ranges::without(&unprotected, &ranges::joined(kept));
            }
            let resumed = saved.and_then(|saved| FileHasher::restore(&saved));
            let hasher =
                if has_sum || is_repeat { None } else { Some(resumed.unwrap_or_default()) };
            all.push(FileWork { id, listing, version, unprotected, hasher, is_repeat });
            Ok(())
        })?;
        Ok(all)
    }
}

/// The file's stamp, and its path as the disk spells it if that is another.
fn look_at(drive: &Drive, cursor: &mut Cursor, path: &str) -> Option<(Option<String>, FileStamp)> {
    let tree = &drive.files.tree;
    if let Ok(found) = cursor.metadata(tree, Path::new(path)) {
        return Some((None, FileStamp::from(&found)));
    }
    let resolved = drive.files.resolve(Path::new(path)).ok()?;
    let stamp = FileStamp::from(&cursor.metadata(tree, &resolved).ok()?);
    let segments: Vec<_> = resolved.iter().map(|name| name.to_string_lossy()).collect();
    Some((Some(segments.join("/")), stamp))
}

fn encode(value: &impl Serialize) -> Result<Vec<u8>, Fault> {
    postcard::to_stdvec(value).map_err(|_| Fault::lost_work())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// SQLite uses no index to compare columns of two types, and a seal then takes quadratic time.
    #[test]
    fn a_files_kept_ranges_are_found_without_a_scan() {
        let (table, query) =
            (Database::temporary(TABLES).unwrap(), format!("EXPLAIN QUERY PLAN {WORK_AFTER}"));
        let steps: Vec<String> = table.rows(&query, (0, 1), |row| row.get(3)).unwrap();
        assert!(steps.iter().any(|step| step.starts_with("SEARCH kept")), "{steps:?}");
    }
}
