//! The steps that all writes of a blob share.
//!
//! Conditions are judged here, against the blob as it is first seen. The inner store is then asked
//! only to make sure that the object is still that one. If it is not, the write starts over.

use manifest_core::BlobPath;

use super::names::{Folder, record_path};
use super::record::Record;
use super::stamp::{NO_GENERATION, Stamp, Stored, outer_version};
use super::wrapper::NamedBlocks;
use crate::store::backend::{
    Action, BackendError, BlobBackend, Conditions, ErrorKind, Result, Target, Upload, Version,
};

/// How often a write starts over because another has got in its way.
const MAX_RESTARTS: usize = 8;

/// One attempt to replace a blob.
pub(super) struct Write {
    pub store: NamedBlocks,
    pub target: Target,
    pub old: Option<Stored>,
    /// Whether it may land only on `old`.
    pub is_guarded: bool,
    pub stamp: Stamp,
    pub record: Option<Record>,
}

impl NamedBlocks {
    /// Fails if the target's conditions do not hold.
    pub(super) async fn start_write(&self, target: &Target) -> Result<Write> {
        self.check(&target.path, &target.attributes)?;
        let old = self.stored(&target.path).await?;
        if old.is_none() {
            self.require_container(&target.path.container()).await?;
        }
        target.conditions.check(old.as_ref().map(Stored::version).as_ref())?;
        Ok(Write {
            store: self.clone(),
            target: target.clone(),
            old,
            is_guarded: target.conditions != Conditions::default(),
            stamp: Stamp::fresh(),
            record: None,
        })
    }

    /// Runs `attempt` until no other writer gets in its way.
    pub(super) async fn write_with<Attempt: Future<Output = Result<Version>>>(
        &self,
        target: &Target,
        attempt: impl Fn(Write) -> Attempt,
    ) -> Result<Version> {
        for _ in 0..MAX_RESTARTS {
            match attempt(self.start_write(target).await?).await {
                Err(error) if is_interference(&error) => {}
                result => return result,
            }
        }
        Err(keeps_changing())
    }

    pub(super) async fn delete_blob(&self, path: &BlobPath, conditions: &Conditions) -> Result<()> {
        for _ in 0..MAX_RESTARTS {
            let lock = self.locks.lock(path).await;
            let old = self.existing(path, conditions).await?;
            // Its marker lets the container outlive its last blob.
            self.require_container(&path.container()).await?;
            match self.inner.delete(path, &old.guard_for(conditions)).await {
                Err(error) if is_interference(&error) => continue,
                deleted => deleted?,
            }
            drop(lock);
            // What a crash has left of the blob's first staged blocks would now count again.
            for generation in [NO_GENERATION, old.generation()] {
                let _ = self.clear(&Folder::staged(path, generation)).await;
            }
            self.discard_record(path, old.stamp).await;
            return Ok(());
        }
        Err(keeps_changing())
    }

    /// The blob, if it exists and the conditions hold.
    pub(super) async fn existing(
        &self,
        path: &BlobPath,
        conditions: &Conditions,
    ) -> Result<Stored> {
        let Some(stored) = self.stored(path).await? else {
            self.require_existing(&path.container()).await?;
            return Err(BackendError::new(ErrorKind::NotFound, "the blob does not exist"));
        };
        conditions.check(Some(&stored.version()))?;
        Ok(stored)
    }

    pub(super) async fn require_unchanged(&self, seen: &Stored) -> Result<()> {
        let now = self.stored(&seen.object.path).await?;
        Conditions::matching(seen.version().etag).check(now.map(|now| now.version()).as_ref())
    }

    /// One that stays is only garbage.
    async fn discard_record(&self, blob: &BlobPath, stamp: Option<Stamp>) {
        if let Some(Ok(path)) = stamp.map(|stamp| record_path(blob, stamp.revision)) {
            let _ = self.remove(path).await;
        }
    }
}

impl Write {
    pub fn old_generation(&self) -> u64 {
        self.old.as_ref().map_or(NO_GENERATION, Stored::generation)
    }

    /// The object to write.
    pub fn inner_target(&self) -> Result<Target> {
        let conditions = match &self.old {
            _ if !self.is_guarded => Conditions::default(),
            Some(old) => Conditions::matching(old.object.version.etag.clone()),
            None => Conditions::absent(),
        };
        let attributes = self.stamp.applied_to(&self.target.attributes)?;
        Ok(self.target.clone().with_attributes(attributes).with_conditions(conditions))
    }

    /// Commits an upload that has all its chunks, or else gives it up.
    pub async fn land_upload(&self, upload: Box<dyn Upload>) -> Result<Version> {
        let result = self.land(upload.commit()).await;
        if result.is_err() {
            let _ = upload.abort().await;
        }
        result
    }

    /// `write_object` is the inner store's call that makes the object visible.
    pub async fn land(
        &self,
        write_object: impl Future<Output = Result<Version>>,
    ) -> Result<Version> {
        let (store, path) = (&self.store, &self.target.path);
        let record_path = record_path(path, self.stamp.revision)?;
        if let Some(record) = &self.record {
            store.write_record(record_path.clone(), record).await?;
        }
        let guarded_write = async {
            let _lock = store.locks.lock(path).await;
            if let (true, Some(old)) = (self.is_guarded, &self.old) {
                store.require_unchanged(old).await?;
            }
            write_object.await
        };
        let version = match guarded_write.await {
            Ok(version) => version,
            Err(error) => {
                self.discard_record_after(&error).await;
                return Err(error);
            }
        };

        // The blob is in place, so no failure from here on is one of the write.
        if let Some(record) = &self.record {
            let mut record = record.clone();
            record.tag = Some(version.etag.as_str().to_owned());
            let _ = store.write_record(record_path, &record).await;
        }
        if self.old_generation() != self.stamp.generation {
            let _ = store.clear(&Folder::staged(path, self.old_generation())).await;
        }
        store.discard_record(path, self.old.as_ref().and_then(|old| old.stamp)).await;
        Ok(outer_version(&version, Some(self.stamp)))
    }

    /// This try, or an earlier one of the same upload, may have landed though its reply was lost.
    async fn discard_record_after(&self, error: &BackendError) {
        let path = &self.target.path;
        if self.record.is_some()
            && error.action() == Action::FailBlob
            && let Ok(now) = self.store.stored(path).await
            && now.is_none_or(|now| now.stamp != Some(self.stamp))
        {
            self.store.discard_record(path, Some(self.stamp)).await;
        }
    }
}

/// Whether the error is what another writer of the blob, or of a block, would cause.
fn is_interference(error: &BackendError) -> bool {
    matches!(
        error.kind(),
        ErrorKind::ConditionFailed | ErrorKind::AlreadyExists | ErrorKind::NotFound
    )
}

fn keeps_changing() -> BackendError {
    BackendError::new(ErrorKind::Transient, "the blob, or one that it is made from, keeps changing")
}
