//! Describes a store's blobs as the files, links and folders that they are to be on a drive.

use std::cell::Cell;
use std::rc::Rc;

use bytes::Bytes;
use manifest_core::{BlobKind, FileAttributes, Metadata};
use manifest_io::companions::{FileFacts, StoredVersion};
use manifest_io::mtime;

use super::nodes::NodeExporter;
use crate::api::{Failure, FailureKind, Fault, Warning};
use crate::base::allowance::Share;
use crate::base::disk::system;
use crate::fill::{Group, Item, key_of};
use crate::run::client::{Candidate, ObjectKind, Original, Store};
use crate::run::{Job, Origin, Shape};
use crate::store::backend::{
    Availability, BlobInfo, COPY_METADATA, Layout, PLAIN_METADATA, STAMP_METADATA, VERSION_METADATA,
};

pub(super) struct Exporter<'a> {
    pub job: &'a Job,
    pub store: &'a Rc<Store>,
    pub group: Rc<Group>,
    pub nodes: &'a NodeExporter<'a>,
    pub large_blocks: bool,
    pub preserve_mtime: bool,
    /// The length of the blobs that were listed so far.
    pub planned: Cell<u64>,
}

impl Exporter<'_> {
    /// Plans a listed blob. One that cannot be exported is reported here, and so is one that
    /// stands for a link or a folder.
    ///
    /// With `share`, which is memory for them, its bytes are asked for in the same call.
    pub async fn describe(&self, candidate: &Candidate, share: Option<Share>) -> Option<Item> {
        let mut length = 0;
        let mut tries = 0;
        let result = loop {
            let describe = async {
                let (blob, data) = match tries {
                    0 => self.first_look(candidate, share.as_ref()).await?,
                    _ => (self.store.stat(candidate.path()).await?, None),
                };
                let gone = || {
                    Failure::new(FailureKind::Missing, "the blob was deleted after it was listed")
                };
                let blob = blob.ok_or_else(gone)?;
                length = blob.length;
                if self.nodes.take(&blob).await? {
                    return Ok(None);
                }
                let fetched = data.map(|data| Origin::Fetched(0, data));
                Ok::<_, Fault>(Some(Item { fetched, ..self.item(blob).await? }))
            };
            match describe.await {
                Err(fault)
                    if fault.is(FailureKind::Changed) && tries < 2 && !candidate.is_snapshot() =>
                {
                    tries += 1
                }
                result => break result,
            }
        };
        let result = result.transpose()?;
        self.job.reporter.plan(1, length);
        self.planned.update(|sum| sum.saturating_add(length));
        match result {
            Ok(item) => Some(item),
            Err(fault) => {
                self.job.reporter.record(candidate.path().as_str(), length, Err(fault));
                None
            }
        }
    }

    async fn first_look(
        &self,
        candidate: &Candidate,
        share: Option<&Share>,
    ) -> Result<(Option<BlobInfo>, Option<Bytes>), Fault> {
        if let (Candidate::Path(path, Some(length)), Some(share)) = (candidate, share) {
            let both = async || self.store.backend.stat_and_read(path, *length).await;
            if let Some((blob, data)) = Box::pin(self.store.call(*length, both)).await?
                && data.len() as u64 == blob.length
            {
                return Ok((Some(blob), Some(share.hold(data))));
            }
        }
        Ok((candidate.describe(self.store).await?, None))
    }

    pub async fn item(&self, mut blob: BlobInfo) -> Result<Item, Fault> {
        match blob.availability {
            Availability::Archived => {
                let message = "it is archived; rehydrate it, and run the export again";
                return Err(Failure::new(FailureKind::Archived, message).into());
            }
            Availability::Incomplete(_) => {
                let message = "its import did not end; finish that first";
                return Err(Failure::new(FailureKind::Damaged, message).into());
            }
            _ => {}
        }
        if let Some(warning) = &blob.warning {
            self.job.reporter.warn(Warning::StoreRemark {
                blob: blob.path.to_string(),
                remark: warning.clone(),
            });
        }
        self.store.read_tags(&mut blob).await?;
        if blob.has_unread_tags {
            self.job.reporter.update(|report| report.not_carried.tags += 1);
        }
        let blob = Rc::new(blob);
        let origin = Origin::Blob(self.store.clone(), blob.clone());
        let (length, large_blocks) = (blob.length, self.large_blocks);
        let shape = match blob.kind {
            BlobKind::Page => {
                Shape::check_page_length(length)?;
                Shape::pages(length, origin.occupied(length).await?)
            }
            BlobKind::Block if length == 0 || blob.is_plain => {
                Shape::even_blocks(length, large_blocks)?
            }
            BlobKind::Block => {
                let kept = match self.store.layout(&blob).await? {
                    Layout::Blocks(blocks) => Shape::kept_blocks(length, blocks, large_blocks),
                    _ => None,
                };
                kept.map_or_else(|| Shape::even_blocks(length, large_blocks), Ok)?
            }
        };
        let mut original = Original::of(&blob);
        self.note_extras(&blob, &mut original.attributes);
        let metadata = self.own_metadata(&blob, &original)?;
        let stored = StoredVersion {
            etag: blob.version.etag.as_str().to_owned(),
            modified: blob.version.modified.into(),
        };
        // On S3 a change of metadata alone keeps the tag.
        let attributes =
            serde_json::to_vec(&blob.attributes).unwrap_or_default().to_ascii_lowercase();
        let extensions = &blob.attributes.extensions;
        Ok(Item {
            group: self.group.clone(),
            path: blob.path.clone(),
            snapshot: blob.snapshot.clone(),
            length,
            version: key_of(&[blob.version.etag.as_str().as_bytes(), &attributes]),
            origin,
            fetched: None,
            shape,
            metadata,
            properties: blob.attributes.properties.clone(),
            facts: FileFacts {
                stored: Some(stored),
                extensions: (!extensions.is_empty()).then(|| extensions.clone().into()),
                ..FileFacts::of(original.attributes)
            },
            may_reuse_names: false,
            in_place: None,
            head_start: None,
            expected: Vec::new(),
        })
    }

    /// What goes into a side file. The catalogue takes what an import wrote of a file, and an import
    /// writes that again, so blobs need no side file each.
    fn own_metadata(&self, blob: &BlobInfo, original: &Original) -> Result<Metadata, Fault> {
        let all = &blob.attributes.metadata;
        let is_of_a_file = self.store.backend.tree().is_none()
            && original.kind == ObjectKind::File
            && original.attributes.mode.is_some();
        let mut metadata = if is_of_a_file { original.rest_of(all) } else { all.clone() };
        metadata.remove(STAMP_METADATA);
        metadata.remove(PLAIN_METADATA);
        metadata.remove(COPY_METADATA);
        metadata.remove(VERSION_METADATA);
        if self.preserve_mtime
            && metadata.get(mtime::NAME).is_none()
            && let Some(text) =
                mtime::format(original.attributes.modified.unwrap_or(blob.version.modified.into()))
        {
            metadata.set(mtime::NAME, &text)?;
        }
        Ok(metadata)
    }

    /// Counts what a local store's file has that no drive carries.
    fn note_extras(&self, blob: &BlobInfo, attributes: &mut FileAttributes) {
        let Some(folder) = self.store.backend.folder() else { return };
        let place = self.store.backend.unusual_place(&blob.path);
        let extras = system::extras_of(&place.unwrap_or_else(|| folder.join(blob.path.as_str())));
        extras.restrict(attributes);
        self.job.reporter.update(|report| report.not_carried.add_extras(extras));
    }
}
