//! Page blobs. They have no commit, so an upload marks its blob as incomplete until it ends.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use http::Method;
use manifest_core::limits::{MAX_EXTENT_LENGTH, PAGE_LENGTH};
use manifest_core::{BlobKind, BlobPath, Metadata};
use serde::Deserialize;
use transfer_engine::backend::*;
use transfer_engine::base::ranges;

use super::attributes::{marked_incomplete, metadata_headers, on_target};
use super::client::{Client, if_allowed};
use super::request::{on_blob, on_version};
use crate::transport::Request;

/// A store may round its page ranges outwards, which could hide a short range that is missing.
const SHORTEST_TRUSTED_RANGE: u64 = 64 << 10;

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct PageList {
    #[serde(default)]
    page_range: Vec<PageRange>,
    #[serde(default)]
    next_marker: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct PageRange {
    start: u64,
    end: u64,
}

pub(super) async fn put_page(
    path: &BlobPath,
    range: &Range<u64>,
    data: Option<Payload>,
) -> Result<Request> {
    let is_aligned =
        range.start.is_multiple_of(PAGE_LENGTH) && range.end.is_multiple_of(PAGE_LENGTH);
    if range.is_empty()
        || !is_aligned
        || data.as_ref().is_some_and(|data| data.length() > MAX_EXTENT_LENGTH)
    {
        let message = "a page range lies on multiples of 512, with at most 4 MiB of data";
        return Err(BackendError::new(ErrorKind::InvalidRange, message));
    }
    let request = on_blob(Method::PUT, path).query("comp", "page");
    let request = request.header("x-ms-range", format!("bytes={}-{}", range.start, range.end - 1));
    Ok(match data {
        Some(data) => {
            request.header("x-ms-page-write", "update").body(data.clone(), data.md5().await)
        }
        None => request.header("x-ms-page-write", "clear"),
    })
}

impl Client {
    pub async fn create_page_blob(
        &self,
        target: &Target,
        length: u64,
        sequence_number: u32,
    ) -> Result<Version> {
        let request = on_target(target, None, None)?
            .header("x-ms-blob-type", "PageBlob")
            .header("x-ms-blob-content-length", length);
        let send = |request: Request| async move {
            let write = || self.send(request.clone());
            self.replace_any_kind(target, BlobKind::Page, write).await?.version()
        };
        self.with_sequence_number(request, "x-ms-blob-sequence-number", sequence_number, send).await
    }

    /// Sends a request with this header, or without it to a store that has no sequence numbers.
    async fn with_sequence_number<T, F>(
        &self,
        request: Request,
        name: &str,
        number: u32,
        send: impl Fn(Request) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        if !self.lacks_sequence_numbers.load(SeqCst) {
            match send(request.clone().header(name, number)).await {
                Err(error) if error.kind() == ErrorKind::Unsupported => {
                    self.lacks_sequence_numbers.store(true, SeqCst)
                }
                result => return result,
            }
        }
        send(request).await
    }

    pub async fn set_metadata(
        &self,
        path: &BlobPath,
        metadata: &Metadata,
        conditions: &Conditions,
    ) -> Result<Version> {
        let request = on_blob(Method::PUT, path)
            .query("comp", "metadata")
            .headers(metadata_headers(metadata)?);
        self.send(request.conditions(conditions)).await?.version()
    }

    pub async fn page_ranges(&self, blob: &BlobInfo) -> Result<Vec<Range<u64>>> {
        let (mut all, mut marker) = (Vec::new(), None);
        if blob.length == 0 {
            return Ok(all);
        }
        loop {
            let request = on_version(blob)
                .query("comp", "pagelist")
                .query("maxresults", 10_000)
                .optional_query("marker", marker);
            let page: PageList = self
                .send(request.conditions(&Conditions::matching(blob.version.etag.clone())))
                .await?
                .xml()?;
            all.extend(
                page.page_range
                    .iter()
                    .map(|range| range.start..range.end.saturating_add(1).min(blob.length)),
            );
            if page.next_marker.is_empty() {
                break;
            }
            marker = Some(page.next_marker);
        }
        Ok(ranges::joined(all))
    }
}

pub(super) struct PageUpload {
    client: Arc<Client>,
    plan: UploadPlan,
    held: Vec<Held>,
    is_written: Vec<AtomicBool>,
}

impl PageUpload {
    pub async fn begin(client: Arc<Client>, plan: UploadPlan) -> Result<Self> {
        let current = if_allowed(client.stat(&plan.target.path).await)?.flatten();
        let occupied = match current.filter(|blob| is_ours(blob, &plan)) {
            Some(blob) => client.page_ranges(&blob).await?,
            None => {
                client.check_kind(&plan.target.path, BlobKind::Page).await?;
                let target = marked_incomplete(&plan.target, plan.fingerprint);
                client
                    .create_page_blob(&target, plan.length, sequence_number(&plan))
                    .await
                    .map(|_| Vec::new())?
            }
        };
        let held = |chunk: &Chunk| {
            let is_there =
                ranges::without(std::slice::from_ref(&chunk.range), &occupied).is_empty();
            if is_there && chunk.length() >= SHORTEST_TRUSTED_RANGE {
                Held::Staged
            } else {
                Held::No
            }
        };
        let held: Vec<_> = plan.chunks.iter().map(held).collect();
        let is_written = held.iter().map(|held| AtomicBool::new(*held != Held::No)).collect();
        Ok(Self { client, plan, held, is_written })
    }

    /// The version of our unfinished blob, or `None` if the credential may not look.
    async fn current(&self) -> Result<Option<Version>> {
        let replaced = || {
            BackendError::new(ErrorKind::ConditionFailed, "another writer has replaced the blob")
        };
        let found = if_allowed(self.client.stat(&self.plan.target.path).await)?;
        found
            .map(|blob| {
                blob.filter(|blob| is_ours(blob, &self.plan))
                    .map(|blob| blob.version)
                    .ok_or_else(replaced)
            })
            .transpose()
    }
}

fn is_ours(blob: &BlobInfo, plan: &UploadPlan) -> bool {
    (blob.kind, blob.length, blob.availability)
        == (BlobKind::Page, plan.length, Availability::Incomplete(plan.fingerprint))
}

/// Each write demands this number, so none can land in a blob that has replaced ours.
fn sequence_number(plan: &UploadPlan) -> u32 {
    Mark::number(plan.fingerprint)
}

#[async_trait]
impl Upload for PageUpload {
    fn holds(&self, index: usize) -> Held {
        self.held.get(index).copied().unwrap_or(Held::No)
    }

    async fn write(&self, index: usize, data: Payload) -> Result<()> {
        let range = self.plan.chunks.get(index).map_or(0..0, |chunk| chunk.range.clone());
        let request = put_page(&self.plan.target.path, &range, Some(data)).await?;
        let (name, number) = ("x-ms-if-sequence-number-eq", sequence_number(&self.plan));
        self.client
            .with_sequence_number(request, name, number, |request| self.client.send(request))
            .await?;
        self.is_written[index].store(true, SeqCst);
        Ok(())
    }

    async fn commit(&self) -> Result<Version> {
        if !self.is_written.iter().all(|is_written| is_written.load(SeqCst)) {
            return Err(BackendError::new(ErrorKind::InvalidRange, "the upload lacks a range"));
        }
        let Target { path, attributes, .. } = &self.plan.target;
        let unchanged = self
            .current()
            .await?
            .map_or_else(Conditions::default, |version| Conditions::matching(version.etag));
        self.client.set_metadata(path, &attributes.metadata, &unchanged).await
    }

    async fn abort(&self) -> Result<()> {
        match self.current().await {
            Ok(Some(version)) => self.client.delete_version(&self.plan.target.path, &version).await,
            Err(error) if error.kind() != ErrorKind::ConditionFailed => Err(error),
            _ => Ok(()),
        }
    }
}
