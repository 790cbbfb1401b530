//! Finds files on a drive that its manifest leaves out, and that no import would take.
//!
//! As a rule there are none, and a sum of hashes on either side shows that without keeping a name.
//! Only if the sums differ are the names compared one by one.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;

use manifest_core::{Blob, DrivePath, Rules};
use manifest_io::ManifestItem;
use manifest_io::companions::SIDE_FOLDER;
use tokio_util::sync::CancellationToken;

use super::drive::Drive;
use super::seal_files::seal_paths;
use crate::api::{Fault, JobError, Warning};
use crate::base::disk::{Dir, FileStamp, FileType, is_system_name};
use crate::drive::layout::{SET_ASIDE_FOLDER, is_own_name};
use crate::run::{Database, Reporter};

const MAX_NAMED: usize = 5;
const TABLES: &str = "CREATE TABLE files (
    folded TEXT, path TEXT, content INTEGER, PRIMARY KEY (folded, path)
) WITHOUT ROWID";

/// The files that a manifest names, in a temporary table.
pub(crate) struct ListedFiles {
    table: Database,
}

impl ListedFiles {
    pub fn of(drive: &Drive) -> Result<Self, JobError> {
        let table = Database::temporary(TABLES)?;
        for item in drive.read_manifest(Rules::General)? {
            for file in named_by(&item) {
                let content = match &item {
                    ManifestItem::Blob(blob) if blob.file == *file => Some(content_key(blob)),
                    _ => None,
                };
                let row = (DrivePath::fold(file.as_str()), file.as_str(), content);
                table.write("INSERT OR IGNORE INTO files VALUES (?, ?, ?)", row)?;
            }
        }
        Ok(Self { table })
    }

    /// The listed paths that are `path` in some letter case.
    fn spellings(&self, path: &str) -> Result<Vec<String>, Fault> {
        let query = "SELECT path FROM files WHERE folded = ?";
        self.table.rows(query, [DrivePath::fold(path)], |row| row.get(0))
    }

    /// The spellings of the blob's file that are listed with other bytes than the blob's.
    pub fn rivals_of(&self, blob: &Blob) -> Result<Vec<String>, Fault> {
        let query = "SELECT path FROM files WHERE folded = ? AND content IS NOT ?";
        let key = (DrivePath::fold(blob.file.as_str()), content_key(blob));
        self.table.rows(query, key, |row| row.get(0))
    }
}

fn content_key(blob: &Blob) -> i64 {
    let mut hasher = DefaultHasher::new();
    (blob.length, &blob.content).hash(&mut hasher);
    hasher.finish().cast_signed()
}

pub(super) fn warn_of_unlisted(reporter: &Reporter, drive: &Drive) -> Result<(), JobError> {
    let listed = ListedFiles::of(drive)?;
    let mut named = Vec::new();
    let mut count = 0;
    let mut result = Ok(());
    let mut visit = |path: &str| match is_accounted_for(drive, &listed, path) {
        Ok(true) => {}
        Ok(false) => {
            count += 1;
            named.push(path.to_owned());
            named.sort();
            named.truncate(MAX_NAMED);
        }
        Err(fault) => result = Err(fault),
    };
    each_users_file(drive, &reporter.halt_signal(), &mut visit);
    result?;
    reporter.update(|report| report.findings.unlisted_files += count as u64);
    if count > 0 {
        let more = if count > named.len() {
            format!(" and {} more", count - named.len())
        } else {
            String::new()
        };
        reporter.warn(Warning::UnlistedFiles {
            drive: drive.path().to_owned(),
            files: named.join(", ") + &more,
        });
    }
    Ok(())
}

pub(super) fn warn_of_set_aside(reporter: &Reporter, drive: &Drive) {
    let Ok(folder) = drive.files.tree.folder(Path::new(SET_ASIDE_FOLDER)) else { return };
    let mut count = 0u64;
    each_file(&folder, SET_ASIDE_FOLDER, &reporter.halt_signal(), &mut |_| count += 1);
    reporter.update(|report| report.findings.set_aside_files += count);
    if count > 0 {
        reporter
            .warn(Warning::SetAsideFiles { folder: drive.path_of(SET_ASIDE_FOLDER), files: count });
    }
}

fn is_accounted_for(drive: &Drive, listed: &ListedFiles, path: &str) -> Result<bool, Fault> {
    let on_disk = |path: &str| drive.path_of(path[1..].replace('\\', "/"));
    // Microsoft's tool keeps its manifest at the top, under a name of the user's choice.
    let is_other_manifest = !path[1..].contains('\\') && path.ends_with(".manifest");
    if is_other_manifest || on_disk(path) == drive.manifest_path() {
        return Ok(true);
    }
    let spellings = listed.spellings(path)?;
    let ignores_case = drive.files.tree.file_system().ignores_case();
    if spellings.iter().any(|spelling| ignores_case || spelling == path) {
        return Ok(true);
    }
    // An entry in another letter case means this file, unless it has a file of its own.
    let inode = |path: &str| {
        let found = drive.files.tree.metadata(path[1..].replace('\\', "/"));
        found.ok().map(|found| FileStamp::from(&found).inode)
    };
    Ok(spellings.iter().any(|spelling| inode(spelling).is_none() || inode(spelling) == inode(path)))
}

/// The files that an item names outside drivelift's own folder.
pub(super) fn named_by(item: &ManifestItem) -> impl Iterator<Item = &DrivePath> {
    let (file, side_files) = match item {
        ManifestItem::List(list) => (None, Some(&list.side_files)),
        ManifestItem::Blob(blob) => (Some(&blob.file), Some(&blob.side_files)),
        _ => (None, None),
    };
    let side_files = side_files.into_iter().flat_map(|files| files.iter().map(|file| &file.path));
    file.into_iter().chain(side_files).filter(|path| !path.as_str()[1..].starts_with(SIDE_FOLDER))
}

/// Visits the files that are on a drive, but for drivelift's own.
pub(super) fn each_users_file(
    drive: &Drive,
    halt: &CancellationToken,
    visit: &mut impl FnMut(&str),
) {
    let seal_paths = seal_paths(&drive.files.tree);
    each_file(drive.files.tree.root(), "", halt, &mut |path| {
        let local = path[1..].replace('\\', "/");
        if !Path::new(&local).ancestors().take(2).any(|it| seal_paths.contains(it)) {
            visit(path);
        }
    });
}

/// Visits the files under `top` by their paths in a manifest's form, which start with `prefix`.
/// A folder that cannot be read may hide anything, so it is visited like a file.
pub(crate) fn each_file(
    top: &Dir,
    prefix: &str,
    halt: &CancellationToken,
    visit: &mut impl FnMut(&str),
) {
    let open = |folder: std::io::Result<Dir>| {
        let folder = folder?;
        let entries = folder.entries()?;
        std::io::Result::Ok((folder, entries))
    };
    let Ok((folder, entries)) = open(top.try_clone()) else { return visit("\\") };
    let mut stack = vec![(folder, entries, prefix.to_owned())];
    while let Some((folder, entries, prefix)) = stack.last_mut()
        && !halt.is_cancelled()
    {
        let entry = match entries.next() {
            Some(Ok(entry)) => entry,
            ended => {
                if ended.is_some() {
                    visit(&format!("{prefix}\\"));
                }
                stack.pop();
                continue;
            }
        };
        let name = entry.file_name();
        if prefix.is_empty() && (is_own_name(&name) || is_system_name(&name)) {
            continue;
        }
        let path = format!("{prefix}\\{}", name.to_string_lossy());
        match entry.file_type() {
            Ok(FileType::Folder) => match open(folder.open_dir(&name)) {
                Ok((folder, entries)) => stack.push((folder, entries, path)),
                Err(_) => visit(&format!("{path}\\")),
            },
            Ok(FileType::Link | FileType::Other) => {}
            _ => visit(&path),
        }
    }
}
