//! Finds the files that a list names among the sources.
//!
//! A list does not say where its paths start. So each folder where they might is tried, and the list
//! is refused if two fit. Absolute paths of another machine count as starting anywhere within the
//! folders that they all share.

use std::collections::HashMap;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use super::open_source::OpenSource;
use crate::api::{Fault, JobError};
use crate::base::disk::real_path;
use crate::run::pipeline::PathMatcher;
use crate::run::{Database, Job, Reporter};

const TABLE: &str = "CREATE TABLE lines (number, text, hash BLOB)";
/// With more sources than this, paths start at the folder that holds them all, and not at each.
const MAX_STARTS: usize = 16;

/// The paths of a list, as they are written.
pub(super) struct PathList {
    table: Database,
    /// The folders that all the paths start with, while all are absolute.
    shared: Shared,
}

enum Shared {
    NoPathYet,
    Folders(Vec<String>),
    NotAbsolute,
}

pub(super) struct ListedPath {
    pub line: u64,
    pub text: String,
    pub hash: Vec<u8>,
}

/// Where a listed path leads. It need not exist.
pub(super) struct Located {
    pub path: PathBuf,
    /// Each source that has it, by its index, with the path within it.
    pub in_sources: Vec<(usize, PathBuf)>,
    pub exists: bool,
}

/// One way to read a list.
#[derive(Clone, PartialEq)]
pub(super) struct Start {
    folder: PathBuf,
    /// How many leading segments of each path the folder stands for.
    dropped: usize,
}

/// How well a start fits a list.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fit {
    NoPath,
    SomePaths,
    AllPaths,
}

impl Start {
    pub fn at(folder: PathBuf) -> Self {
        Self { folder, dropped: 0 }
    }
}

impl PathList {
    pub fn new() -> Result<Self, JobError> {
        Ok(Self { table: Database::temporary(TABLE)?, shared: Shared::NoPathYet })
    }

    pub fn add(&mut self, ListedPath { line, text, hash }: ListedPath) -> Result<(), Fault> {
        let portable = portable(&text);
        let mut folders: Vec<_> = segments(&portable).collect();
        folders.pop();
        match &mut self.shared {
            _ if is_comment(&text) => {}
            _ if !is_absolute(&portable) => self.shared = Shared::NotAbsolute,
            Shared::NoPathYet => {
                self.shared = Shared::Folders(folders.into_iter().map(str::to_owned).collect());
            }
            Shared::Folders(shared) => {
                shared.truncate(shared.iter().zip(folders).take_while(|(a, b)| a == b).count());
            }
            Shared::NotAbsolute => {}
        }
        self.table.write("INSERT INTO lines VALUES (?, ?, ?)", (line, text, hash))
    }

    pub fn is_empty(&self) -> Result<bool, Fault> {
        Ok(!self.table.any("SELECT 1 FROM lines", [])?)
    }

    pub fn for_each(
        &self,
        reporter: &Reporter,
        mut visit: impl FnMut(ListedPath) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        self.table.for_each("SELECT number, text, hash FROM lines", [], |row| {
            let (line, text, hash) = row.try_into()?;
            if reporter.is_halted() { Ok(()) } else { visit(ListedPath { line, text, hash }) }
        })
    }
}

pub(super) struct Locator<'a> {
    job: &'a Job,
    sources: &'a [OpenSource],
    /// The sources by the real paths of their folders, or of their single files.
    by_path: HashMap<PathBuf, Vec<usize>>,
    /// By the paths of the sources' trees.
    matchers: HashMap<&'a Path, Arc<PathMatcher>>,
}

impl<'a> Locator<'a> {
    pub fn new(job: &'a Job, sources: &'a [OpenSource]) -> Self {
        let mut locator = Self { job, sources, by_path: HashMap::new(), matchers: HashMap::new() };
        for (index, source) in sources.iter().enumerate() {
            let path = source.file.as_ref().map_or(source.root.clone(), |it| source.root.join(it));
            locator.by_path.entry(path).or_default().push(index);
            let matcher = || PathMatcher::new(source.tree.clone());
            locator.matchers.entry(source.tree.path()).or_insert_with(matcher);
        }
        locator
    }

    /// The start under which all of the list's paths exist, or else the only one under which any do.
    /// `path` is that of the list, and `name` is what messages call it.
    pub fn find_start(&self, list: &PathList, path: &Path, name: &str) -> Result<Start, JobError> {
        let folders = self.folders_to_try(path);
        let mut starts: Vec<_> = folders.iter().map(|folder| Start::at(folder.clone())).collect();
        let first = starts[0].clone();
        if let Shared::Folders(shared) = &list.shared {
            if self.has_any_path_here(list, &first)? {
                return Ok(first);
            }
            starts = foreign_starts(&folders, shared);
        }
        let mut fits = Vec::new();
        for start in starts {
            fits.push((self.fit(list, &start)?, start));
        }
        let best = fits.iter().map(|(fit, _)| *fit).max().unwrap_or(Fit::NoPath);
        fits.retain(|(fit, _)| *fit == best && best != Fit::NoPath);
        match &fits[..] {
            [] => Ok(first),
            [(_, only)] => Ok(only.clone()),
            [(_, one), (_, other), ..] => Err(JobError::AmbiguousList {
                list: name.to_owned(),
                first: one.folder.clone(),
                second: other.folder.clone(),
            }),
        }
    }

    /// The sources, the folders above them, the list's own folder and the current one. A list that
    /// lies in a source is not about the others.
    fn folders_to_try(&self, list: &Path) -> Vec<PathBuf> {
        let own_folder = real_path(list).ok().and_then(|it| it.parent().map(Path::to_owned));
        let mut roots: Vec<&Path> = self.sources.iter().map(|it| it.root.as_path()).collect();
        let holds_list = |root: &&Path| own_folder.as_ref().is_some_and(|it| it.starts_with(root));
        if roots.iter().any(holds_list) {
            roots.retain(holds_list);
        }
        roots.dedup();
        if roots.len() > MAX_STARTS {
            let holds_all = |folder: &&Path| roots.iter().all(|root| root.starts_with(folder));
            roots = Vec::from_iter(roots[0].ancestors().find(holds_all));
        }
        let above = roots.iter().filter_map(|root| root.parent());
        let all = roots.iter().copied().chain(above).map(Path::to_owned);
        let mut folders = Vec::new();
        for folder in all.chain(own_folder).chain([real_path(".").unwrap_or_default()]) {
            if !folders.contains(&folder) {
                folders.push(folder);
            }
        }
        folders
    }

    fn has_any_path_here(&self, list: &PathList, start: &Start) -> Result<bool, Fault> {
        let mut has_any = false;
        list.for_each(&self.job.reporter, |listed| {
            has_any = has_any || self.locate(start, &listed.text).exists;
            Ok(())
        })?;
        Ok(has_any)
    }

    fn fit(&self, list: &PathList, start: &Start) -> Result<Fit, Fault> {
        let (mut has_any, mut has_all) = (false, true);
        list.for_each(&self.job.reporter, |listed| {
            if has_all || !has_any {
                let located = self.locate(start, &listed.text);
                has_any |= located.exists && !located.in_sources.is_empty();
                has_all &= located.exists || is_comment(&listed.text);
            }
            Ok(())
        })?;
        Ok(match (has_any, has_all) {
            (false, _) => Fit::NoPath,
            (true, false) => Fit::SomePaths,
            (true, true) => Fit::AllPaths,
        })
    }

    /// A path that does not exist as it is written is read as Windows or macOS would read it.
    pub fn locate(&self, start: &Start, text: &str) -> Located {
        let as_written = without_dots(&start.folder.join(text));
        if start.dropped == 0 && as_written.symlink_metadata().is_ok() {
            return Located {
                in_sources: self.in_sources(&as_written),
                path: as_written,
                exists: true,
            };
        }
        let portable = portable(text);
        let path = match start.dropped {
            0 => start.folder.join(&portable),
            dropped => start.folder.join(PathBuf::from_iter(segments(&portable).skip(dropped))),
        };
        let path = without_dots(&path);
        let mut located = Located {
            in_sources: self.in_sources(&path),
            exists: path.symlink_metadata().is_ok(),
            path,
        };
        if !located.exists {
            for (index, file) in &mut located.in_sources {
                if let Some(spelling) = self.spelling_on_disk(&self.sources[*index], file) {
                    *file = spelling;
                    located.exists = true;
                }
            }
        }
        located
    }

    fn spelling_on_disk(&self, source: &OpenSource, file: &Path) -> Option<PathBuf> {
        let found = self.matchers[source.tree.path()].resolve(&source.base.join(file)).ok()?;
        let file = found.strip_prefix(&source.base).ok()?;
        source.path_of(file).symlink_metadata().is_ok().then(|| file.to_owned())
    }

    fn in_sources(&self, path: &Path) -> Vec<(usize, PathBuf)> {
        let found = self.in_sources_by_name(path);
        if !found.is_empty() {
            return found;
        }
        // The list may reach a source by a link, and sources are known by their real paths.
        through_links(path).map_or(found, |real| self.in_sources_by_name(&real))
    }

    fn in_sources_by_name(&self, path: &Path) -> Vec<(usize, PathBuf)> {
        let indexes = path.ancestors().filter_map(|holder| self.by_path.get(holder)).flatten();
        let within = |&index: &usize| {
            Some((index, path.strip_prefix(&self.sources[index].root).ok()?.to_owned()))
        };
        indexes.filter_map(within).collect()
    }
}

/// Each existing folder that the `shared` ones may stand for.
fn foreign_starts(folders: &[PathBuf], shared: &[String]) -> Vec<Start> {
    let mut starts = Vec::new();
    for folder in folders {
        for kept_from in 0..=shared.len() {
            let folder = without_dots(&folder.join(PathBuf::from_iter(&shared[kept_from..])));
            // The first segment is a drive letter, or the nothing before the first slash.
            let start = Start { folder, dropped: shared.len().max(1) };
            if start.folder.is_dir() && !starts.contains(&start) {
                starts.push(start);
            }
        }
    }
    starts
}

/// A file may have such a name too, so it is a comment only if there is none.
pub(super) fn is_comment(text: &str) -> bool {
    text.starts_with('#')
}

/// The path without the quotes, padding and separators of Windows' programs.
pub(super) fn portable(text: &str) -> String {
    text.trim().trim_matches('"').replace('\\', "/")
}

fn is_absolute(portable: &str) -> bool {
    portable.starts_with('/') || portable.get(1..3) == Some(":/")
}

fn segments(portable: &str) -> impl Iterator<Item = &str> {
    portable.trim_end_matches('/').split('/')
}

fn without_dots(path: &Path) -> PathBuf {
    let mut plain = PathBuf::new();
    for component in path.components() {
        match component {
            Component::CurDir => {}
            Component::ParentDir => drop(plain.pop()),
            other => plain.push(other),
        }
    }
    plain
}

/// The path with the links resolved in as much of its folder as exists.
fn through_links(path: &Path) -> Option<PathBuf> {
    if path.is_dir() {
        return real_path(path).ok();
    }
    path.ancestors()
        .skip(1)
        .find_map(|folder| Some(real_path(folder).ok()?.join(path.strip_prefix(folder).ok()?)))
}
