//! What the adapter's calls and its uploads both ask of the store.

use std::sync::Arc;

use futures::TryStreamExt;
use manifest_core::BlobPath;
use object_store::path::Path;
use object_store::{GetOptions, GetResult, ObjectMeta, ObjectStore};
use transfer_engine::backend::{Action, BackendError, Conditions, ErrorKind, Result};

use super::attributes::version;
use super::errors::from_store;
use crate::file_tree::{FileTree, Reservation, clash};

#[derive(Clone)]
pub(super) struct Objects {
    pub store: Arc<dyn ObjectStore>,
    /// `None` for a store in which a name can be both an object and a folder.
    pub tree: Option<Arc<FileTree>>,
}

impl Objects {
    pub async fn head(&self, location: &Path) -> Result<Option<GetResult>> {
        match self.store.get_opts(location, GetOptions::new().with_head(true)).await {
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            found => found.map(Some).map_err(from_store),
        }
    }

    /// Judges the conditions, and returns the object that met them. Some stores ignore conditions,
    /// and none takes them for an upload in parts.
    pub async fn require(
        &self,
        location: &Path,
        conditions: &Conditions,
    ) -> Result<Option<ObjectMeta>> {
        if *conditions == Conditions::default() {
            return Ok(None);
        }
        if conditions.if_modified_since.or(conditions.if_unmodified_since).is_some() {
            return Err(BackendError::new(
                ErrorKind::Unsupported,
                "the store takes no dates as conditions",
            ));
        }
        let found = self.head(location).await?.map(|found| found.meta);
        let current =
            found.as_ref().map(|it| version(it.e_tag.as_deref(), it.last_modified.into()));
        conditions.check(current.transpose()?.as_ref())?;
        Ok(found)
    }

    /// Keeps an object from becoming a folder, in a store that may be a tree of files.
    pub async fn reserve(&self, location: &Path) -> Result<Option<Reservation<'_>>> {
        let Some(tree) = &self.tree else { return Ok(None) };
        let is_object = |key: String| async move {
            match self.head(&parse(&key)?).await {
                Err(error) if error.action() == Action::FailBlob => Ok(false),
                found => Ok(found?.is_some()),
            }
        };
        tree.reserve("", location.as_ref(), is_object).await.map(Some)
    }

    /// The error of a write. A tree of files has no word for a folder that is in the way.
    pub async fn explain(&self, location: &Path, error: object_store::Error) -> BackendError {
        if self.tree.is_some()
            && matches!(self.store.list(Some(location)).try_next().await, Ok(Some(_)))
        {
            return clash(location.as_ref());
        }
        from_store(error)
    }
}

/// A blob's object, which has exactly its name after the container's.
pub(super) fn locate(path: &BlobPath) -> Result<Path> {
    parse(&format!("{}/{}", path.container_str(), path.name()))
}

pub(super) fn parse(key: &str) -> Result<Path> {
    Path::parse(key).ok().filter(|location| location.as_ref() == key).ok_or_else(|| {
        BackendError::new(
            ErrorKind::Refused,
            "the store holds no name with a control character, or a segment that is empty, '.' or '..'",
        )
    })
}
