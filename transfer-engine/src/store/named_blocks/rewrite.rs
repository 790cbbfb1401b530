//! Writes of a whole blob at once: from a body, from another blob, or from itself.

use std::sync::Arc;

use manifest_core::{Attributes, BlobKind, BlobPath};

use super::segment::Segment;
use super::stamp::Stored;
use super::wrapper::NamedBlocks;
use super::write::Write;
use crate::store::backend::{
    BackendError, BlobBackend, Body, Conditions, ErrorKind, Received, Result, Target, Version,
};

/// The length of a chunk that the store copies by itself.
const COPIED_CHUNK: u64 = 64 << 20;

impl NamedBlocks {
    pub(super) async fn put_body(&self, target: &Target, body: Body) -> Result<Version> {
        self.check(&target.path, &target.attributes)?;
        let body = Received::new(body, u64::MAX).await?;
        self.write_with(target, |write| self.try_put(write, &body)).await
    }

    async fn try_put(&self, write: Write, body: &Received) -> Result<Version> {
        let object = write.inner_target()?;
        match body {
            Received::InMemory(data) => {
                write.land(self.inner.put(&object, data.clone().into())).await
            }
            Received::Spooled(spool) => {
                let (object, segments) =
                    (object.with_default_md5(spool.md5), vec![Segment::of_spool(spool)]);
                write.land_upload(self.assemble(object, BlobKind::Block, segments, 1).await?).await
            }
        }
    }

    pub(super) async fn copy_blob(&self, source: &Stored, target: &Target) -> Result<Version> {
        let copied = self.write_with(target, |write| self.try_copy(write, source)).await;
        if copied.as_ref().is_err_and(|error| error.kind() == ErrorKind::Transient) {
            // It is the source that has changed, if that made every try fail.
            self.require_unchanged(source).await?;
        }
        copied
    }

    async fn try_copy(&self, mut write: Write, source: &Stored) -> Result<Version> {
        let record = self.record_of(source).await?;
        write.record = record.and_then(|record| record.moved_to(&write.target.path));
        let object = Arc::new(source.object.clone());
        let segments = vec![Segment::of_object(&object, 0..object.length)];
        let unit = if self.inner.capabilities().copies_chunks() { COPIED_CHUNK } else { 1 };
        let upload = self.assemble(write.inner_target()?, object.kind, segments, unit).await?;
        write.land_upload(upload).await
    }

    /// An object's attributes are fixed, so it is copied onto itself.
    pub(super) async fn change_attributes(
        &self,
        path: &BlobPath,
        conditions: &Conditions,
        change: &(dyn Fn(&mut Attributes) + Sync),
    ) -> Result<Version> {
        self.existing(path, conditions).await?;
        let target = Target::new(path.clone()).with_conditions(conditions.clone());
        let attempt = |mut write: Write| async move {
            let Some(old) = write.old.clone() else {
                return Err(BackendError::new(ErrorKind::NotFound, "the blob does not exist"));
            };
            write.target.attributes = old.object.attributes.clone();
            if old.object.has_unread_tags {
                write.target.attributes.extensions.tags = self.inner.tags(&old.object).await?;
            }
            write.target.storage = old.object.storage.clone();
            change(&mut write.target.attributes);
            write.stamp.generation = old.generation();
            write.is_guarded = true;
            self.try_copy(write, &old).await
        };
        self.write_with(&target, attempt).await
    }
}
