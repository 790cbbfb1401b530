//! Pages in the order of names, from a store that lists in any order.
//!
//! All the names are gathered for the first page, and the rest of them are kept for the next.

use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard, PoisonError};

use transfer_engine::backend::{ListQuery, Listed, Page, Result};

/// One that is pushed out is gathered again, should its next page be asked for.
const MOST_KEPT: usize = 4;

/// The names that are still to come, each under the query for its next page.
#[derive(Default)]
pub(crate) struct SortedListings(Mutex<VecDeque<(ListQuery, VecDeque<String>)>>);

impl SortedListings {
    /// `all` gives at least the names that the query is for. `listed` makes an entry of a blob's name.
    pub async fn page(
        &self,
        query: &ListQuery,
        all: impl Future<Output = Result<Vec<String>>>,
        listed: impl Fn(String) -> Listed,
    ) -> Result<Page> {
        let mut names = match self.take(query) {
            Some(names) => names,
            None => in_order(query, all.await?),
        };
        let entry = |name: String| match query.folded(&name) {
            Some(_) => Listed::Prefix(name),
            None => listed(name),
        };
        let entries = Vec::from_iter(names.drain(..names.len().min(query.limit.max(1))).map(entry));
        if names.is_empty() {
            return Ok(Page { entries, next: None });
        }
        let next = entries.last().map(|entry| entry.name().to_owned());
        let mut next_query = query.clone();
        next_query.marker = next.clone();
        let mut kept = self.kept();
        kept.push_front((next_query, names));
        kept.truncate(MOST_KEPT);
        Ok(Page { entries, next })
    }

    fn take(&self, query: &ListQuery) -> Option<VecDeque<String>> {
        let mut kept = self.kept();
        let place = kept.iter().position(|(wanted, _)| wanted == query)?;
        kept.remove(place).map(|(_, names)| names)
    }

    fn kept(&self) -> MutexGuard<'_, VecDeque<(ListQuery, VecDeque<String>)>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The folder that holds all the names of a query, as a prefix.
pub(crate) fn folder_of(query: &ListQuery) -> &str {
    &query.prefix[..query.prefix.rfind('/').map_or(0, |slash| slash + 1)]
}

fn in_order(query: &ListQuery, mut names: Vec<String>) -> VecDeque<String> {
    for name in &mut names {
        if let Some(length) = query.folded(name).map(str::len) {
            name.truncate(length);
        }
    }
    names.retain(|name| name.starts_with(&query.prefix) && Some(name) > query.marker.as_ref());
    names.sort_unstable();
    names.dedup();
    names.into()
}
