//! Lists a container: the plain files and the escaped ones, merged in order of name.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use transfer_engine::backend::{ErrorKind, ListQuery, Listed, Page, Result};
use transfer_engine::disk::Tree;

use crate::error::{InStore, no_container};
use crate::escape::ESCAPED_FOLDER;
use crate::folders::{FolderCache, Kind, Window};
use crate::store::Store;

/// A name, and why it is not a blob if it is not.
type Hit = (String, Option<String>);

impl Store {
    /// A marker is the least name that the next page may hold.
    pub fn list(&self, query: &ListQuery) -> Result<Page> {
        let container = query.container.as_str();
        let tree = self.require_container(container)?;
        let mut reader = self.reader()?.ok_or_else(|| no_container(container))?;
        let roots = [Path::new(container).to_owned(), Path::new(container).join(ESCAPED_FOLDER)];
        let mut walkers: Vec<_> = (roots
            .into_iter()
            .filter(|root| tree.root().symlink_metadata(root).is_ok_and(|found| found.is_dir())))
        .map(|root| NameWalker { tree, cache: &self.folders, root, open: Vec::new() })
        .collect();

        let mut floor = query.marker.clone().unwrap_or_default().max(query.prefix.clone());
        let mut entries = Vec::new();
        loop {
            let hits: io::Result<Vec<_>> =
                walkers.iter_mut().map(|walker| walker.first(&floor)).collect();
            let first = hits.in_store()?.into_iter().flatten().min();
            let Some((name, flaw)) = first.filter(|(name, _)| name.starts_with(&query.prefix))
            else {
                return Ok(Page { entries, next: None });
            };
            if entries.len() >= query.limit.max(1) {
                return Ok(Page { entries, next: Some(name) });
            }
            if let Some(prefix) = query.folded(&name) {
                floor = past_all_with(prefix);
                entries.push(Listed::Prefix(prefix.to_owned()));
                continue;
            }
            floor = past(&name);
            let path = flaw.map_or_else(
                || query.container.blob(&name).map_err(|invalid| invalid.to_string()),
                Err,
            );
            entries.extend(match path.map(|path| reader.stat(&path)) {
                Ok(Ok(blob)) => blob.map(|blob| Listed::Blob(Box::new(blob))),
                Ok(Err(error)) if error.kind() == ErrorKind::Other => {
                    Some(Listed::Unusable { name, reason: error.to_string() })
                }
                Ok(Err(error)) => return Err(error),
                Err(reason) => Some(Listed::Unusable { name, reason }),
            });
        }
    }
}

fn past(name: &str) -> String {
    format!("{name}\0")
}

/// Finds names in one tree of folders.
struct NameWalker<'a> {
    tree: &'a Tree,
    cache: &'a FolderCache,
    root: PathBuf,
    /// The folders on the way to the last name, which the next most likely shares.
    open: Vec<(PathBuf, Arc<Window>)>,
}

impl NameWalker<'_> {
    fn first(&mut self, floor: &str) -> io::Result<Option<Hit>> {
        self.first_in(&self.root.clone(), 0, floor)
    }

    /// The least name of at least `floor`, both relative to `folder`.
    fn first_in(&mut self, folder: &Path, depth: usize, floor: &str) -> io::Result<Option<Hit>> {
        let mut floor = floor.to_owned();
        loop {
            let window = self.window(folder, depth, &floor)?;
            let Some(key) = window.first(&floor) else { return Ok(None) };
            let text = &*key.text;
            let inside = match &key.kind {
                Kind::File => return Ok(Some((text.to_owned(), None))),
                Kind::Unusable(reason) => {
                    return Ok(Some((text.to_owned(), Some((*reason).to_owned()))));
                }
                Kind::Folder(name) => self.first_in(
                    &folder.join(&**name),
                    depth + 1,
                    floor.strip_prefix(text).unwrap_or(""),
                ),
            };
            match inside {
                Ok(Some((rest, flaw))) => return Ok(Some((format!("{text}{rest}"), flaw))),
                Err(error) if error.kind() != io::ErrorKind::NotFound && *text >= *floor => {
                    return Ok(Some((
                        text.to_owned(),
                        Some(format!("the folder cannot be read: {error}")),
                    )));
                }
                Err(error) if error.kind() != io::ErrorKind::NotFound && floor != past(text) => {
                    return Err(error);
                }
                _ => floor = past_all_with(text),
            }
        }
    }

    fn window(&mut self, folder: &Path, depth: usize, floor: &str) -> io::Result<Arc<Window>> {
        match self.open.get(depth) {
            Some((open, window))
                if open.as_os_str() == folder.as_os_str() && window.covers(floor) =>
            {
                Ok(window.clone())
            }
            _ => {
                let window = self.cache.window(self.tree, folder, floor)?;
                self.open.truncate(depth);
                self.open.push((folder.to_owned(), window.clone()));
                Ok(window)
            }
        }
    }
}

/// The least text that is above `text` and does not start with it.
fn past_all_with(text: &str) -> String {
    let mut after = text.to_owned();
    while let Some(last) = after.pop() {
        if let Some(next) = (last..=char::MAX).nth(1) {
            after.push(next);
            return after;
        }
    }
    char::MAX.to_string().repeat(text.len())
}
