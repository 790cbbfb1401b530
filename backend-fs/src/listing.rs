//! Lists a container: the plain files and the escaped ones, merged in order of name.
//!
//! A listing keeps no state between pages. It repeatedly asks both trees for their first name at or
//! above a floor, takes the lesser, and raises the floor past it.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use manifest_core::ContainerName;
use transfer_engine::backend::{ErrorKind, ListQuery, Listed, Page, Result};
use transfer_engine::base::disk::{Tree, if_found};

use crate::error::{InStore, no_container};
use crate::escape::ESCAPED_FOLDER;
use crate::folders::{FolderCache, Kind, Window};
use crate::reader::Reader;
use crate::store::Store;

/// A name that a tree of folders has.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Hit {
    name: String,
    /// Why it is not a blob, if it is not.
    flaw: Option<String>,
}

/// A page ends once its blobs' metadata and properties have this many bytes.
const MAX_PAGE_LENGTH: usize = 2 << 20;

impl Store {
    /// A marker is the least name that the next page may hold.
    pub fn list(&self, query: &ListQuery) -> Result<Page> {
        let container = query.container.as_str();
        let tree = self.require_container(container)?;
        let mut reader = self.reader()?.ok_or_else(|| no_container(container))?;
        let walker = |root| NameWalker { tree, cache: &self.folders, root, open: Vec::new() };
        let mut walkers = vec![walker(PathBuf::from(container))];
        let escaped = Path::new(container).join(ESCAPED_FOLDER);
        if let Some(found) = if_found(tree.root().symlink_metadata(&escaped)).in_store()?
            && found.is_dir()
        {
            walkers.push(walker(escaped));
        }

        let start = query.marker.clone().max(query.start.clone());
        let mut floor = start.unwrap_or_default().max(query.prefix.clone());
        let (mut entries, mut length) = (Vec::new(), 0);
        loop {
            let hit = match first_of_all(&mut walkers, &floor)? {
                Some(hit) if hit.name.starts_with(&query.prefix) => hit,
                _ => return Ok(Page { entries, next: None }),
            };
            if entries.len() >= query.limit.max(1) || length >= MAX_PAGE_LENGTH {
                return Ok(Page { entries, next: Some(hit.name) });
            }
            if let Some(prefix) = query.folded(&hit.name) {
                floor = past_all_with(prefix);
                entries.push(Listed::Prefix(prefix.to_owned()));
                continue;
            }
            floor = past(&hit.name);
            if let Some(entry) = describe(&mut reader, &query.container, &hit)? {
                if let Listed::Blob(blob) = &entry {
                    length += blob.attributes.length();
                }
                entries.push(entry);
            } else if first_of_all(&mut walkers_afresh(&walkers), &hit.name)?.as_ref() == Some(&hit)
            {
                // The file was not just deleted, so leaving it out would hide data.
                let reason = "its file is not where a blob of this name belongs".to_owned();
                let entry = describe(&mut reader, &query.container, &hit)?;
                entries.push(entry.unwrap_or(Listed::Unusable { name: hit.name, reason }));
            }
        }
    }
}

fn first_of_all(walkers: &mut [NameWalker<'_>], floor: &str) -> Result<Option<Hit>> {
    let mut hits = Vec::new();
    for walker in walkers {
        hits.extend(walker.first(floor).in_store()?);
    }
    Ok(hits.into_iter().min())
}

/// Walkers of the same trees that have forgotten what they saw.
fn walkers_afresh<'a>(walkers: &[NameWalker<'a>]) -> Vec<NameWalker<'a>> {
    let afresh =
        |old: &NameWalker<'a>| NameWalker { root: old.root.clone(), open: Vec::new(), ..*old };
    walkers.iter().map(afresh).collect()
}

/// The listing's entry for a name, or `None` if no blob has it.
fn describe(
    reader: &mut Reader<'_>,
    container: &ContainerName,
    hit: &Hit,
) -> Result<Option<Listed>> {
    let unusable = |reason| Ok(Some(Listed::Unusable { name: hit.name.clone(), reason }));
    if let Some(flaw) = &hit.flaw {
        return unusable(flaw.clone());
    }
    let path = match container.blob(&hit.name) {
        Ok(path) => path,
        Err(invalid) => return unusable(invalid.to_string()),
    };
    match reader.stat(&path) {
        Ok(blob) => Ok(blob.map(|blob| Listed::Blob(Box::new(blob)))),
        Err(error) if error.kind() == ErrorKind::Other => unusable(error.to_string()),
        Err(error) => Err(error),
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
                Kind::File => return Ok(Some(Hit { name: text.to_owned(), flaw: None })),
                Kind::Unusable(reason) => {
                    return Ok(Some(Hit {
                        name: text.to_owned(),
                        flaw: Some((*reason).to_owned()),
                    }));
                }
                Kind::Folder(name) => self.first_in(
                    &folder.join(&**name),
                    depth + 1,
                    floor.strip_prefix(text).unwrap_or(""),
                ),
            };
            match inside {
                Ok(Some(hit)) => {
                    return Ok(Some(Hit { name: format!("{text}{}", hit.name), ..hit }));
                }
                Err(error) if error.kind() != io::ErrorKind::NotFound && *text >= *floor => {
                    let flaw = Some(format!("the folder cannot be read: {error}"));
                    return Ok(Some(Hit { name: text.to_owned(), flaw }));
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
