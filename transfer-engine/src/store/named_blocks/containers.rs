//! Containers that exist while they are empty, even where they are mere prefixes.

use std::time::Instant;

use manifest_core::ContainerName;

use super::names::container_marker;
use super::wrapper::NamedBlocks;
use crate::store::backend::{
    BackendError, Conditions, ContainerEntry, ErrorKind, ListQuery, Result, Target,
};

impl NamedBlocks {
    pub(super) async fn create(&self, name: &ContainerName) -> Result<()> {
        match self.inner.create_container(name).await {
            Err(error)
                if error.kind() == ErrorKind::AlreadyExists && !self.exists(name).await? =>
            {
                self.mark(name, Conditions::absent()).await
            }
            created => created,
        }
    }

    /// Fails unless the container exists, and makes sure that it has its marker.
    pub(super) async fn require_container(&self, name: &ContainerName) -> Result<()> {
        if self.known_containers.lock().contains_key(name) {
            return Ok(());
        }
        if self.inner.stat(&container_marker(name)?).await?.is_none() {
            self.require_existing(name).await?;
            self.mark(name, Conditions::default()).await?;
        }
        self.known_containers.lock().insert(name.clone(), Instant::now());
        Ok(())
    }

    /// Fails unless the container exists, and writes nothing.
    pub(super) async fn require_existing(&self, name: &ContainerName) -> Result<()> {
        if self.exists(name).await? {
            return Ok(());
        }
        Err(BackendError::new(ErrorKind::ContainerNotFound, "the container does not exist"))
    }

    async fn exists(&self, name: &ContainerName) -> Result<bool> {
        let mut query = ListQuery::new(name.clone(), "");
        query.limit = 1;
        let page = match self.inner.list(&query).await {
            Err(error) if error.kind() == ErrorKind::ContainerNotFound => return Ok(false),
            page => page?,
        };
        let is_it =
            |entry: &_| matches!(entry, ContainerEntry::Container(other, _) if other == name);
        Ok(!page.entries.is_empty() || self.inner.containers().await?.iter().any(is_it))
    }

    async fn mark(&self, name: &ContainerName, conditions: Conditions) -> Result<()> {
        let marker = Target::new(container_marker(name)?).with_conditions(conditions);
        self.inner.put(&marker, Vec::new().into()).await.map(drop)
    }
}
