//! Finds the files that a list names among the sources.
//!
//! A list does not say where its relative paths start. It may be at a source, beside the list, or
//! where the user stands. The start under which most of its first paths exist is taken for all.

use std::path::{Component, Path, PathBuf};

use unicode_normalization::UnicodeNormalization;

use super::open_source::OpenSource;
use crate::disk::real_path;

/// How many paths of a list decide where they start.
pub(super) const SAMPLE_LENGTH: usize = 1000;

pub(super) struct Locator<'a> {
    sources: &'a [OpenSource],
    start: PathBuf,
}

/// Where a listed path leads. It need not exist.
pub(super) struct Located {
    pub path: PathBuf,
    /// Each source that has it, by its index, with the path within its tree.
    pub in_sources: Vec<(usize, PathBuf)>,
    pub exists: bool,
}

impl<'a> Locator<'a> {
    /// Of `starts` that fit the `sample` equally well, the first is taken.
    pub fn new(sources: &'a [OpenSource], starts: Vec<PathBuf>, sample: &[&str]) -> Self {
        let mut best = (0, Self { sources, start: starts.first().cloned().unwrap_or_default() });
        for start in starts {
            let locator = Self { sources, start };
            let is_found = |text: &&&str| {
                let located = locator.locate(text);
                located.exists && !located.in_sources.is_empty()
            };
            let found = sample.iter().filter(is_found).count();
            if found > best.0 {
                best = (found, locator);
            }
            if found == sample.len() {
                break;
            }
        }
        best.1
    }

    pub fn locate(&self, text: &str) -> Located {
        let mut paths = spellings(text).map(|text| without_dots(&self.start.join(text)));
        let found = paths.find(|path| path.symlink_metadata().is_ok());
        let exists = found.is_some();
        let path = found.unwrap_or_else(|| without_dots(&self.start.join(text)));
        let mut in_sources = self.in_sources(&path);
        if in_sources.is_empty()
            && let Some(real) = through_links(&path)
        {
            // The list reaches a source by a link, and sources are known by their real paths.
            in_sources = self.in_sources(&real);
        }
        Located { path, in_sources, exists }
    }

    fn in_sources(&self, path: &Path) -> Vec<(usize, PathBuf)> {
        let sources = self.sources.iter().enumerate();
        sources.filter_map(|(index, source)| Some((index, source.path_within(path)?))).collect()
    }
}

/// The folder that a list is in, if it is a file.
pub(super) fn folder_of(list: &Path) -> Option<PathBuf> {
    Some(real_path(list).ok()?.parent()?.to_owned())
}

/// The path as it is written, and then as other programs and systems would have meant it.
pub(super) fn spellings(text: &str) -> impl Iterator<Item = String> {
    let others = std::iter::once(text).flat_map(|text| {
        let slashed = text.trim().trim_matches('"').replace('\\', "/");
        // BagIt writes these three characters so, and no others.
        let decoded = [("%0A", "\n"), ("%0a", "\n"), ("%0D", "\r"), ("%0d", "\r"), ("%25", "%")]
            .iter()
            .fold(slashed.clone(), |text, (code, character)| text.replace(code, character));
        [slashed, decoded.nfc().collect(), decoded.nfd().collect(), decoded]
    });
    std::iter::once(text.to_owned()).chain(others)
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
