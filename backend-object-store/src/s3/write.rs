//! The requests that make an object appear or go.

use http::Method;
use manifest_core::BlobPath;
use transfer_engine::backend::*;

use super::client::Client;
use crate::file_tree::{Reservation, clash};
use crate::transport::{Request, Response};

impl Client {
    pub async fn delete(&self, path: &BlobPath, conditions: &Conditions) -> Result<()> {
        let reply = self.send_if(self.on_blob(Method::DELETE, path)?, path, conditions).await?;
        let (bucket, key) = self.root.locate(path.container_str(), path.name())?;
        // No blob's name is in the way of the bookkeeping, whose deletes are many.
        if !is_bookkeeping(path.name()) {
            self.learnt.file_tree.forget(bucket, &key);
        } else if let Some(marker) = reply.header("x-amz-version-id").filter(|id| !id.is_empty()) {
            match self.free_versions(bucket, &key, marker).await {
                // The object is deleted all the same.
                Err(error) if error.action() == Action::FailBlob => {}
                freed => freed?,
            }
        }
        Ok(())
    }

    /// Sends the request that makes the target's blob visible.
    pub async fn write(&self, request: Request, target: &Target) -> Result<Response> {
        let _reservation = self.reserve(&target.path).await?;
        match self.send_if(request, &target.path, &target.conditions).await {
            Err(error) => Err(self.explain_by_folder(&target.path, error).await),
            written => written,
        }
    }

    /// Keeps the path from becoming a folder, on a store that is a tree of files.
    pub async fn reserve(&self, path: &BlobPath) -> Result<Option<Reservation<'_>>> {
        let tree = &self.learnt.file_tree;
        if !self.provider().is_file_tree {
            return Ok(None);
        }
        let (bucket, key) = self.root.locate(path.container_str(), path.name())?;
        tree.reserve(bucket, &key, |key| self.is_object(bucket, key)).await.map(Some)
    }

    /// To a write over a folder, SeaweedFS answers that the object exists, or that it has failed.
    async fn explain_by_folder(&self, path: &BlobPath, error: BackendError) -> BackendError {
        let is_suspect = matches!(error.kind(), ErrorKind::AlreadyExists | ErrorKind::Transient);
        if !is_suspect || !self.provider().is_file_tree {
            return error;
        }
        let mut query = ListQuery::new(path.container(), format!("{}/", path.name()));
        query.limit = 1;
        match self.list(&query).await {
            Ok(page) if !page.entries.is_empty() => clash(path.name()),
            _ => error,
        }
    }

    /// A key that the credential may not look at is taken for none.
    async fn is_object(&self, bucket: &str, key: String) -> Result<bool> {
        match self.send(Request::new(Method::HEAD, bucket, Some(&key))).await {
            Ok(_) => Ok(true),
            Err(error) if error.action() == Action::FailBlob => Ok(false),
            Err(error) => Err(error),
        }
    }
}
