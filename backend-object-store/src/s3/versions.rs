//! Frees drivelift's own objects in a bucket that keeps versions, where a delete only hides one.

use http::Method;
use transfer_engine::backend::{Action, BOOKKEEPING_FOLDER, ErrorKind, Result};

use super::client::Client;
use crate::transport::{Element, Request, Response, misconfigured};

impl Client {
    /// Deletes what `marker` has hidden of a key, and then that itself.
    pub async fn free_versions(&self, bucket: &str, key: &str, marker: &str) -> Result<()> {
        let delete =
            |id: &str| Request::new(Method::DELETE, bucket, Some(key)).query("versionId", id);
        loop {
            let page = Element::parse(&self.send(versions_of(bucket, key)).await?.body)?;
            // Another server may have written the key again meanwhile.
            let is_hidden = |entry: &&Element| {
                entry.text_of("Key") == key
                    && entry.text_of("IsLatest") == "false"
                    && entry.text_of("VersionId") != marker
            };
            let hidden = Vec::from_iter(page.children.iter().filter(is_hidden));
            for entry in &hidden {
                self.send(delete(entry.text_of("VersionId"))).await?;
            }
            if hidden.is_empty() || page.text_of("IsTruncated") != "true" {
                return self.send(delete(marker)).await.map(drop);
            }
        }
    }

    /// Fails if staged blocks could never be freed in this bucket.
    pub async fn require_freeing(&self, bucket: &str, prefix: &str) -> Result<()> {
        if self.locks_objects(bucket).await? {
            return Err(misconfigured(format!(
                "the bucket {bucket} locks every new object, so staged blocks could not be freed; serve \
                 another, or add --read-only"
            )));
        }
        let versioning = self.setting(bucket, "versioning").await?;
        if !versioning.is_some_and(|it| has_text(&it, "<Status>")) {
            return Ok(());
        }
        let key = format!("{prefix}{BOOKKEEPING_FOLDER}");
        let delete = Request::new(Method::DELETE, bucket, Some(&key)).query("versionId", "null");
        for request in [versions_of(bucket, &key), delete] {
            if self.send(request).await.is_err_and(|error| error.kind() == ErrorKind::Denied) {
                return Err(misconfigured(format!(
                    "the bucket {bucket} keeps versions, so staged blocks could not be freed; allow \
                     s3:ListBucketVersions and s3:DeleteObjectVersion"
                )));
            }
        }
        Ok(())
    }

    pub async fn locks_objects(&self, bucket: &str) -> Result<bool> {
        let lock = self.setting(bucket, "object-lock").await?;
        Ok(lock.is_some_and(|it| has_text(&it, "<DefaultRetention>")))
    }

    /// `None` for one that the bucket lacks, or the credential may not read.
    async fn setting(&self, bucket: &str, name: &str) -> Result<Option<Response>> {
        match self.send(Request::new(Method::GET, bucket, None).query(name, "")).await {
            Err(error) if error.action() != Action::FailBlob => Err(error),
            reply => Ok(reply.ok()),
        }
    }
}

fn versions_of(bucket: &str, key: &str) -> Request {
    Request::new(Method::GET, bucket, None).query("versions", "").query("prefix", key)
}

fn has_text(reply: &Response, text: &str) -> bool {
    String::from_utf8_lossy(&reply.body).contains(text)
}
