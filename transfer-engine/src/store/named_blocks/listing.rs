//! Listings of the blobs without the bookkeeping, and of the bookkeeping alone.

use manifest_core::BlobPath;

use super::names::Folder;
use super::stamp::Stored;
use super::wrapper::NamedBlocks;
use crate::store::backend::{BOOKKEEPING_FOLDER, ListQuery, Listed, Page, Result, is_bookkeeping};

impl NamedBlocks {
    /// A page is empty only at the end, since some clients take an empty one for that.
    pub(super) async fn list_blobs(&self, mut query: ListQuery) -> Result<Page> {
        query.lengths = false;
        let is_first_page = query.marker.is_none();
        let past_bookkeeping = format!("{BOOKKEEPING_FOLDER}~");
        let mut has_skipped = false;
        loop {
            let Page { mut entries, next } = self.inner.list(&query).await?;
            if is_first_page && entries.is_empty() && next.is_none() {
                self.require_existing(&query.container).await?;
            }
            let ends_in_bookkeeping =
                entries.last().is_some_and(|last| last.name().starts_with(BOOKKEEPING_FOLDER));
            entries.retain(|entry| {
                let is_repeat = has_skipped && *entry.name() < *past_bookkeeping;
                !is_repeat && !is_bookkeeping(entry.name())
            });
            if !entries.is_empty() || next.is_none() {
                return Ok(Page { entries: entries.into_iter().map(unstamped).collect(), next });
            }
            query.marker = next;
            if ends_in_bookkeeping && !has_skipped {
                has_skipped = true;
                query.marker = None;
                query.start = query.start.max(Some(past_bookkeeping.clone()));
            }
        }
    }

    pub(super) async fn first_in(&self, folder: &Folder) -> Result<Option<BlobPath>> {
        let mut pages = Pages::new(self, folder);
        pages.query.limit = 1;
        while let Some(mut page) = pages.next().await? {
            if let Some(path) = page.pop() {
                return Ok(Some(path));
            }
        }
        Ok(None)
    }

    pub(super) async fn all_in(&self, folder: &Folder) -> Result<Vec<BlobPath>> {
        let (mut pages, mut all) = (Pages::new(self, folder), Vec::new());
        while let Some(page) = pages.next().await? {
            all.extend(page);
        }
        Ok(all)
    }
}

fn unstamped(entry: Listed) -> Listed {
    match entry {
        Listed::Blob(object) => Listed::Blob(Box::new(Stored::new(*object).into_blob())),
        other => other,
    }
}

/// The objects under a folder of the bookkeeping, a page at a time.
pub(super) struct Pages<'a> {
    store: &'a NamedBlocks,
    query: ListQuery,
    has_ended: bool,
}

impl<'a> Pages<'a> {
    pub fn new(store: &'a NamedBlocks, folder: &Folder) -> Self {
        let query = ListQuery::new(folder.container.clone(), &folder.prefix);
        Self { store, query, has_ended: false }
    }

    pub async fn next(&mut self) -> Result<Option<Vec<BlobPath>>> {
        if self.has_ended {
            return Ok(None);
        }
        let Page { entries, next } = self.store.inner.list(&self.query).await?;
        self.has_ended = next.is_none();
        self.query.marker = next;
        let path_of = |entry| match entry {
            Listed::Blob(object) => Some(object.path),
            Listed::Path(path) => Some(path),
            _ => None,
        };
        Ok(Some(entries.into_iter().filter_map(path_of).collect()))
    }
}
