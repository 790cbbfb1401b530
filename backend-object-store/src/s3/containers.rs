//! Creating and deleting containers, which are buckets or mere prefixes.

use futures::{StreamExt, TryStreamExt, stream};
use http::Method;
use manifest_core::ContainerName;
use transfer_engine::backend::*;

use super::address::Root;
use super::client::Client;
use crate::transport::Request;

const DELETES_AT_ONCE: usize = 16;

impl Client {
    pub async fn create_container(&self, name: &ContainerName) -> Result<()> {
        let (bucket, _) = self.root.locate(name.as_str(), "")?;
        let exists =
            || Err(BackendError::new(ErrorKind::AlreadyExists, "the container exists already"));
        match self.send(Request::new(Method::HEAD, bucket, None)).await {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) if error.kind() != ErrorKind::Misconfigured => return Err(error),
            Err(_) => {}
            Ok(_) => return exists(),
        }
        let mut request = Request::new(Method::PUT, bucket, None);
        if self.region != "us-east-1" {
            let constraint = format!("<LocationConstraint>{}</LocationConstraint>", self.region);
            request = request.document(
                format!("<CreateBucketConfiguration>{constraint}</CreateBucketConfiguration>")
                    .into(),
            );
        }
        self.send(request).await?;
        if matches!(self.root, Root::Buckets) { Ok(()) } else { exists() }
    }

    /// The bookkeeping goes last, so that the blobs which a failure leaves keep their blocks.
    pub async fn delete_container(&self, name: &ContainerName) -> Result<()> {
        if matches!(self.root, Root::Container { .. }) {
            let message = "this container is all of the store, and is never deleted";
            return Err(BackendError::new(ErrorKind::Unsupported, message));
        }
        self.delete_each(name, |name| !is_bookkeeping(name)).await?;
        self.delete_each(name, |_| true).await?;
        let (bucket, prefix) = self.root.locate(name.as_str(), "")?;
        // A prefix is the key of a console's marker for the folder.
        let key = if prefix.is_empty() { None } else { Some(prefix.as_str()) };
        self.send(Request::new(Method::DELETE, bucket, key)).await.map(drop)
    }

    async fn delete_each(&self, container: &ContainerName, is_due: fn(&str) -> bool) -> Result<()> {
        let mut query = ListQuery::new(container.clone(), "");
        loop {
            let Page { mut entries, next } = self.list(&query).await?;
            entries.retain(|entry| is_due(entry.name()));
            let deletes = stream::iter(entries).map(|entry| self.delete_listed(entry));
            deletes.buffer_unordered(DELETES_AT_ONCE).try_collect::<()>().await?;
            if next.is_none() {
                return Ok(());
            }
            query.marker = next;
        }
    }

    async fn delete_listed(&self, entry: Listed) -> Result<()> {
        match entry {
            Listed::Path(path) => self.delete(&path, &Conditions::default()).await,
            other => {
                let message = format!("the key {:?} is no blob, and was not deleted", other.name());
                Err(BackendError::new(ErrorKind::Refused, message))
            }
        }
    }
}
