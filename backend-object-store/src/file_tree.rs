//! Guards the names of a store that keeps its objects as a tree of files, as SeaweedFS does.
//!
//! There a key cannot be both an object and a folder. A write of `a/b` succeeds and turns the object
//! `a` into a folder, which loses it. So each folder of a key is looked at first, and
//! remembered for a while.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tokio::sync::OnceCell;
use transfer_engine::backend::{BackendError, ErrorKind, Result};

const LONGEST_SEGMENT: usize = 255;
/// A server runs for months, while others change the store.
const REMEMBERED_FOR: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(crate) struct FileTree {
    names: Mutex<Names>,
}

/// Both are by bucket and key.
#[derive(Default)]
struct Names {
    /// The number of writes under way.
    being_written: HashMap<(String, String), usize>,
    /// The keys that writes have wanted as folders, each with whether it is an object instead.
    folders: HashMap<(String, String), Arc<OnceCell<bool>>>,
    last_forgotten: Option<Instant>,
}

impl Names {
    fn is_needed_as_folder(&self, (bucket, folder): &(String, String)) -> bool {
        let is_under =
            |key: &str| key.strip_prefix(folder).is_some_and(|rest| rest.starts_with('/'));
        self.being_written.keys().any(|(other, key)| other == bucket && is_under(key))
    }

    fn forget_if_old(&mut self) {
        if self.last_forgotten.is_none_or(|time| time.elapsed() > REMEMBERED_FOR) {
            let mut folders = std::mem::take(&mut self.folders);
            folders.retain(|place, _| self.is_needed_as_folder(place));
            (self.folders, self.last_forgotten) = (folders, Some(Instant::now()));
        }
    }
}

/// Keeps a key from becoming a folder while it is written.
pub(crate) struct Reservation<'a> {
    tree: &'a FileTree,
    place: (String, String),
}

impl FileTree {
    pub fn check(key: &str) -> Result<()> {
        let mut folders = key.rsplit('/').skip(1);
        let why = if key.contains('\\') || key.split('/').any(str::is_empty) {
            "the store would change a name with a '\\' or an empty segment"
        } else if key.split('/').any(|segment| segment.len() > LONGEST_SEGMENT) {
            "the store holds at most 255 bytes between two slashes"
        } else if folders.any(|folder| folder == ".uploads" || folder.ends_with(".versions")) {
            "the store would take the folder for one of its own, and never list it"
        } else {
            return Ok(());
        };
        Err(BackendError::new(ErrorKind::Refused, why))
    }

    /// Refuses a write that would make a folder of an object, or an object of one of our folders.
    pub async fn reserve<F: Future<Output = Result<bool>>>(
        &self,
        bucket: &str,
        key: &str,
        is_object: impl Fn(String) -> F,
    ) -> Result<Reservation<'_>> {
        let place_of = |key: &str| (bucket.to_owned(), key.to_owned());
        let (reservation, as_folder) = {
            let mut names = self.names();
            names.forget_if_old();
            *names.being_written.entry(place_of(key)).or_default() += 1;
            let as_folder = names.folders.get(&place_of(key)).cloned();
            (Reservation { tree: self, place: place_of(key) }, as_folder)
        };
        if let Some(known) = as_folder
            && !*known.get_or_try_init(|| is_object(key.to_owned())).await?
        {
            return Err(clash(key));
        }
        for (slash, _) in key.match_indices('/') {
            let folder = &key[..slash];
            let known = {
                let mut names = self.names();
                let place = place_of(folder);
                if names.being_written.contains_key(&place) && !names.folders.contains_key(&place) {
                    return Err(clash(folder));
                }
                names.folders.entry(place).or_default().clone()
            };
            if *known.get_or_try_init(|| is_object(folder.to_owned())).await? {
                return Err(clash(folder));
            }
        }
        Ok(reservation)
    }

    /// Once a key is deleted, it may become a folder, and its folders may become objects.
    pub fn forget(&self, bucket: &str, key: &str) {
        let mut names = self.names();
        for end in key.match_indices('/').map(|(slash, _)| slash).chain([key.len()]) {
            let place = (bucket.to_owned(), key[..end].to_owned());
            if !names.is_needed_as_folder(&place) {
                names.folders.remove(&place);
            }
        }
    }

    fn names(&self) -> MutexGuard<'_, Names> {
        self.names.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        let writes = &mut self.tree.names().being_written;
        match writes.get_mut(&self.place) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(writes.remove(&self.place)),
        }
    }
}

pub(crate) fn clash(key: &str) -> BackendError {
    let message = format!("the store cannot hold {key} as both an object and a folder");
    BackendError::new(ErrorKind::Refused, message)
}
