//! Multipart uploads.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use http::Method;
use serde::Deserialize;
use transfer_engine::backend::*;

use super::client::{COPY_SOURCE, Client};
use crate::transport::{Request, encode_path};

/// Amazon copies a range only from an object that is longer than this.
const SHORT_SOURCE: u64 = 5 << 20;

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Initiated {
    upload_id: String,
}

/// The reply to a completion, or to a copy.
#[derive(Deserialize)]
struct Tagged {
    #[serde(rename = "ETag")]
    etag: String,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Parts {
    is_truncated: bool,
    part: Vec<Part>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Part {
    part_number: usize,
    #[serde(rename = "ETag")]
    etag: Option<String>,
    size: u64,
}

pub(super) struct Multipart {
    client: Arc<Client>,
    plan: UploadPlan,
    id: String,
    /// The tag of each part that the store has, by the index of its chunk.
    parts: Mutex<BTreeMap<usize, ETag>>,
    held: Vec<Held>,
}

impl Multipart {
    pub async fn begin(client: Arc<Client>, plan: UploadPlan) -> Result<Self> {
        let (id, held) =
            (plan.token.clone().unwrap_or_default(), vec![Held::No; plan.chunks.len()]);
        let mut upload = Self { client, plan, id, parts: Mutex::default(), held };
        if !upload.id.is_empty() {
            match upload.find_parts().await {
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                // Parts that cannot be listed cannot be used.
                Err(error)
                    if error.kind() == ErrorKind::Denied && error.action() == Action::FailBlob =>
                {
                    let _ = upload.abort().await;
                }
                // SeaweedFS lists an upload that is gone as one without parts.
                Ok(()) if upload.parts().is_empty() => {
                    let _ = upload.abort().await;
                }
                found => return found.map(|()| upload),
            }
        }
        let UploadPlan { target, kind, .. } = &upload.plan;
        let request = upload.client.on_new_blob(Method::POST, target, *kind)?.query("uploads", "");
        upload.id = upload.client.send(request).await?.xml::<Initiated>()?.upload_id;
        Ok(upload)
    }

    /// The upload is this plan's alone, and took only checked bytes. So any part of it is good.
    async fn find_parts(&mut self) -> Result<()> {
        let (mut found, mut after) = (BTreeMap::new(), 0);
        loop {
            let page: Parts = self
                .client
                .send(self.request(Method::GET)?.query("part-number-marker", after))
                .await?
                .xml()?;
            let last = page.part.last().map_or(after, |part| part.part_number);
            for part in page.part {
                let index = part.part_number.wrapping_sub(1);
                let has_its_length =
                    self.plan.chunks.get(index).is_some_and(|chunk| chunk.length() == part.size);
                found.extend(
                    part.etag.filter(|_| has_its_length).map(|etag| (index, ETag::new(&etag))),
                );
            }
            if !page.is_truncated || last <= after {
                break;
            }
            after = last;
        }
        found.keys().for_each(|&index| self.held[index] = Held::Staged);
        *self.parts() = found;
        Ok(())
    }

    /// S3 orders an upload by its start, so one that was taken up again may lose to a write or a
    /// delete that came in between. If that cannot be looked for, the blob starts over too.
    async fn require_current(&self, version: &Version) -> Result<()> {
        let found = match self.client.head(&self.plan.target.path).await {
            Err(error) if error.action() == Action::FailBlob => None,
            found => found?.map(|reply| reply.version()).transpose()?,
        };
        if found.is_some_and(|found| found.etag == version.etag) {
            return Ok(());
        }
        let message =
            "the upload began before a later write or delete of its key, and has lost to that";
        Err(BackendError::new(ErrorKind::InvalidBlockList, message))
    }

    fn request(&self, method: Method) -> Result<Request> {
        Ok(self.client.on_blob(method, &self.plan.target.path)?.query("uploadId", &self.id))
    }

    fn parts(&self) -> MutexGuard<'_, BTreeMap<usize, ETag>> {
        self.parts.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[async_trait]
impl Upload for Multipart {
    fn token(&self) -> Option<String> {
        Some(self.id.clone())
    }

    fn holds(&self, index: usize) -> Held {
        self.held.get(index).copied().unwrap_or(Held::No)
    }

    async fn write(&self, index: usize, data: Payload) -> Result<()> {
        let md5 = data.md5().await;
        let response = self
            .client
            .send(self.request(Method::PUT)?.query("partNumber", index + 1).body(data, md5))
            .await?;
        self.parts().insert(index, response.version()?.etag);
        Ok(())
    }

    async fn copy(&self, index: usize, source: &BlobInfo, offset: u64) -> Result<()> {
        let length = self.plan.chunks.get(index).map_or(0, Chunk::length);
        let is_whole = offset == 0 && length == source.length;
        if length == 0 || (!is_whole && source.length <= SHORT_SOURCE) {
            return Err(BackendError::new(ErrorKind::Unsupported, "S3 cannot copy this part"));
        }
        let (bucket, key) =
            self.client.root.locate(source.path.container_str(), source.path.name())?;
        let request = self.request(Method::PUT)?.query("partNumber", index + 1);
        let mut request = request.header(COPY_SOURCE, encode_path(&format!("/{bucket}/{key}")));
        if self.client.provider().takes_source_conditions {
            request = request.header("x-amz-copy-source-if-match", &source.version.etag);
        }
        if !is_whole {
            let range = format!("bytes={offset}-{}", offset + length - 1);
            request = request.header("x-amz-copy-source-range", range);
        }
        let copied = self.client.send(request).await;
        // Other stores may ignore the condition, so the source is looked at again.
        if !self.client.provider().honours_all_conditions {
            let now = self.client.head(&source.path).await?.map(|it| it.version()).transpose()?;
            Conditions::matching(source.version.etag.clone()).check(now.as_ref())?;
        }
        let etag = ETag::new(&copied?.xml::<Tagged>()?.etag);
        self.parts().insert(index, etag);
        Ok(())
    }

    async fn commit(&self) -> Result<Version> {
        if self.plan.chunks.is_empty() {
            self.write(0, Vec::new().into()).await?;
        }
        let part = |index| {
            let etag = self.parts().get(&index)?.to_string();
            Some(format!(
                "<Part><PartNumber>{}</PartNumber><ETag>{}</ETag></Part>",
                index + 1,
                quick_xml::escape::partial_escape(etag)
            ))
        };
        let parts: Option<String> = (0..self.plan.chunks.len().max(1)).map(part).collect();
        let parts = parts.ok_or_else(|| {
            BackendError::new(ErrorKind::InvalidBlockList, "the upload lacks a part")
        })?;
        let document = format!("<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>");
        let request = self.request(Method::POST)?.document(document.into());
        let response = self.client.write(request, &self.plan.target).await?;
        let version = response.version_with(&response.xml::<Tagged>()?.etag);
        if self.plan.token.as_ref() == Some(&self.id) {
            self.require_current(&version).await?;
        }
        Ok(version)
    }

    async fn abort(&self) -> Result<()> {
        match self.client.send(self.request(Method::DELETE)?).await {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
            _ => Ok(()),
        }
    }
}
