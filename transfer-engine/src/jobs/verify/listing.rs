//! Checks that a store lists a blob under the name that it answers to.
//!
//! A store that rewrites a name does so for reads too, so only a listing shows what it has stored.
//! Each folder is listed as far as the job's blobs in it make worth while. A name that this does not
//! find is asked for by itself.

use std::cell::{Cell, RefCell};
use std::collections::{HashMap, HashSet};
use std::rc::Rc;

use manifest_core::{Attributes, BlobPath};
use tokio::sync::Mutex;

use crate::api::{Failure, FailureKind, Fault};
use crate::run::client::Store;
use crate::store::backend::{ErrorKind, ListQuery, Listed, Page};

const MAX_REMEMBERED: usize = 50_000;
/// A folder may hold far more than the job's blobs, so each page of it must be earned.
const BLOBS_PER_PAGE: u64 = 20;

#[derive(Default)]
pub(super) struct Listing {
    /// By a blob's path up to its last slash.
    folders: RefCell<HashMap<String, Rc<Mutex<Folder>>>>,
    remembered: Cell<usize>,
    unlistable_containers: RefCell<HashSet<String>>,
}

#[derive(Default)]
struct Folder {
    names: HashSet<String>,
    last_name: String,
    next: Option<String>,
    pages: u64,
    blobs_asked_for: u64,
}

impl Listing {
    pub async fn require(&self, store: &Store, path: &BlobPath) -> Result<(), Fault> {
        // A local store's listing is made of the very files that it reads.
        if store.backend.folder().is_some() || self.is_in_folder(store, path).await? {
            return Ok(());
        }
        let mut query = ListQuery::new(path.container(), path.name());
        query.limit = 10;
        loop {
            let Some(page) = self.page(store, &query).await? else {
                return Ok(store.backend.check(path, &Attributes::default())?);
            };
            if page.entries.iter().any(|entry| entry.name() == path.name()) {
                return Ok(());
            }
            if !page.entries.is_empty() || page.next.is_none() {
                let message = format!(
                    "the store answers to {path} but does not list it, so it has changed the name"
                );
                return Err(Failure::new(FailureKind::Missing, message).into());
            }
            query.marker = page.next;
        }
    }

    async fn is_in_folder(&self, store: &Store, path: &BlobPath) -> Result<bool, Fault> {
        let name = path.name();
        let prefix = &name[..name.rfind('/').map_or(0, |slash| slash + 1)];
        let folder = self.folder(format!("{}/{prefix}", path.container_str()));
        let mut folder = folder.lock().await;
        folder.blobs_asked_for += 1;
        while *folder.last_name < *name
            && (folder.pages == 0 || folder.next.is_some())
            && folder.pages <= folder.blobs_asked_for / BLOBS_PER_PAGE
        {
            let mut query = ListQuery::new(path.container(), prefix);
            query.delimiter = Some("/".to_owned());
            query.marker = folder.next.clone();
            folder.pages += 1;
            let Some(page) = self.page(store, &query).await? else { break };
            if folder.names.len() > MAX_REMEMBERED {
                folder.names.clear();
            }
            for entry in &page.entries {
                entry.name().clone_into(&mut folder.last_name);
                if !matches!(entry, Listed::Prefix(_)) {
                    folder.names.insert(entry.name().to_owned());
                }
            }
            self.remembered.update(|count| count + page.entries.len());
            folder.next = page.next;
        }
        Ok(folder.names.contains(name))
    }

    fn folder(&self, path: String) -> Rc<Mutex<Folder>> {
        let mut folders = self.folders.borrow_mut();
        if self.remembered.get() + folders.len() > MAX_REMEMBERED {
            folders.retain(|other, folder| *other == path || Rc::strong_count(folder) > 1);
            self.remembered.set(0);
        }
        folders.entry(path).or_default().clone()
    }

    /// `None` if the credential may not list the container.
    async fn page(&self, store: &Store, query: &ListQuery) -> Result<Option<Page>, Fault> {
        let container = query.container.as_str();
        if self.unlistable_containers.borrow().contains(container) {
            return Ok(None);
        }
        match store.call(0, async || store.backend.list(query).await).await {
            Err(failed_call)
                if matches!(
                    failed_call.error.kind(),
                    ErrorKind::Denied | ErrorKind::Unsupported
                ) =>
            {
                self.unlistable_containers.borrow_mut().insert(container.to_owned());
                Ok(None)
            }
            page => Ok(Some(page?)),
        }
    }
}
